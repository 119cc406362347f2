"""A smeared problem from one of whole occupations: its empty orbitals, and a warm start."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from gfjax._support.compiling import jit
from gfjax._support.errors import InputError
from gfjax._support.memory import require_memory
from gfjax._support.parameters import count
from gfjax._support.trees import full_precision, is_traced
from gfjax._support.warn import warn
from gfjax.dft.filling.entropy import ENTROPY_PARTS, REACH
from gfjax.dft.filling.smearing import Smeared
from gfjax.dft.kohn_sham import KohnShamProblem, spin_blocks

Blocks = Float[np.ndarray, "spin basis columns"]

_DENSE = 600  # up to so many basis functions, every empty level is found
_MARGIN = 0.15  # Ha, for the error of the guess's levels
_FEWEST_EMPTY = 4
_WARM = 0.02  # Ha; a colder start would leave a level too little weight to find its place
_EXCITED = 0.1  # Ha; whole occupations of a degenerate level may invert it by less
_LEAST_WEIGHT = 1e-4
_REFINEMENTS = 6


def smeared(
    base: KohnShamProblem,
    width: float,
    method: str = "fermi",
    bands: int | None = None,
    fix_spin: bool = True,
) -> Smeared:
    """`base` at the width σ (Ha), with `bands` orbitals in each spin block."""
    if isinstance(width, bool) or not isinstance(width, numbers.Real) or not 0 < width < np.inf:
        raise InputError(f"smearing is {width!r}; give a positive width in Ha, such as 0.01.")
    name = {"fermi-dirac": "fermi", "gauss": "gaussian"}.get(
        str(method).lower(), str(method).lower()
    )
    if name not in ENTROPY_PARTS:
        raise InputError(f"The smearing method {method!r} is not supported; use fermi or gaussian.")
    if is_traced(base):
        raise InputError("A smeared problem cannot be built under jit or grad; build it outside.")
    start, counts = np.asarray(spin_blocks(base.initial_orbitals)), base.counts
    size, most = start.shape[1], max(counts)
    if bands is not None:
        bands = count(bands, "bands", min(most + 1, size), size)
    wanted = size if size <= _DENSE else bands or min(size, most + max(8, most // 2))
    needed = 8 * 50 * len(counts) * size * (bands or min(wanted, 2 * most + 8))
    require_memory(needed, "Smearing", "Lower bands, or use a smaller basis.")
    orbitals, levels = _lowest_levels(base, start, wanted)

    inversion = 0.0
    for own, filled in zip(levels, counts, strict=True):  # keep the guess's order of filling
        if 0 < filled < len(own):
            inversion = max(inversion, step := max(own[filled - 1] - own[filled], 0))
            own[filled:] += step
    if base.start_is_given and inversion > _EXCITED:
        warn(
            f"The start that you gave has an empty level {inversion:.2g} Ha below an occupied one. "
            "Smearing fills the levels by their energy, so it will collapse to another state."
        )
    warm = max(float(width), _WARM)
    potential = _chemical_potential(levels, counts, warm)
    if bands is None:
        reach = potential.max() + REACH[name] * width + _MARGIN
        bands = min(wanted, max(most + _FEWEST_EMPTY, int(np.sum(levels < reach, axis=1).max())))
    orbitals, levels = orbitals[..., :bands], levels[:, :bands]
    levels = np.minimum(levels - potential[:, None], -warm * np.log(_LEAST_WEIGHT))
    x = (levels - _chemical_potential(levels, counts, warm)[:, None]) / warm
    x = np.maximum(x, -30)
    f, holes = scipy.special.expit(-x)[:, None], scipy.special.expit(x)[:, None]
    u = np.concatenate([orbitals * np.sqrt(f), np.eye(bands) * np.sqrt(holes)], axis=1)
    u = u @ (1.5 * np.eye(bands) - 0.5 * u.mT @ u)

    fix_spin = bool(fix_spin) or len(counts) == 1
    is_basis = np.arange(size + bands) < size
    arrays: Any = (
        u if base.unrestricted else u[0],
        np.asarray(base.occupation),
        np.float64(width),
        np.array(counts, float),
        potential if fix_spin else np.full(2, potential.max()),
        is_basis,
        ~is_basis,
    )
    return Smeared(*jax.device_put(arrays), base=base, method=name, fixes_spin=fix_spin)  # type: ignore[misc]


def _chemical_potential(
    levels: Float[np.ndarray, "spin levels"], counts: list[int], width: float
) -> Float[np.ndarray, " spin"]:
    """Of each spin. One with no electrons, or no room, gets a value well beyond its levels."""
    low, high = levels.min(axis=1) - 25 * width, levels.max(axis=1) + 25 * width
    is_filled = np.arange(levels.shape[1]) < np.array(counts)[:, None]
    for _ in range(60):
        middle = (low + high) / 2
        x = (levels - middle[:, None]) / width
        excess = np.where(is_filled, -scipy.special.expit(x), scipy.special.expit(-x)).sum(axis=1)
        low, high = np.where(excess > 0, low, middle), np.where(excess > 0, middle, high)
    return middle


def _lowest_levels(
    base: KohnShamProblem, start: Blocks, wanted: int
) -> tuple[Blocks, Float[np.ndarray, "spin columns"]]:
    """The occupied orbitals made canonical, then the lowest empty ones of their Hamiltonian."""
    counts, size = base.counts, start.shape[1]
    is_dense = 2 * wanted > size
    random = np.random.default_rng(0)
    trial = random.normal(size=(len(counts), size, size if is_dense else 2 * wanted))
    for _ in range(0 if is_dense else 3):  # smooth noise is nearer to the low levels
        trial = np.asarray(_applied(base, trial)[1])
    for _ in range(1 if is_dense else _REFINEMENTS):
        spans = [np.hstack([u[:, :n], x]) for u, n, x in zip(start, counts, trial, strict=True)]
        span = np.stack([np.linalg.qr(x[:, : trial.shape[-1]])[0] for x in spans])
        images = np.asarray(_applied(base, span)[0])
        rotation, levels = np.zeros_like(span.mT @ span), np.zeros(span.shape[::2])
        for spin, (matrix, n) in enumerate(zip(span.mT @ images, counts, strict=True)):
            for part in (slice(n), slice(n, None)):
                levels[spin, part], rotation[spin, part, part] = np.linalg.eigh(matrix[part, part])
        orbitals, images = span @ rotation, images @ rotation
        if not is_dense:
            corrections = np.asarray(_applied(base, images - orbitals * levels[:, None])[1])
            candidates = [
                np.hstack([u[:, n:wanted], d[:, n:wanted], u[:, wanted:], u[:, :n]])
                for u, d, n in zip(orbitals, corrections, counts, strict=True)
            ]
            trial = np.stack([x[:, : 2 * wanted] for x in candidates])
    return orbitals[..., :wanted], levels[:, :wanted]


@jit
@full_precision
def _applied(base: KohnShamProblem, columns: Any) -> tuple[Array, Array]:
    """H(ρ) of the start on columns too faint to change ρ, and the preconditioner on them."""
    u, faint = base.initial_orbitals, 1e-5
    x = columns.reshape(*u.shape[:-1], -1)
    x = x / jnp.maximum(jnp.linalg.norm(x, axis=-2, keepdims=True), 1e-100)
    gradient = base.euclidean_gradient(jnp.concatenate([u, faint * x], axis=-1))[0]
    smoothed = base.precondition(0 * x, 0 * x.mT @ x, x)
    return spin_blocks(gradient[..., u.shape[-1] :] / faint), spin_blocks(smoothed)
