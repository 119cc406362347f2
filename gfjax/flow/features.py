"""What a network sees of a run, and the step lengths that it chooses among.

A step dt removes the part of the gradient whose curvature is 1/dt. So each candidate is one over an
estimated eigenvalue of the Hessian. All come from the scalars of `StepInfo`, at no further cost.
Stored policies depend on every line here: a change needs a new policy format.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gfjax._support.linalg import eigenvalues
from gfjax._support.trees import ratio
from gfjax.flow.policies import RECENT, StepInfo

CANDIDATES, FEATURES = 16, 88
LONG, SHORT, LEAST_OF_FIVE = 0, 1, 4  # places among the candidates
_ORDER = 4  # the most Ritz values of one estimate
_REACH = 1.5  # in log dt, how far a Ritz value may lie beyond the Barzilai-Borwein lengths

History = Float[Array, " recent"]


class Secants(NamedTuple):
    """The latest steps, newest first. Those with no positive curvature repeat the newest."""

    known: Bool[Array, " recent"]
    long: History
    short: History
    dt: History

    @property
    def growth(self) -> History:
        """The factor by which each step changed ⟨g, D⟩."""
        x = self.dt / self.long
        return jnp.maximum(1 - 2 * x + x * self.dt / self.short, 1e-12)


def secants_of(info: StepInfo) -> Secants:
    recent = info.recent
    known = (recent.long > 0) & (recent.short > 0) & (recent.dt > 0)
    columns = (recent.long, recent.short, recent.dt)
    return Secants(known, *(jnp.where(known, x, jnp.where(known[0], x[0], 1)) for x in columns))


def observe(info: StepInfo) -> tuple[Float[Array, " features"], Float[Array, " candidates"]]:
    """The features, each of order one, and log dt of each candidate."""
    past = secants_of(info)
    long, short, dt = jnp.log(past.long), jnp.log(past.short), jnp.log(past.dt)
    least, most = jnp.min(short), jnp.max(long)
    lengths, shares = ritz_steps(past)
    plain = [long[0], short[0], long[1], jnp.min(short[:3]), jnp.min(short[:5]), least, most]
    ritz = jnp.clip(jnp.log(lengths), least - _REACH, most + _REACH)
    candidates = jnp.concatenate([jnp.stack(plain), ritz])

    # What the latest step, and the latest six, have left of a component at each candidate.
    factors = jnp.where(past.known, (1 - past.dt / jnp.exp(candidates)[:, None]) ** 2 + 0.01, 1)
    damping = jnp.log(factors[:, 0]) / 4, jnp.log(jnp.prod(factors[:, :6], axis=1)) / 8
    # How far the safeguard would let the energy rise, in units of a short step's fall.
    room = jnp.log1p(ratio(jnp.max(info.recent.energy), info.slope * past.short[0], 0))
    size = jnp.log(jnp.clip(info.gradient_norm, 1e-7, 1))
    parts = [
        (2 * jnp.sqrt(jnp.abs(long - short) + 1e-6) - 1)[:6],  # -1 if g is an eigenvector
        ((short + 2) / 1.5 * past.known)[:6],
        (dt + 2) / 1.5 * past.known,
        (jnp.log(past.growth) / 3 * past.known)[:6],
        (candidates + 2) / 1.5,
        *damping,
        jnp.log(jnp.clip(shares, 1e-4, 10)) / 3 + 1,
        jnp.stack([room / 4 - 1, size / 4 + 2, jnp.sum(past.known).astype(dt.dtype) / RECENT - 1]),
    ]
    return jnp.clip(jnp.concatenate(parts), -5, 5), candidates


def ritz_steps(past: Secants) -> tuple[Float[Array, " 9"], Float[Array, " 9"]]:
    """One over the Ritz values of the latest 2, 3 and 4 gradients, and each one's share of ⟨g, D⟩.

    These are the steps of Fletcher's limited-memory steepest descent, found here from moments and
    not from stored vectors. Where nonlinearity has spoilt one, the short step stands in, with no
    share.
    """
    unit = past.short[0]
    dt, growth = past.dt[:_ORDER] / unit, past.growth[:_ORDER]
    place = jnp.arange(_ORDER)
    within = place <= place[1:, None]  # row r is the estimate from r + 2 gradients
    diagonal, couplings, supported = _recurrence(_moments(past, unit)[1:])
    supported &= within & jnp.all(past.known[:_ORDER] | ~within, axis=1, keepdims=True)
    # Unused rows of the Jacobi matrix are cut off, and sort last.
    top = jnp.sum(
        jnp.where(supported, jnp.abs(diagonal) + jnp.sqrt(couplings), 0), 1, keepdims=True
    )
    diagonal = jnp.where(supported, diagonal, (2 * top + 1) * (1 + place.astype(dt.dtype)))
    beside = jnp.where(supported, jnp.sqrt(couplings), 0)[:, :, None] * jnp.eye(
        _ORDER, k=-1, dtype=bool
    )
    jacobi = diagonal[:, :, None] * jnp.eye(_ORDER, dtype=bool) + beside + beside.mT
    values = eigenvalues(jacobi)
    found = supported & (values > 1e-6)
    values = jnp.where(found, values, 1)

    # The Gauss weight of a node is one over the sum of the squared orthonormal polynomials there.
    before, polynomial, total = jnp.zeros_like(values), jnp.ones_like(values), jnp.ones_like(values)
    root = jnp.sqrt(couplings)[:, :, None]
    for k in range(1, _ORDER):
        following = (values - diagonal[:, k - 1, None]) * polynomial - root[:, k - 1] * before
        before, polynomial = polynomial, jnp.where(supported[:, k, None], following / root[:, k], 0)
        total += polynomial**2
    left = jnp.where(within[:, None], (1 - dt * values[:, :, None]) ** 2 / growth, 1)
    shares = jnp.where(found, jnp.prod(left, axis=-1) / total, 0)

    def listed(rows: Float[Array, "3 4"]) -> Float[Array, " 9"]:
        return jnp.concatenate([row[: r + 2] for r, row in enumerate(rows)])

    return listed(unit / values), listed(shares)


def _moments(past: Secants, unit: Float[Array, ""]) -> Float[Array, "order powers"]:
    """⟨g, Hⁿ g⟩ / ⟨g, g⟩ for the gradient before each step. Row j holds up to n = 2j + 2.

    Barzilai-Borwein lengths give n = 1 and 2, and g' = (1 - dt H) g gives two more for each step.
    """
    long, short, dt = (x[:_ORDER] / unit for x in (past.long, past.short, past.dt))
    moments = [jnp.ones_like(long), 1 / long, 1 / (long * short)]
    for n in range(1, 2 * _ORDER - 2):
        later = past.growth[:_ORDER] * jnp.roll(moments[n], 1)
        moment = (later - moments[n] + 2 * dt * moments[n + 1]) / dt**2
        moments.append(jnp.where(n <= 2 * jnp.arange(_ORDER), moment, 0))
    return jnp.stack(moments, axis=1)


def _recurrence(
    moments: Float[Array, "rows powers"],
) -> tuple[Float[Array, "rows order"], Float[Array, "rows order"], Bool[Array, "rows order"]]:
    """Chebyshev's algorithm: the three-term recurrence, and how far the moments support it."""
    before, mixed = jnp.zeros_like(moments), moments
    a, b, supported = [moments[:, 1]], [jnp.ones_like(moments[:, 0])], [moments[:, 0] > 0]
    shift, pivot = a[0], moments[:, 0]
    for k in range(1, _ORDER):
        following = jnp.roll(mixed, -1, axis=1) - a[-1][:, None] * mixed - b[-1][:, None] * before
        before, mixed = mixed, following
        supported.append(supported[-1] & (mixed[:, k] > 1e-10 * a[-1] ** 2 * pivot))
        new_pivot = jnp.where(supported[-1], mixed[:, k], pivot)
        new_shift = jnp.where(supported[-1], mixed[:, k + 1] / new_pivot, 0)
        a.append(new_shift - shift)
        b.append(new_pivot / pivot)
        shift, pivot = new_shift, new_pivot
    return jnp.stack(a, axis=1), jnp.stack(b, axis=1), jnp.stack(supported, axis=1)
