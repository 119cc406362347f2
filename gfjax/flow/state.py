"""Where a flow has got to."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.printing import ShowsNumbers
from gfjax._support.trees import is_traced
from gfjax.flow.policies import RECENT, Recent, StepInfo
from gfjax.flow.scheme import Flow
from gfjax.flow.status import Code, Status
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Point, Problem


class History(ShowsNumbers):
    """Row n describes iterate n and the step that reached it; row 0 is the start.

    Under `jit` or `vmap` the columns have room for `max_steps`, and are NaN (counts: zero) past the
    end of the run.
    """

    energy: Float[Array, "*iterates"]
    gradient_norm: Float[Array, "*iterates"]
    dt: Float[Array, "*iterates"]
    time: Float[Array, "*iterates"]  # flow time, the sum of dt
    # The paper's indicator if the policy has the curvature; else the measured ratio it predicts.
    zeta: Float[Array, "*iterates"]
    orthogonality: Float[Array, "*iterates"]  # ‖UᵀU - I‖
    gradient_evaluations: Int[Array, "*iterates"]  # so far
    hessian_products: Int[Array, "*iterates"]  # so far


class State(eqx.Module):
    """An iterate, with all that the next step needs. `init` makes one and `step` the next."""

    point: Point
    row: History  # of this iterate
    info: StepInfo
    direction: Orbitals
    memory: Any  # the direction's
    mapping_memory: Any
    rounding: Orbitals  # what the last sum U + increment lost
    retry_dt: Scalar  # of the next attempt, after a rejection
    rejections: Int[Array, ""]  # since the last step
    unsolved_steps: Int[Array, ""]  # whose implicit mapping was not solved at the policy's dt
    evaluated: Bool[Array, ""]  # false while `point` holds only orbitals
    code: Int[Array, ""]
    direction_kind: str = eqx.field(static=True)

    @property
    def orbitals(self) -> Orbitals:
        """U."""
        return self.point.u

    @property
    def energy(self) -> Scalar:
        """E(U)."""
        return self.point.energy

    @property
    def energy_terms(self) -> dict[str, Scalar]:
        """Its terms, by name."""
        return self.point.terms

    @property
    def gradient(self) -> Orbitals:
        """The gradient g on the manifold."""
        return self.point.gradient

    @property
    def gradient_norm(self) -> Scalar:
        """‖g‖."""
        return self.row.gradient_norm

    @property
    def dt(self) -> Scalar:
        """The length of the step that reached this iterate."""
        return self.row.dt

    @property
    def steps(self) -> Int[Array, ""]:
        """Accepted steps so far."""
        return self.info.step

    @property
    def gradient_evaluations(self) -> Int[Array, ""]:
        """Gradients so far."""
        return self.row.gradient_evaluations

    @property
    def hessian_products(self) -> Int[Array, ""]:
        """Hessian products so far."""
        return self.row.hessian_products

    @property
    def status(self) -> Status:
        """It is "running", "converged", or the reason why no step can be taken."""
        return Status(self.code)

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_work(self, gradients: Array | int, hessian_products: Array | int) -> Self:
        """With more work counted."""
        row = dataclasses.replace(
            self.row,
            gradient_evaluations=self.gradient_evaluations + gradients,
            hessian_products=self.hessian_products + hessian_products,
        )
        return self.replace(row=row)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return eqx.tree_pformat(self)
        shown = ("steps", "energy", "gradient_norm", "status")
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


def unevaluated(problem: Problem, flow: Flow, u: Orbitals) -> State:
    """The state whose first attempt has length zero, and so evaluates U."""
    zero, none = jnp.zeros((), u.dtype), jnp.array(0, jnp.int32)
    terms = dict.fromkeys(problem.term_names(), zero)
    lagrange = jnp.zeros(u.shape[:-2] + u.shape[-1:] * 2, u.dtype)
    past = jnp.zeros(RECENT, u.dtype)
    curvature = zero if flow.step.needs_curvature else None
    return State(
        point=Point(u, zero, terms, jnp.zeros_like(u), lagrange),
        row=History(zero, zero, zero, zero, zero, zero, none, none),
        info=StepInfo(none - 1, zero, zero, zero, curvature, Recent(past, past, past, past, past)),
        direction=jnp.zeros_like(u),
        memory=flow.direction.empty_memory(u),
        mapping_memory=None if flow.auxiliary is None else flow.auxiliary.empty_memory(u),
        rounding=jnp.zeros_like(u),
        retry_dt=zero,
        rejections=none,
        unsolved_steps=none,
        evaluated=jnp.array(False),
        code=none + int(Code.running),
        direction_kind=type(flow.direction).__name__,
    )
