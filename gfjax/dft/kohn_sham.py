"""What every Kohn-Sham problem has, whatever its discretisation."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.trees import is_traced
from gfjax.flow.solution import Solution
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem


class Populations(NamedTuple):
    """The electrons shared out among the atoms."""

    method: str
    nuclear_charges: Float[np.ndarray, " atoms"]  # less the electrons of a core potential
    electrons: Float[np.ndarray, "2 atoms"]  # up and down


class KohnShamProblem(Problem):
    """Orbitals that hold electrons: one matrix if restricted, two stacked if unrestricted.

    In a batch with unrestricted members, a restricted one keeps `occupation` 2 and has an empty
    second block, so that it follows the same path as it would alone.
    """

    occupation: eqx.AbstractVar[Scalar]  # electrons per orbital
    has_hamiltonian: ClassVar[bool] = True
    pads_with_zeros: ClassVar[bool] = True

    @property
    def gradient_scale(self) -> Scalar:
        return 2 * self.occupation

    @property
    def is_stack(self) -> bool:
        return self.occupation.ndim > 0

    @property
    def unrestricted(self) -> bool:
        return self.initial_orbitals.ndim == 3

    @property
    def counts(self) -> list[int]:
        """The number of orbitals in each spin block. Not for traced code."""
        return np.atleast_2d(np.asarray(self.initial_orbitals).any(axis=-2)).sum(axis=1).tolist()

    @property
    def start_is_given(self) -> bool:
        facts: Facts[Any] = self.facts  # type: ignore[attr-defined]
        return facts.is_known and facts.read().start_is_given

    def with_start_given(self, is_given: bool) -> Self:
        """With a note of whether the user chose the start, so that a run may warn on leaving it."""
        facts: Facts[Any] = self.facts  # type: ignore[attr-defined]
        if not facts.is_known:
            return self
        return dataclasses.replace(self, facts=facts.replace(start_is_given=is_given))  # type: ignore[call-arg]

    def with_initial_orbitals(self, u: ArrayLike) -> Self:
        """The same problem, started from `u`: orthonormal, and shaped like `initial_orbitals`."""
        return super().with_initial_orbitals(u).with_start_given(True)

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """The settings that define this problem. Not for traced code.

        Returns:
            JSON values, by name.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> problem.describe()["basis"]
            'sto-3g'
        """

    @abc.abstractmethod
    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        """The dipole moment of nuclei and electrons.

        Args:
            u: Orbitals, such as `solution.orbitals`.

        Returns:
            The vector, in atomic units.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
            >>> problem.dipole(problem.initial_orbitals).shape
            (3,)
        """

    def analyse(self, state: Solution | Orbitals) -> dict[str, Any]:
        """Say which electronic state this is. Not for traced code.

        Args:
            state: A solution of this problem, or orbitals.

        Returns:
            JSON values. `s_squared` is ⟨S²⟩ of the determinant. `gap` is the least HOMO-LUMO gap
            of either spin, in Ha, which a solution from `stable=True` knows. `charges` and
            `spin_populations` (up minus down electrons) have an entry for each atom, by the
            `population_method`. What is not known is None.

        Example:
            >>> import gfjax
            >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf", spin=2)
            >>> state = problem.analyse(problem.initial_orbitals)
            >>> round(state["s_squared"], 6), [round(m, 6) for m in state["spin_populations"]]
            (2.0, [1.0, 1.0])
        """
        self.require_single("analyse", (state, self.occupation))
        u = state.orbitals if isinstance(state, Solution) else state
        gap = state.stability.gap if isinstance(state, Solution) else None
        if np.shape(u) != self.initial_orbitals.shape:
            raise InputError(
                f"The orbitals have the shape {np.shape(u)}, and this problem's have "
                f"{self.initial_orbitals.shape}; give one solution of this problem."
            )
        up, down = self.orbitals_by_spin(u)
        n_up, n_down = np.sum(up**2), np.sum(down**2)
        unpaired = np.sum((up.T @ up) ** 2) + np.sum((down.T @ down) ** 2)
        unpaired -= 2 * np.sum((up.T @ down) ** 2)  # which makes it ‖P↑ - P↓‖²
        s_squared = (n_up - n_down) ** 2 / 4 + max(unpaired, 0) / 2
        method = charges = spins = None
        if (populations := self.populations(u)) is not None:
            method, nuclei, electrons = populations
            charges, spins = nuclei - electrons.sum(axis=0), electrons[0] - electrons[1]
        return {
            "s_squared": _finite(s_squared),
            "gap": _finite(gap),
            "population_method": method,
            "charges": _finite(charges),
            "spin_populations": _finite(spins),
        }

    def orbitals_by_spin(self, u: Orbitals) -> Float[np.ndarray, "2 basis orbitals"]:
        """The up and the down orbitals on the host, each times the root of its occupation."""
        blocks = np.asarray(u, float).reshape(-1, *u.shape[-2:])
        return blocks[[0, 0 if float(self.occupation) == 2 else 1]]

    def populations(self, u: Orbitals) -> Populations | None:
        """The electrons of each atom, if this discretisation can share them out."""
        return None

    def require_single(self, method: str, arguments: Any) -> None:
        """Refuse a stack, or traced arguments, on behalf of a method that runs on the host."""
        if is_traced(arguments):
            raise InputError(f"{method} runs on the host; call it outside jit, vmap and grad.")
        if self.is_stack:
            raise InputError(f"This is a stack; call {method} on a problem that went into it.")


def _finite(values: Any) -> Any:
    """Plain floats, or None, since JSON has no NaN."""
    array = np.asarray(values, float)
    return array.tolist() if np.isfinite(array).all() else None


def spin_blocks(u: Orbitals) -> Float[Array, "spin basis orbitals"]:
    """Give restricted orbitals a spin axis of length one."""
    return u if u.ndim == 3 else u[None]


def spin_densities(
    per_block: Float[Array, "spin *rest"], occupation: Scalar
) -> Float[Array, "spin *rest"]:
    """From Σᵢ|uᵢ|² of each block (or its gradient): the total if one block, else up and down."""
    if len(per_block) == 1:
        return occupation * per_block
    return jnp.stack([per_block[0], per_block[1] + (occupation - 1) * per_block[0]])
