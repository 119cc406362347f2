"""Harmonic frequencies and infrared intensities, by central differences of forces and dipoles."""

from typing import Any, NamedTuple

import ase.data
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy import constants

from gfjax._support.compiling import is_tracing
from gfjax._support.errors import InputError
from gfjax._support.parameters import number
from gfjax._support.warn import warn
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.scheme import Flow
from gfjax.flow.solve import solve

_AMU = constants.atomic_mass
_BOHR, _HARTREE = (constants.value(name) for name in ("Bohr radius", "Hartree energy"))
_WAVENUMBER = np.sqrt(_HARTREE / _AMU) / _BOHR / (200 * np.pi * constants.c)  # cm⁻¹
_INTENSITY = constants.N_A * constants.e**2 / (12e3 * constants.epsilon_0 * constants.c**2 * _AMU)
_RELAXED = 2e-3  # Ha/bohr, or 0.1 eV/Å
_ON_AXIS = 0.02  # bohr; a bend of about a degree, which differences cannot tell from none
_NEAR_AXIS = 0.1  # of the molecule's length; any atom further out makes it bent


class Vibrations(NamedTuple):
    """Normal modes, in ascending order."""

    frequencies: Float[np.ndarray, " modes"]  # cm⁻¹; an imaginary one is given as negative
    intensities: Float[np.ndarray, " modes"]  # km/mol
    modes: Float[np.ndarray, "modes atoms 3"]  # Cartesian displacements, in amu^(-1/2)
    hessian: Float[np.ndarray, "atoms 3 atoms 3"]  # Ha/bohr²
    dipole_derivatives: Float[np.ndarray, "atoms 3 3"]  # e; the last axis is the dipole's


def vibrations(
    problem: KohnShamProblem,
    flow: Flow | None = None,
    tol: float = 1e-7,
    *,
    step: float = 0.005,
    masses: ArrayLike | None = None,
    project: bool = True,
) -> Vibrations:
    """The harmonic infrared spectrum, from six solves for each atom. Not for traced code.

    Args:
        problem: A Kohn-Sham problem at a relaxed geometry. Its initial orbitals choose the state.
        flow: As for `solve`.
        tol: As for `solve`. The Hessian's error is about `tol / step`.
        step: How far each atom moves each way, in bohr.
        masses: One for each atom, in amu. By default, the standard atomic weights.
        project: Whether to remove translations and rotations. Say False for a crystal, or for a
            molecule that a field or point charges hold.

    Returns:
        `frequencies` (cm⁻¹, negative if imaginary), `intensities` (km/mol) and `modes`, and in
        atomic units the `hessian` and the `dipole_derivatives`. Ghost atoms stay where they are.
        A molecule that would relax onto a line has 3N - 5 modes, even if it is slightly bent.
        If a solve does not converge, it warns and all are NaN.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> relaxed = problem.with_positions([[0, 0, 0], [0, 0, 1.346]])
        >>> print(gfjax.vibrations(relaxed).frequencies.round(-1))
        [5480.]
    """
    if not isinstance(problem, KohnShamProblem) or problem.is_stack or is_tracing(problem):
        raise InputError("vibrations takes one Kohn-Sham problem, outside jit, vmap and grad.")
    if problem.initial_orbitals.dtype != np.float64:
        raise InputError("Differences of forces need float64; drop float32.")
    step = float(number(step, "step", "a positive length in bohr", lambda x: x > 0))
    molecule = problem.molecule  # type: ignore[attr-defined]
    real = ~np.array(molecule.ghosts)
    weights = np.sqrt(np.repeat(_checked_masses(masses, molecule.symbols)[real], 3))
    forces, hessian, dipoles = _differences(problem, real, step, flow, tol)

    size, moving = 3 * len(real), np.repeat(real, 3)
    weighted = hessian[np.ix_(moving, moving)] / np.outer(weights, weights)
    basis = np.eye(len(weights))
    if project:
        slope = -forces[moving] / weights
        basis = _internal_motions(molecule.positions[real], weights, slope, weighted)
    values, vectors = np.full(basis.shape[1], np.nan), np.nan * basis.T @ basis
    if np.isfinite(weighted).all():
        values, vectors = np.linalg.eigh(basis.T @ weighted @ basis)
    modes = np.zeros((len(values), size))
    modes[:, moving] = (basis @ vectors).T / weights
    return Vibrations(
        frequencies=_WAVENUMBER * np.sign(values) * np.sqrt(np.abs(values)),
        intensities=_INTENSITY * np.sum((modes @ dipoles) ** 2, axis=1),
        modes=modes.reshape(len(values), len(real), 3),
        hessian=hessian.reshape(len(real), 3, len(real), 3),
        dipole_derivatives=dipoles.reshape(len(real), 3, 3),
    )


def _checked_masses(masses: Any, symbols: tuple[str, ...]) -> Float[np.ndarray, " atoms"]:
    if masses is None:
        return ase.data.atomic_masses[[ase.data.atomic_numbers[symbol] for symbol in symbols]]
    given = np.asarray(masses)
    is_numbers = given.shape == (len(symbols),) and given.dtype.kind in "fiu"
    if not (is_numbers and np.isfinite(given).all() and (given > 0).all()):
        raise InputError(f"The masses are not {len(symbols)} positive numbers; give them in amu.")
    return given


def _differences(
    problem: Any, real: np.ndarray, step: float, flow: Flow | None, tol: float
) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"], Float[np.ndarray, "size 3"]]:
    """The forces, the Hessian and the dipole's derivatives. Atoms that are not `real` stay put."""
    positions, moving = np.asarray(problem.positions), np.repeat(real, 3)
    if len(positions) != len(real):
        raise InputError("The basis has centres that are not atoms; make them ghost atoms.")
    size = len(moving)
    failed = np.full(size, np.nan), np.full((size, size), np.nan), np.full((size, 3), np.nan)
    problem = problem.with_positions(positions)  # in the shapes of all the geometries that follow
    centre = solve(problem, flow, tol)
    if not centre.converged:
        return failed
    forces = np.ravel(problem.forces(centre.orbitals))
    if (largest := np.abs(forces[moving]).max()) > _RELAXED:
        message = (
            f"The geometry is not relaxed (a force of {largest:.1e} Ha/bohr), so its frequencies "
            "mean little; relax it first."
        )
        warn(message)
    hessian, dipoles = map(np.zeros_like, failed[1:])
    for index in np.flatnonzero(moving):
        for shift in (step, -step):
            shifted = positions.copy()
            shifted.flat[index] += shift
            moved = problem.with_positions(shifted).with_initial_orbitals(centre.orbitals)
            solution = solve(moved, flow, tol)
            if not solution.converged:
                return failed
            hessian[index] -= moving * np.ravel(moved.forces(solution.orbitals)) / (2 * shift)
            dipoles[index] += np.asarray(moved.dipole(solution.orbitals)) / (2 * shift)
    return forces, (hessian + hessian.T) / 2, dipoles


def _internal_motions(
    positions: Float[np.ndarray, "atoms 3"],
    weights: Float[np.ndarray, " size"],
    slope: Float[np.ndarray, " size"],
    hessian: Float[np.ndarray, "size size"],
) -> Float[np.ndarray, "size modes"]:
    """An orthonormal basis of the motions that are not rigid. All is mass-weighted but positions.

    Turning a slightly bent line about its axis is not a rotation but its second bend.
    """
    if len(positions) == 1:
        return np.zeros((3, 0))
    masses = weights[::3] ** 2
    arms = positions - np.average(positions, axis=0, weights=masses)
    *across, axis = np.linalg.eigh(arms.T * masses @ arms)[1].T
    rotations = [np.cross(direction, arms).ravel() for direction in across]
    rigid = np.vstack([np.tile(np.eye(3), len(arms)), rotations]) * weights
    if_linear = _complement(rigid)
    offsets = arms - np.outer(arms @ axis, axis)
    furthest = np.linalg.norm(offsets, axis=1).max()
    if furthest < _ON_AXIS:
        return if_linear
    bend, turn = offsets.ravel() * weights, np.cross(axis, arms).ravel() * weights
    if_bent = _complement(np.vstack([rigid, turn]))
    if furthest > _NEAR_AXIS * np.ptp(arms @ axis) or not np.isfinite(hessian).all():
        return if_bent
    # Two measures, each 1 if the stationary point is on the line and 0 if it is here: how much
    # of the bend a Newton step undoes, and the turn's curvature over that of the bend.
    response = if_bent @ np.linalg.lstsq(if_bent.T @ hessian @ if_bent, bend @ if_bent)[0]
    undone = slope @ response / (bend @ bend)
    stiffness = (turn @ hessian @ turn) * (bend @ response) / (bend @ bend) ** 2
    is_linear = undone + stiffness > 1
    if max(abs(undone - is_linear), abs(stiffness - is_linear)) > 1 / 3:
        warn(
            "The molecule is too far from relaxed to tell whether it is linear, and is taken as "
            f"{'linear' if is_linear else 'bent'}; relax it further, or put its atoms on a line."
        )
    return if_linear if is_linear else if_bent


def _complement(motions: Float[np.ndarray, "motions size"]) -> Float[np.ndarray, "size rest"]:
    return np.linalg.qr(motions.T, mode="complete")[0][:, len(motions) :]
