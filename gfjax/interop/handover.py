"""`to_pyscf`: a solution as the mean-field object that PySCF's other methods start from."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from gfjax._support.errors import ConvergenceWarning, InputError
from gfjax._support.trees import is_traced
from gfjax.dft.gaussian.build import blank_copy
from gfjax.dft.gaussian.method import hand_back
from gfjax.dft.gaussian.one_electron import core_hamiltonian
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.solution import Solution

Matrix = Float[np.ndarray, "rows columns"]


def to_pyscf(problem: GaussianProblem, solution: Solution) -> Any:
    """A new RHF, UHF, RKS or UKS object that holds the solution, in canonical orbitals.

    The occupied orbitals come first, even if an empty one lies lower. The object is `converged`
    only if the solution is.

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
    occupied = occupied_blocks(solution)
    counts = [u.shape[1] for u in occupied]
    c = np.stack([_completed(u, x, overlap) for u in occupied])
    filling = float(problem.occupation) * (np.arange(x.shape[1]) < np.array(counts)[:, None])
    spins = slice(None) if problem.unrestricted else 0

    density, core = mf.make_rdm1(c[spins], filling[spins]), core_hamiltonian(mf)
    potential = mf.get_veff(mf.mol, density)
    energy = float(mf.energy_tot(density, core, potential))
    fock = c.mT @ np.asarray(mf.get_fock(core, overlap, potential, density)) @ c
    residuals = [np.linalg.norm(f[n:, :n]) for f, n in zip(fock, counts, strict=True)]
    check_match(solution, energy, float(np.linalg.norm(residuals)))

    levels = np.empty_like(filling)
    for spin, n in enumerate(counts):
        for part in (slice(n), slice(n, None)):  # apart, so that the density cannot change
            levels[spin, part], rotation = np.linalg.eigh(fock[spin, part, part])
            c[spin, :, part] = c[spin, :, part] @ rotation
    mf.mo_coeff, mf.mo_energy, mf.mo_occ = c[spins], levels[spins], filling[spins]
    mf.e_tot, mf.converged = energy, bool(solution.converged)
    return mf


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


def check_match(solution: Solution, energy: float, gradient_norm: float) -> None:
    """Refuse a solution unless the problem gives its orbitals the same energy and gradient."""
    rounding = 200 * float(np.finfo(solution.energy.dtype).eps) * max(abs(energy), 1)
    if not abs(energy - float(solution.energy)) < 1e-7 + rounding:
        raise _foreign(f"its energy is {solution.energy:.8f} Ha, but here it has {energy:.8f} Ha")
    if not abs(gradient_norm - float(solution.gradient_norm)) < 1e-5 + rounding:
        raise _foreign(f"its gradient norm here is {gradient_norm:.1e}")


def warn_if_unconverged(solution: Solution) -> None:
    if not solution.converged:
        message = f"The solution did not converge ({solution.status}), and is handed over as such."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _foreign(evidence: str) -> InputError:
    return InputError(
        f"The solution is not of this problem ({evidence}); give the problem that was solved."
    )


def _completed(u: Matrix, x: Matrix, overlap: Matrix) -> Matrix:
    """Coefficients of the whole basis, orthonormal even if X is float32. The first span U."""
    c = x @ np.linalg.qr(u, mode="complete").Q
    lower = np.linalg.cholesky(c.T @ overlap @ c)
    return scipy.linalg.solve_triangular(lower, c.T, lower=True).T
