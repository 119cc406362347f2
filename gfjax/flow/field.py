"""The vector field of the flow, as an auxiliary mapping sees it."""

from collections.abc import Callable

import jax

from gfjax.manifold import Orbitals, Scalar, cayley_step
from gfjax.problem import Operator, Problem


class Field:
    """R(V) during one step, where the flow is dU/dt = -R(U). It counts the work asked of it.

    `u` is the current iterate and `r` is R(u), which is already known.
    """

    def __init__(self, problem: Problem, u: Orbitals, r: Orbitals, direction: Operator) -> None:
        self.u, self.r = u, r
        self.problem, self.direction = problem, direction
        # These count calls as they are traced, so each loop multiplies in its own length.
        self.gradients = self.hessian_products = 0

    def __call__(self, v: Orbitals) -> Orbitals:
        """R(V): one gradient."""
        return self.r if v is self.u else self.direction(self.gradient(v))

    def gradient(self, v: Orbitals) -> Orbitals:
        """The Grassmann gradient at V, before the direction acts on it."""
        self.gradients += 1
        return self.problem.gradient(v)

    def acceleration(self, v: Orbitals) -> Orbitals:
        """The paper's G(V) = DR[R], which is d²U/dt²: one gradient and one Hessian product."""
        r, derivative = jax.linearize(lambda w: self.direction(self.gradient(w)), v)
        self.hessian_products += 1
        return derivative(r)

    def cayley(self, v: Orbitals, dt: Scalar) -> Orbitals:
        """The Cayley step from `u` with A evaluated at V."""
        return cayley_step(self.u, v, self(v), dt)

    def repeat(self, times: int, update: Callable[[Orbitals], Orbitals], v: Orbitals) -> Orbitals:
        """Apply `update` so many times. Unlike a Python loop, this compiles it once."""
        if times == 0:
            return v
        gradients, hessian_products = self.gradients, self.hessian_products
        jax.eval_shape(lambda w: update(w), v)
        gradients += times * (self.gradients - gradients)
        hessian_products += times * (self.hessian_products - hessian_products)
        v = jax.lax.fori_loop(0, times, lambda _, w: update(w), v)
        self.gradients, self.hessian_products = gradients, hessian_products
        return v
