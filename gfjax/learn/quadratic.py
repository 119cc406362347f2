"""A problem's quadratic model: its Hessian at the minimum, as the first error sees it.

Near a minimum, gradient steps multiply each eigencomponent of the error by 1 - dt λ. So all that a
step policy meets is a set of curvatures λ with an amplitude each. Lanczos's method compresses them
to a few dozen, and a step then takes microseconds whatever the size of the molecule.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gfjax._support.compiling import jit
from gfjax._support.errors import InputError
from gfjax._support.lapack import eigh
from gfjax._support.parameters import count
from gfjax._support.trees import full_precision, ratio
from gfjax.flow.directions import Direction, Gradient, Preconditioned
from gfjax.flow.scheme import Flow
from gfjax.flow.size_classes import padded_alike
from gfjax.flow.solve import prepared, solve
from gfjax.flow.user_code import code_key
from gfjax.manifold import Orbitals, Scalar, inner
from gfjax.problem import Problem

_LEAST_CURVATURE = 1e-3  # for modes that symmetry makes flat or unstable, and leaves unexcited
_SPREAD = 0.15  # of the random changes to a spectrum, in log λ
_DRIFT = 0.3  # the relative change of a low curvature for each unit of distance
SPECTRUM_BINS = 20


class QuadraticModel(Problem):
    """E = ½ Σ λᵢ uᵢ² on a sphere, with λ₀ = 0, so that its Hessian at the minimum e₀ is diag(λ).

    A cubic term makes the Hessian drift as a molecule's does, or a policy would learn to trust
    estimates that only an exact quadratic allows.
    """

    curvatures: Float[Array, " modes"]
    errors: Float[Array, " modes"]  # at the start
    cubic: Float[Array, "3 modes"]

    def __init__(self, curvatures: Array, errors: Array, cubic: Array) -> None:
        self.curvatures, self.errors, self.cubic = curvatures, errors, cubic

    @property  # type: ignore[misc]
    def initial_orbitals(self) -> Orbitals:  # type: ignore[override]
        u = jnp.concatenate([jnp.ones_like(self.errors[..., :1]), self.errors], axis=-1)
        return (u / jnp.linalg.norm(u, axis=-1, keepdims=True))[..., None]

    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        x, (along, shift, coupling) = u[1:, 0], self.cubic
        drift = u[0, 0] * inner(along, x) * (shift * x + coupling * x[::-1])
        return {"energy": inner(x, self.curvatures * x + drift) / 2}

    def varied(self, key: PRNGKeyArray) -> Self:
        """A model of a similar molecule: the spectrum is scaled, stretched and reweighted."""
        draws = jax.random.normal(key, (6, len(self.errors)))
        scale, stretch, size = _SPREAD * draws[0, jnp.arange(3)]
        logs = (1 + stretch / 3) * jnp.log(self.curvatures) + scale + _SPREAD / 20 * draws[1]
        errors = self.errors * jnp.exp(size + 3 * _SPREAD * draws[2])
        # Modes that symmetry leaves unexcited stay so.
        excited = self.errors > 1e-9
        soft = jnp.minimum(self.curvatures, 1) * excited
        strengths = jnp.stack([_DRIFT * excited, soft, jnp.sqrt(soft * soft[::-1])])
        return type(self)(jnp.exp(logs), errors, strengths * draws[3:])

    def spectrum(self, u: Orbitals) -> Float[Array, " bins"]:
        """How the gradient at U is spread over log λ. No policy can see this; a critic may."""
        centres, width = jnp.linspace(-2, 6, SPECTRUM_BINS, retstep=True)
        bins = jax.nn.relu(1 - jnp.abs(jnp.log(self.curvatures)[:, None] - centres) / width)
        energies = self.curvatures * u[1:, 0] ** 2
        return (
            jnp.log(ratio((self.curvatures * energies) @ bins, jnp.sum(energies), 0) + 1e-9) / 5
            + 1.5
        )


def quadratic_models(
    problems: Sequence[Problem], direction: Direction | None = None, modes: int = 64
) -> list[QuadraticModel]:
    """Cheap stand-ins to train on, all of one shape. Each costs a solve and `modes` products.

    Plain gradient steps on a model behave as steps along `direction` do near its problem's minimum.
    """
    direction = Gradient() if direction is None else direction
    if not isinstance(direction, Gradient | Preconditioned):
        raise InputError(
            f"{type(direction).__name__} has no quadratic model; use Gradient or Preconditioned."
        )
    modes = count(modes, "modes", 3, 1000)
    if isinstance(problems, Problem):
        raise InputError("quadratic_models was given one problem; give a list of problems.")
    members = list(problems)
    for problem in members:
        prepared(problem, None, None)
    models = []
    for index, problem in enumerate(padded_alike(members)):
        key = code_key(problem, Flow(direction=direction))
        model, converged = _solved_model(problem, direction, modes, key=key)
        if not converged:
            raise InputError(
                f"Problem {index} does not converge, so it has no model; leave it out."
            )
        models.append(model)
    return models


@jit
@full_precision
def _solved_model(
    problem: Problem, direction: Direction, modes: int
) -> tuple[QuadraticModel, Bool[Array, ""]]:
    solution = solve(problem)
    return _model_at(problem, solution.orbitals, direction, modes), solution.converged


def _model_at(
    problem: Problem, minimum: Orbitals, direction: Direction, modes: int
) -> QuadraticModel:
    point, hessian = problem.linearize(minimum)

    # Lanczos on P Hess, with P the direction's map. The rows of z are P times those of v.
    def extend(bases: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        v, z = bases
        w = hessian(z[k])
        diagonal = inner(z[k], w)
        for _ in range(2):  # one pass leaves too much when the Krylov space is nearly spent
            w = problem.tangent_part(minimum, w - jnp.tensordot(jnp.tensordot(z, w, w.ndim), v, 1))
        pw = direction(problem, point, None, w)
        length = jnp.sqrt(jnp.maximum(inner(w, pw), 0))
        scale = jnp.where(length > 1e-9 * jnp.abs(diagonal), ratio(1, length, 0), 0)
        bases = v.at[k + 1].set(scale * w), z.at[k + 1].set(scale * pw)
        return bases, jnp.stack([diagonal, length])

    # Turn 0 only applies the Hessian to the first error, which gives the first gradient.
    empty = jnp.zeros((modes + 2, *minimum.shape), minimum.dtype)
    error = problem.tangent_part(minimum, problem.initial_orbitals)
    _, rows = jax.lax.scan(extend, (empty, empty.at[0].set(error)), jnp.arange(modes + 1))
    beside = jnp.diag(rows[1:-1, 1], 1)
    values, vectors = eigh(jnp.diag(rows[1:, 0]) + beside + beside.T)
    is_stable = values > _LEAST_CURVATURE
    curvatures = jnp.where(is_stable, values, values[-1])
    errors = jnp.where(is_stable, rows[0, 1] * jnp.abs(vectors[0]) * ratio(1, values, 0), 0)
    return QuadraticModel(jnp.maximum(curvatures, _LEAST_CURVATURE), errors, jnp.zeros((3, modes)))
