"""The result of a run."""

import dataclasses
import html
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.errors import InputError
from gfjax._support.trees import is_sharded, is_traced, stop_gradient
from gfjax.flow.loop import Log, Run
from gfjax.flow.scheme import Flow
from gfjax.flow.stability import Stability
from gfjax.flow.state import History
from gfjax.flow.status import Status
from gfjax.flow.stopping import final_code
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem


class Solution(eqx.Module):
    """The last iterate of a run, and how the run went. Check `converged` before you trust it.

    Under `vmap` every array has a leading axis, and `solution[i]` is one member.

    Attributes:
        energy: The total, in Ha for a molecule.
        energy_terms: Its terms, by name.
        orbitals: U, in the problem's orthonormal basis, and not canonical.
        orbital_energies: The eigenvalues of UᵀHU, ascending, then zeros for padding.
        status: Why the run ended. Compare it with a name; `name` and `message` are text.
        steps: Accepted steps.
        gradient_norm: The final ‖g‖.
        orthogonality: The worst ‖UᵀU - I‖ of the run.
        gradient_evaluations: With those of rejected steps, inner iterations and stability checks.
        hessian_products: Counted likewise.
        stability: What `stable=True` found: `checked`, `lowest_eigenvalue`, `threshold`,
            `escapes`, `gap` and `violates_aufbau`.
        history: The `energy`, `gradient_norm`, `dt`, `time`, `zeta`, `orthogonality`,
            `gradient_evaluations` and `hessian_products` of each iterate. Row 0 is the start, and
            row n has the `dt` and `zeta` of the step that reached it. Under `jit` or `vmap` there
            are `max_steps + 1` rows, with NaN past the end of the run.
        recorded: What `record` returned, a row for each row of the history.
        start: From `search`: the first start that led here.
        hits: From `search`: how many starts did.
        overlap: The least overlap of an initial orbital with the final ones: the cosine of the
            largest principal angle. It is near 0 if the run has left the state that it started in.
        unsolved_steps: The steps that had to be shorter than the policy asked, because an implicit
            mapping could not be solved at that length.

    Example:
        >>> import gfjax, jax, jax.numpy as jnp
        >>> energy = lambda u, levels: jnp.sum(levels[:, None] * u**2)
        >>> lowest = lambda levels: gfjax.solve(gfjax.from_energy(energy, jnp.eye(2, 1), levels))
        >>> solutions = jax.vmap(lowest)(jnp.array([[1.0, 2.0], [3.0, 4.0]]))
        >>> print(solutions.converged, solutions[1].energy)
        [ True  True] 3.0
    """

    energy: Scalar
    energy_terms: dict[str, Scalar]
    orbitals: Orbitals
    orbital_energies: Float[Array, "*spin orbitals"]
    status: Status
    steps: Int[Array, ""]
    gradient_norm: Scalar
    orthogonality: Scalar
    gradient_evaluations: Int[Array, ""]
    hessian_products: Int[Array, ""]
    stability: Stability
    history: History
    recorded: Any = None
    start: str | None = eqx.field(static=True, default=None)
    hits: int | None = eqx.field(static=True, default=None)
    overlap: Scalar | None = None
    unsolved_steps: Int[Array, ""] | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is "converged"."""
        return self.status == "converged"

    def member(self, index: Any, problem: Problem | None = None) -> "Solution":
        """One member of a batch, with its history cut to its steps. `solution[index]` is the same.

        Args:
            index: Any index into the batch's axes.
            problem: The problem that went into the stack there. If given, the padding is removed.

        Returns:
            What `solve` would have returned for that member.
        """
        if np.ndim(self.energy) == 0:
            raise InputError("This Solution is of one run, not a batch; use it as it is.")
        if is_traced((self, index)):
            return jax.tree.map(lambda x: x[index], self)
        chosen = np.arange(self.energy.size).reshape(self.energy.shape)[index]  # or an IndexError
        place = np.unravel_index(chosen, self.energy.shape)
        one = jax.tree.map(lambda x: np.array(np.asarray(x)[place]), self)
        if chosen.ndim == 0:
            one = trimmed(one if problem is None else unpadded(one, problem))
        return jax.device_put(one)

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def __getitem__(self, index: Any) -> "Solution":
        return self.member(index)

    def __repr__(self) -> str:
        if not self._is_concrete():
            return eqx.tree_pformat(self)
        return "\n".join(["Solution", *(f"  {name:<22}{text}" for name, text in self._rows())])

    def _repr_html_(self) -> str | None:
        if not self._is_concrete():
            return None
        left = 'style="text-align:left;white-space:pre"'
        rows = (
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"

    def _is_concrete(self) -> bool:
        return not is_traced(self) and all(map(eqx.is_array, jax.tree.leaves(self)))

    def _rows(self) -> list[tuple[str, str]]:
        if self.energy.ndim > 0:
            converged = f"{int(np.sum(self.converged))} of {self.energy.size}"
            shown = {"status": np.array(self.status.name), "energy": self.energy}
            shown |= {"steps": self.steps, "gradient norm": self.gradient_norm}
            texts = {name: " ".join(str(np.asarray(x)).split()) for name, x in shown.items()}
            return [("converged", converged), *texts.items()]
        status = "converged"
        if not self.converged:
            status = f"NOT CONVERGED ({self.status}). {self.status.message}"
        stability = "not checked"
        if self.stability.checked:
            stability = (
                f"lowest Hessian eigenvalue {self.stability.lowest_eigenvalue:.3e}, "
                f"saddles left {self.stability.escapes}"
            )
        if self.stability.violates_aufbau:
            stability += f", NOT AUFBAU (gap {self.stability.gap:.3e})"
        terms = self.energy_terms if len(self.energy_terms) > 1 else {}
        return [
            ("status", status),
            ("energy", f"{self.energy:18.10f}"),
            *((f"  {name}", f"{value:18.10f}") for name, value in terms.items()),
            ("gradient norm", f"{self.gradient_norm:.2e}"),
            ("worst ‖UᵀU - I‖", f"{self.orthogonality:.2e}"),
            ("steps", f"{self.steps}"),
            ("gradients", f"{self.gradient_evaluations}"),
            ("Hessian products", f"{self.hessian_products}"),
            ("stability", stability),
            *([("start", f"{self.start} ({self.hits} led here)")] if self.start else []),
        ]


def solution_of(problem: Problem, flow: Flow, run: Run, log: Log) -> Solution:
    state = run.state
    losses = stop_gradient(problem).losses_from_start(stop_gradient(state.orbitals))
    return Solution(
        energy=state.energy,
        energy_terms=state.energy_terms,
        orbitals=state.orbitals,
        orbital_energies=problem.orbital_energies(state.point),
        status=Status(final_code(problem, flow, state)),
        steps=state.steps,
        gradient_norm=state.gradient_norm,
        orthogonality=jnp.nanmax(log.history.orthogonality),
        gradient_evaluations=state.gradient_evaluations,
        hessian_products=state.hessian_products,
        stability=run.stability,
        history=log.history,
        recorded=log.recorded,
        overlap=jnp.sqrt(jnp.clip(1 - jnp.max(losses), 0, 1)),
        unsolved_steps=state.unsolved_steps,
    )


def on_one_device(solution: Solution) -> Solution:
    """With ordinary arrays, if gfjax itself has spread the run over cores."""
    solution = jax.block_until_ready(solution)
    return jax.device_put(jax.device_get(solution)) if is_sharded(solution) else solution


def trimmed(solution: Solution) -> Solution:
    """Cut the history of one concrete solution to the steps that were taken."""
    end = int(solution.steps) + 1
    if len(solution.history.energy) == end:
        return solution
    history, recorded = jax.tree.map(
        lambda x: _corner(x, (end,)), (solution.history, solution.recorded)
    )
    return solution.replace(history=history, recorded=recorded)


def unpadded(solution: Solution, problem: Problem) -> Solution:
    """One concrete solution of a padded problem, in the shapes of `problem` itself."""
    *spin, basis, orbitals = problem.initial_orbitals.shape
    u, levels = solution.orbitals, solution.orbital_energies
    if u.ndim > 2 + len(spin):  # a restricted member among unrestricted ones
        u, levels = np.asarray(u)[0], np.asarray(levels)[0]  # type: ignore[assignment]
    return solution.replace(
        orbitals=_corner(u, (*spin, basis, orbitals)),
        orbital_energies=_corner(levels, (*levels.shape[:-1], orbitals)),
    )


def _corner(array: Array, shape: tuple[int, ...]) -> Array:
    """Slicing on the host spares a compilation for each new shape."""
    return jax.device_put(np.asarray(array)[tuple(map(slice, shape))].copy())
