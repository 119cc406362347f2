"""The vector field of the flow, as an auxiliary mapping sees it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Int

from gfjax._support.errors import InputError
from gfjax._support.trees import is_traced
from gfjax.manifold import Orbitals, Scalar, cayley_step
from gfjax.problem import Operator, Problem

T = TypeVar("T")


class Field:
    """R(V) during one step, where the flow is dU/dt = -R(U). It counts the work asked of it.

    Attributes:
        u: The current iterate.
        r: R(u), which is already known.
        g: The gradient at u, from which the direction made `r`.
        memory: What the mapping left here in the last accepted step, or its `empty_memory`.
    """

    def __init__(
        self,
        problem: Problem,
        u: Orbitals,
        r: Orbitals,
        direction: Operator,
        memory: Any = None,
        differentiable: bool = False,
        g: Orbitals | None = None,
    ) -> None:
        self.u, self.g, self.r, self.memory = u, r if g is None else g, r, memory
        self.problem, self.direction, self.differentiable = problem, direction, differentiable
        # These count calls as they are traced, so each loop multiplies in its own length.
        self.gradients: Any = 0
        self.hessian_products: Any = 0

    def __call__(self, v: Orbitals) -> Orbitals:
        """R(V): one gradient."""
        return self.r if v is self.u else self.direction(self.gradient(v))

    def gradient(self, v: Orbitals) -> Orbitals:
        """The gradient at V, before the direction acts on it."""
        self.gradients += 1
        return self.problem.gradient(v)

    def acceleration(self, v: Orbitals) -> Orbitals:
        """The paper's G(V) = DR[R], which is d²U/dt²: one gradient and one Hessian product."""
        r, derivative = jax.linearize(lambda w: self.direction(self.gradient(w)), v)
        self.hessian_products += 1
        return derivative(r)

    def cayley(self, v: Orbitals, dt: Scalar) -> Orbitals:
        """The Cayley step from `u` with A evaluated at V."""
        return cayley_step(self.u, v, self.problem.generator(v, self(v)), dt)

    def repeat(
        self, times: int | Int[Array, ""], update: Callable[[T], T], v: T, most: int | None = None
    ) -> T:
        """Apply `update` to the pytree `v` so many times. Unlike a Python loop, it compiles once.

        If `times` is an array, give a bound `most` on it, which derivatives need.
        """
        if not is_traced(times) and times <= 0:
            return v
        if is_traced(times) and most is None:
            raise InputError("field.repeat was given a traced count; also give its bound, most=.")
        gradients, hessian_products = self.gradients, self.hessian_products
        self.gradients = self.hessian_products = 0
        jax.eval_shape(lambda w: update(w), v)
        gradients += times * self.gradients
        hessian_products += times * self.hessian_products

        if self.differentiable and is_traced(times):
            # Reverse mode needs a fixed count, and keeps only the input of each turn.
            turn = jax.checkpoint(lambda i, w: jax.lax.cond(i < times, update, lambda w: w, w))
            v = jax.lax.fori_loop(0, most, turn, v)
        else:
            v = jax.lax.fori_loop(0, times, lambda _, w: update(w), v)
        self.gradients, self.hessian_products = gradients, hessian_products
        return v
