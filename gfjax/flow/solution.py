"""The result of a run."""

import html
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.errors import ConvergenceWarning, GfjaxWarning
from gfjax._support.trees import is_traced
from gfjax.flow.levels import eigenvalues
from gfjax.flow.loop import Run
from gfjax.flow.stability import Stability, occupied_levels
from gfjax.flow.status import Code, Status
from gfjax.manifold import Orbitals, Scalar, occupied


class History(eqx.Module):
    """Entry n describes iterate n and the step that reached it; entry 0 is the start.

    Under `jit` or `vmap` the arrays have room for `max_steps`, and are NaN (counts: zero) past the
    end of the run.
    """

    energy: Float[Array, " iterates"]
    gradient_norm: Float[Array, " iterates"]
    dt: Float[Array, " iterates"]
    time: Float[Array, " iterates"]  # flow time, the sum of dt
    # The paper's indicator if the policy has the curvature; else the measured ratio it predicts.
    zeta: Float[Array, " iterates"]
    orthogonality: Float[Array, " iterates"]  # ‖UᵀU - I‖
    gradient_evaluations: Int[Array, " iterates"]  # so far
    hessian_products: Int[Array, " iterates"]  # so far


class Solution(eqx.Module):
    """The last iterate of a run, and how the run went. Check `converged` before you trust it."""

    energy: Scalar
    energy_terms: dict[str, Scalar]
    orbitals: Orbitals
    orbital_energies: Float[Array, "*spin orbitals"]  # of UᵀHU, ascending, then zeros for padding
    status: Status
    steps: Int[Array, ""]
    gradient_norm: Scalar
    orthogonality: Scalar  # the worst over the run
    gradient_evaluations: Int[Array, ""]
    hessian_products: Int[Array, ""]
    stability: Stability
    history: History

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == "converged"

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
        ]


def solution_of(run: Run) -> Solution:
    point, record, status = run.state.point, run.state.record, run.state.status
    levels = eigenvalues(occupied_levels(point.u, point.lagrange, padding_last=True))
    is_level = jnp.arange(levels.shape[-1]) < jnp.sum(occupied(point.u), axis=-1, keepdims=True)
    return Solution(
        energy=point.energy,
        energy_terms=point.terms,
        orbitals=point.u,
        orbital_energies=jnp.where(is_level, levels, 0),
        status=Status(jnp.where(status == int(Code.running), int(Code.max_steps), status)),
        steps=run.state.steps,
        gradient_norm=record.gradient_norm,
        orthogonality=jnp.nanmax(run.history.orthogonality),
        gradient_evaluations=record.gradient_evaluations,
        hessian_products=record.hessian_products,
        stability=run.stability,
        history=History(*run.history),
    )


def trimmed(solution: Solution) -> Solution:
    """Cut the history of one concrete solution to the steps that were taken."""
    end = int(solution.steps) + 1
    # Slicing on the host spares a compilation for each new length.
    history = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:end]), solution.history)
    return eqx.tree_at(lambda s: s.history, solution, history)


def warn_about(solution: Solution, name: str = "The solve") -> None:
    """Warn if one concrete solution is not what its caller hoped for."""
    if int(solution.status.code) != Code.converged:
        warnings.warn(
            f"{name} did not converge ({solution.status}): the gradient norm is "
            f"{solution.gradient_norm:.1e} after {solution.steps} steps. {solution.status.message}",
            ConvergenceWarning,
            stacklevel=3,
        )
    elif bool(solution.stability.checked) and solution.stability.violates_aufbau:
        warnings.warn(
            f"{name} ended on a minimum whose occupation is not the aufbau one: an empty level "
            f"lies {-solution.stability.gap:.2e} Ha below an occupied one. Fractional occupations "
            "or another spin may be lower.",
            GfjaxWarning,
            stacklevel=3,
        )
