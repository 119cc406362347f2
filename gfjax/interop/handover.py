"""`to_pyscf`: a solution as the mean-field object that PySCF's other methods start from."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float
from pyscf import lib, scf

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
from gfjax.dft.gaussian.set_aside import set_aside
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.solution import Solution
from gfjax.interop.differences import warn_of_smeared_dispersion
from gfjax.interop.open_shell import as_adapted, as_restricted, without_shortcut
from gfjax.interop.symmetry import State, block_eigh, labelled, symmetric_state

Matrix = Float[np.ndarray, "rows columns"]


def to_pyscf(problem: KohnShamProblem, solution: Solution) -> Any:
    """A new PySCF mean-field object that holds the solution, in canonical orbitals.

    The occupied orbitals come first, even if an empty one lies lower. The object is `converged`
    only if the solution is. With smearing, its `e_free` is the solution's energy.
    If the Mole had symmetry, the orbitals are adapted to it and labelled, or a warning says that
    the state has broken it. The state is written to the `chkfile` of the object that was mirrored.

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
    kept = set_aside(problem.origin.mean_field)  # type: ignore[attr-defined]
    mf = mean_field(problem, solution, kept.symmetry)
    _write_checkpoint(mf, kept.chkfile)
    if isinstance(problem, Smeared):
        warn_of_smeared_dispersion(mf.scf_summary.get("dispersion", 0.0))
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


def mean_field(problem: Any, solution: Solution, symmetry: bool | str = False) -> Any:
    """The object of a checked pair with no obstacle. It has no `chkfile`."""
    mf = blank_copy(problem.origin.mean_field)
    del mf._set_aside
    _restore(mf, problem.origin.held)
    hand_back(mf, problem.functional)
    mf = as_restricted(mf) if isinstance(problem, RestrictedOpenShell) else without_shortcut(mf)
    state, is_whole = _natural_orbitals(problem, solution, mf), not isinstance(problem, Smeared)
    fock = _evaluate(mf, state)
    smearing = 0.0 if is_whole else float(solution.energy_terms.get("entropy", np.nan))
    check_match(
        solution, mf.e_tot + smearing, _gradient_norm(mf, state, fock) if is_whole else None
    )

    if symmetry and (found := symmetric_state(mf, symmetry, state, solution, is_whole)):
        state, fock = found, _evaluate(mf, found)
    _set_canonical(mf, state, fock, is_whole)
    if mf.mol.symmetry:
        mf = as_adapted(mf)
    if not is_whole:
        width = float(problem.width)
        mf = scf.addons.smearing(mf, width, problem.method, fix_spin=problem.fixes_spin)
        mf.set(
            entropy=-smearing / width, e_free=mf.e_tot + smearing, e_zero=mf.e_tot + smearing / 2
        )
    return mf.set(converged=bool(solution.converged))


def _natural_orbitals(problem: Any, solution: Solution, mf: Any) -> State:
    x, overlap = np.asarray(problem.orthonormalizer, float), mf.get_ovlp()
    blocks, size = occupied_blocks(solution), x.shape[1]
    if isinstance(problem, Smeared):
        natural, carried = problem.natural_orbitals(solution.orbitals)
        blocks = list(natural)
        filling = float(problem.occupation) * np.pad(carried, ((0, 0), (0, size - len(carried.T))))
    elif isinstance(problem, RestrictedOpenShell):
        filling = np.sum(np.arange(size) < np.array(mf.nelec)[:, None], axis=0, dtype=float)[None]
    else:
        counts = np.array([[u.shape[1]] for u in blocks])
        filling = float(problem.occupation) * (np.arange(size) < counts)
    return State.unlabelled(np.stack([_completed(u, x, overlap) for u in blocks]), filling)


def _evaluate(mf: Any, state: State) -> Any:
    """Set the energy of these orbitals, and return their Fock matrix."""
    spins = slice(None) if len(state.c) == 2 else 0
    density, core = mf.make_rdm1(state.c[spins], state.filling[spins]), core_hamiltonian(mf)
    potential = mf.get_veff(mf.mol, density)
    mf.e_tot = float(mf.energy_tot(density, core, potential))
    return mf.get_fock(core, mf.get_ovlp(), potential, density)


def _gradient_norm(mf: Any, state: State, fock: Any) -> float:
    c = state.c
    if isinstance(mf, scf.rohf.ROHF):
        (closed, held), spins = sorted(mf.nelec), slice(None, None, -1 if mf.mol.spin < 0 else 1)
        major, minor = (c.mT @ np.stack([fock.focka, fock.fockb]) @ c)[spins]
        # The blocks of the Stiefel gradient; the last stands in it twice.
        blocks = [(major + minor)[held:, :closed] / 2, major[held:, closed:held] / 2]
        blocks += [minor[closed:held, :closed] / 4] * 2
    else:
        pairs = zip(c.mT @ np.asarray(fock) @ c, np.count_nonzero(state.filling, 1), strict=True)
        blocks = [f[n:, :n] for f, n in pairs]
    return float(np.linalg.norm(list(map(np.linalg.norm, blocks))))


def _set_canonical(mf: Any, state: State, fock: Any, is_whole: bool) -> None:
    c, filling, irreps, partners, is_axial = state
    matrix = c.mT @ np.asarray(fock) @ c
    if is_axial:  # PySCF's CI needs partners with the same coefficients, signs included
        matrix = (matrix + matrix[:, partners][:, :, partners]) / 2
    # Whole occupations are kept apart, so that the density cannot change. At the minimum of a
    # smeared energy, the Fock matrix commutes with the density: its states are natural orbitals.
    shells = filling if is_whole else np.zeros_like(filling)
    levels, rotation = block_eigh(matrix, 3 * irreps + shells)
    if not is_whole:
        filling = np.einsum("sij,si->sj", rotation**2, filling)
    orders = np.lexsort((levels.round(9), -shells))
    blocks = [block[:, order] for block, order in zip(c @ rotation, orders, strict=True)]
    levels, filling = (np.take_along_axis(x, orders, 1) for x in (levels, filling))
    if mf.mol.symmetry:
        blocks = [labelled(mf.mol, *pair, state) for pair in zip(blocks, orders, strict=True)]
    if len(blocks) == 2:
        both = tuple(blocks) if mf.mol.groupname != "C1" else np.stack(blocks)  # as in PySCF
        mf.set(mo_coeff=both, mo_energy=levels, mo_occ=filling)
        return
    mf.set(mo_coeff=blocks[0], mo_energy=levels[0], mo_occ=filling[0])
    if isinstance(mf, scf.rohf.ROHF):
        up, down = (
            np.einsum("mi,mi->i", *(blocks[0], f @ blocks[0])) for f in (fock.focka, fock.fockb)
        )
        mf.mo_energy = lib.tag_array(levels[0], mo_ea=up, mo_eb=down)


def _write_checkpoint(mf: Any, chkfile: str | bool) -> None:
    """A temporary file goes when its object does, so the new object gets one of its own."""
    if not chkfile:
        return
    # PySCF would warn of a user's functions, which it cannot store.
    mol = mf.mol.copy(deep=False)
    mol.__dict__ = {key: value for key, value in vars(mol).items() if not callable(value)}
    try:
        if chkfile is True:
            mf._chkfile = lib.NamedTemporaryFile(dir=lib.param.TMPDIR)
        mf.chkfile = mf._chkfile.name if chkfile is True else chkfile
        scf.chkfile.dump_scf(mol, mf.chkfile, mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    except (OSError, TypeError) as error:  # the second from a Mole that JSON cannot hold
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else " ".join(str(error).split())
        warn(
            f"The state could not be written to the chkfile '{mf.chkfile or lib.param.TMPDIR}' "
            f"({cause}). The object is whole; store it with dump_chk once that is mended."
        )


def _restore(mf: Any, held: dict[str, Any]) -> None:
    """Give `mf` the integrals that the problem was built from, where its settings do not."""
    if "_eri" in held:
        mf._eri = held["_eri"].copy()
    if "_cderi" in held:
        mf.with_df._cderi = held["_cderi"].copy()
    if "get_hcore" in held and not _gives(lambda: core_hamiltonian(mf), held["get_hcore"]):
        mf.get_hcore = lambda *_: held["get_hcore"].copy()
    if "energy_nuc" in held and not _gives(mf.energy_nuc, held["energy_nuc"]):
        mf.energy_nuc = lambda *_: held["energy_nuc"]


def _gives(method: Callable[[], Any], value: Any) -> bool:
    try:
        return np.allclose(method(), value, 0, 1e-12)
    except TypeError:  # from super() in a user's class whose symmetry-adapted base was replaced
        return False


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
