"""`to_pyscf`: a solution as the mean-field object that PySCF's other methods start from."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float
from pyscf import scf

from gfjax._support.errors import ConvergenceWarning, InputError
from gfjax._support.trees import is_traced
from gfjax._support.warn import warn
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.filling.open_shell import RestrictedOpenShell
from gfjax.dft.filling.smearing import Smeared
from gfjax.dft.gaussian.build import blank_copy
from gfjax.dft.gaussian.method import hand_back
from gfjax.dft.gaussian.one_electron import core_hamiltonian
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.solution import Solution
from gfjax.interop.open_shell import as_restricted

Matrix = Float[np.ndarray, "rows columns"]


def to_pyscf(problem: KohnShamProblem, solution: Solution) -> Any:
    """A new PySCF mean-field object that holds the solution, in canonical orbitals.

    The occupied orbitals come first, even if an empty one lies lower. The object is `converged`
    only if the solution is. With smearing, its `e_free` is the solution's energy.

    Args:
        problem: A Gaussian problem.
        solution: Its solution. PySCF evaluates it again, and refuses that of another problem.

    Returns:
        The mean-field object, ready for MP2, population analysis or nuclear gradients.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> mf = gfjax.to_pyscf(problem, gfjax.solve(problem))
        >>> mf.converged, mf.mo_occ.tolist()
        (True, [2.0, 0.0])
    """
    if isinstance(problem, KohnShamProblem) and (reason := obstacle(problem)):
        raise InputError(reason)
    check_pair(problem, solution)
    mf = mean_field(problem, solution)
    warn_if_unconverged(solution)
    return mf


def obstacle(problem: KohnShamProblem) -> str | None:
    """Why PySCF cannot take this problem over, if it cannot."""
    problem = problem.base if isinstance(problem, FilledProblem) else problem
    if not isinstance(problem, GaussianProblem):
        return "PySCF takes only Gaussian problems; plane waves have problem.forces and write_cube."
    if problem.functional.custom is not None:
        return "PySCF cannot evaluate a functional written in JAX; solve with a named functional."
    if problem.field is not None:
        return "PySCF's gradients would leave the applied field out; solve without the field."
    return None


def mean_field(problem: Any, solution: Solution) -> Any:
    """`to_pyscf` for a checked pair with no obstacle."""
    mf = blank_copy(problem.origin.mean_field)
    _restore(mf, problem.origin.held)
    hand_back(mf, problem.functional)
    x, overlap = np.asarray(problem.orthonormalizer, float), mf.get_ovlp()
    if isinstance(problem, Smeared):
        mf = _with_ensemble(mf, problem, solution, x, overlap)
    elif isinstance(problem, RestrictedOpenShell):
        mf = _with_open_shell(as_restricted(mf), solution, x, overlap)
    else:
        mf = _with_determinant(mf, problem, solution, x, overlap)
    return mf.set(converged=bool(solution.converged))


def _evaluate(mf: Any, c: np.ndarray, filling: np.ndarray, overlap: Matrix) -> Any:
    """Set the energy of these orbitals, and return their Fock matrix."""
    density, core = mf.make_rdm1(c, filling), core_hamiltonian(mf)
    potential = mf.get_veff(mf.mol, density)
    mf.e_tot = float(mf.energy_tot(density, core, potential))
    return mf.get_fock(core, overlap, potential, density)


def _with_determinant(mf: Any, problem: Any, solution: Solution, x: Matrix, overlap: Matrix) -> Any:
    occupied = occupied_blocks(solution)
    counts = [u.shape[1] for u in occupied]
    c = np.stack([_completed(u, x, overlap) for u in occupied])
    filling = float(problem.occupation) * (np.arange(x.shape[1]) < np.array(counts)[:, None])
    spins = slice(None) if problem.unrestricted else 0
    fock = c.mT @ np.asarray(_evaluate(mf, c[spins], filling[spins], overlap)) @ c
    residuals = [np.linalg.norm(f[n:, :n]) for f, n in zip(fock, counts, strict=True)]
    check_match(solution, mf.e_tot, float(np.linalg.norm(residuals)))

    levels = np.empty_like(filling)
    for spin, n in enumerate(counts):
        for part in (slice(n), slice(n, None)):  # apart, so that the density cannot change
            levels[spin, part], rotation = np.linalg.eigh(fock[spin, part, part])
            c[spin, :, part] = c[spin, :, part] @ rotation
    return mf.set(mo_coeff=c[spins], mo_energy=levels[spins], mo_occ=filling[spins])


def _with_open_shell(mf: Any, solution: Solution, x: Matrix, overlap: Matrix) -> Any:
    c, (closed, held) = _completed(occupied_blocks(solution)[0], x, overlap), sorted(mf.nelec)
    filling = np.sum(np.arange(x.shape[1]) < np.array([[closed], [held]]), axis=0, dtype=float)
    fock = _evaluate(mf, c, filling, overlap)
    major, minor = (c.T @ f @ c for f in (fock.focka, fock.fockb)[:: -1 if mf.mol.spin < 0 else 1])
    # The blocks of the Stiefel gradient; the last stands in it twice.
    blocks = [(major + minor)[held:, :closed] / 2, major[held:, closed:held] / 2]
    blocks += [minor[closed:held, :closed] / 4] * 2
    check_match(solution, mf.e_tot, float(np.linalg.norm(list(map(np.linalg.norm, blocks)))))
    levels, c = mf.canonicalize(c, filling, fock)
    return mf.set(mo_coeff=c, mo_energy=levels, mo_occ=filling)


def _with_ensemble(mf: Any, problem: Any, solution: Solution, x: Matrix, overlap: Matrix) -> Any:
    natural, carried = problem.natural_orbitals(solution.orbitals)
    c = np.stack([_completed(u, x, overlap) for u in natural])
    filling = float(problem.occupation) * np.pad(carried, ((0, 0), (0, len(x.T) - len(carried.T))))
    spins = slice(None) if problem.unrestricted else 0
    fock = c.mT @ np.asarray(_evaluate(mf, c[spins], filling[spins], overlap)) @ c
    smearing, width = float(solution.energy_terms.get("entropy", np.nan)), float(problem.width)
    check_match(solution, mf.e_tot + smearing, None)

    # At the minimum the Fock matrix commutes with the density, so its states are natural orbitals.
    levels, rotation = np.linalg.eigh(fock)
    c, filling = c @ rotation, np.einsum("sij,si->sj", rotation**2, filling)
    mf = scf.addons.smearing(mf, width, problem.method, fix_spin=problem.fixes_spin)
    mf.set(entropy=-smearing / width, e_free=mf.e_tot + smearing, e_zero=mf.e_tot + smearing / 2)
    return mf.set(mo_coeff=c[spins], mo_energy=levels[spins], mo_occ=filling[spins])


def _restore(mf: Any, held: dict[str, Any]) -> None:
    """Give `mf` the integrals that the problem was built from, where its settings do not."""
    if "_eri" in held:
        mf._eri = held["_eri"].copy()
    if "_cderi" in held:
        mf.with_df._cderi = held["_cderi"].copy()
    if "get_hcore" in held and not np.allclose(core_hamiltonian(mf), held["get_hcore"], 0, 1e-12):
        mf.get_hcore = lambda *_: held["get_hcore"].copy()
    if "energy_nuc" in held and mf.energy_nuc() != held["energy_nuc"]:
        mf.energy_nuc = lambda *_: held["energy_nuc"]


def occupied_blocks(solution: Solution) -> list[Matrix]:
    """The orbitals of each spin block, without padding."""
    u = np.asarray(solution.orbitals, float)
    return [block[:, block.any(axis=0)] for block in (u if u.ndim == 3 else u[None])]


def check_pair(problem: Any, solution: Any) -> None:
    """Refuse all but one concrete Kohn-Sham problem and a solution of its shape."""
    if not isinstance(problem, KohnShamProblem) or not isinstance(solution, Solution):
        raise InputError(
            f"Got a {type(problem).__name__} and a {type(solution).__name__}; give a Gaussian or "
            "plane-wave problem, then its Solution."
        )
    if is_traced((problem, solution)):
        raise InputError("The solution is traced by JAX; hand it over outside jit, vmap and grad.")
    if problem.occupation.ndim or solution.energy.ndim:
        raise InputError("This is a batch; give one problem and its solution, as from solve_many.")
    u, start = np.asarray(solution.orbitals), np.asarray(problem.initial_orbitals)
    if u.shape != start.shape or (u.any(axis=-2) != start.any(axis=-2)).any():
        raise _foreign("its orbitals differ in number or size")
    if not np.isfinite(u).all() or not np.isfinite(np.asarray(solution.energy)):
        raise InputError(f"The solution is not finite ({solution.status}); solve again.")


def check_match(solution: Solution, energy: float, gradient_norm: float | None) -> None:
    """Refuse a solution unless the problem gives its orbitals the same energy and gradient."""
    rounding = 200 * float(np.finfo(solution.energy.dtype).eps) * max(abs(energy), 1)
    if not abs(energy - float(solution.energy)) < 1e-7 + rounding:
        raise _foreign(f"its energy is {solution.energy:.8f} Ha, but here it has {energy:.8f} Ha")
    if (
        gradient_norm is not None
        and not abs(gradient_norm - float(solution.gradient_norm)) < 1e-5 + rounding
    ):
        raise _foreign(f"its gradient norm here is {gradient_norm:.1e}")


def warn_if_unconverged(solution: Solution) -> None:
    if not solution.converged:
        message = f"The solution did not converge ({solution.status}), and is handed over as such."
        warn(message, ConvergenceWarning)


def _foreign(evidence: str) -> InputError:
    return InputError(
        f"The solution is not of this problem ({evidence}); give the problem that was solved."
    )


def _completed(u: Matrix, x: Matrix, overlap: Matrix) -> Matrix:
    """Coefficients of the whole basis, orthonormal even if X is float32. The first span U."""
    c = x @ np.linalg.qr(u, mode="complete").Q
    lower = np.linalg.cholesky(c.T @ overlap @ c)
    return scipy.linalg.solve_triangular(lower, c.T, lower=True).T
