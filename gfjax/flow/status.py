"""Why a run ended."""

import enum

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
        "the initial orbitals not orthonormal."
    ),
    Code.inner_solve_failed: (
        "The implicit mapping could not be solved, even for a very short step. Check the mapping."
    ),
    Code.saddle: "The gradient vanishes, but at a saddle that the run could not leave.",
    Code.stability_unknown: (
        "The gradient vanishes, but the lowest Hessian eigenvalue did not converge, so this may be "
        "a saddle."
    ),
}


class Status(eqx.Module):
    """A traceable status. Compare it with a name: `sol.status == "converged"`."""

    code: Int[Array, "*batch"]

    @property
    def name(self) -> str | list[str]:
        """The name, or a list of them for a batch."""
        return np.array([code.name for code in Code])[np.asarray(self.code)].tolist()

    @property
    def message(self) -> str | list[str]:
        return np.array([_MESSAGES[code] for code in Code])[np.asarray(self.code)].tolist()

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in Code.__members__:
            raise InputError(f"There is no status {other!r}.{suggestion(other, Code.__members__)}")
        return jnp.equal(self.code, int(Code[other]))

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return hash(str(self))

    def __repr__(self) -> str:
        concrete = eqx.is_array(self.code) and not is_traced(self)
        return str(self.name) if concrete else f"Status({self.code})"
