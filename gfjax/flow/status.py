"""Why a run ended."""

import enum
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from gfjax._support.errors import InputError, suggestion
from gfjax._support.trees import is_traced


class Code(enum.IntEnum):
    """Checkpoints store these numbers: add to them, never renumber."""

    running = 0
    converged = 1
    max_steps = 2
    non_finite = 3
    stalled = 4
    inner_solve_failed = 5
    saddle = 6
    stability_unknown = 7
    not_invariant = 8
    not_orthonormal = 9
    dt_not_positive = 10
    dt_unstable = 11
    outside_basis = 12


# These codes refine the message of a status, and keep its name.
_REFINES = {
    Code.dt_not_positive: Code.stalled,
    Code.dt_unstable: Code.max_steps,
    Code.outside_basis: Code.not_orthonormal,
}
_NAMES = [_REFINES.get(code, code).name for code in Code]
_MESSAGES = {
    Code.running: "The run has not finished.",
    Code.converged: "The gradient norm is below the tolerance.",
    Code.max_steps: "The step limit came first. Raise max_steps, or use a faster flow.",
    Code.non_finite: (
        "The energy, the gradient or the step became NaN or infinite; the orbitals are the last "
        "good ones. Check the energy function, or take shorter steps."
    ),
    Code.stalled: (
        "No step, however short, was accepted. The tolerance may be below the rounding noise, or "
        "the direction may not lead downhill."
    ),
    Code.inner_solve_failed: (
        "The implicit mapping could not be solved, even for a very short step. Check the mapping."
    ),
    Code.saddle: "The gradient vanishes, but at a saddle that the run could not leave.",
    Code.stability_unknown: (
        "The gradient vanishes, but the lowest Hessian eigenvalue did not converge, so this may be "
        "a saddle."
    ),
    Code.not_invariant: (
        "The energy is not invariant under rotations of the orbitals. Write it in terms of U Uᵀ, "
        "or give invariant=False."
    ),
    Code.not_orthonormal: (
        "The initial orbitals are not orthonormal, and the flow would keep that error. "
        "Orthonormalise them first."
    ),
    Code.dt_not_positive: (
        "The step policy returned a dt that is zero or negative. Make it return a positive one."
    ),
    Code.dt_unstable: (
        "The energy has stopped falling, because dt is past the limit of stability. Take a "
        "shorter dt, or wrap the policy in Backtracking."
    ),
    Code.outside_basis: (
        "The initial orbitals reach into rows that are not basis functions of this problem, as "
        "when a move has pruned more of them. Start from the problem's own initial orbitals."
    ),
}


class Status(eqx.Module):
    """A traceable status. Compare it with a name: `solution.status == "converged"`."""

    code: Int[Array, "*batch"]

    @property
    def name(self) -> str | list[str]:
        """The name, or a list of them for a batch."""
        return np.array(_NAMES)[np.asarray(self.code)].tolist()

    @property
    def message(self) -> str | list[str]:
        """The cause and the remedy, in words."""
        return np.array([_MESSAGES[code] for code in Code])[np.asarray(self.code)].tolist()

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in _NAMES:
            raise InputError(f"There is no status {other!r}.{suggestion(other, _NAMES)}")
        first, *others = (jnp.equal(self.code, int(c)) for c in Code if _NAMES[c] == other)
        return first | others[0] if others else first

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        concrete = eqx.is_array(self.code) and not is_traced(self)
        return str(self.name) if concrete else f"Status({self.code})"


def first_that_holds(
    outcomes: Mapping[Code, Bool[Array, ""] | bool], otherwise: Int[Array, ""] | Code = Code.running
) -> Int[Array, ""]:
    code = jnp.asarray(int(otherwise) if isinstance(otherwise, Code) else otherwise, jnp.int32)
    for outcome, holds in reversed(list(outcomes.items())):
        code = jnp.where(holds, int(outcome), code)
    return code
