"""Quantum ESPRESSO's pw.x on the discretisation of a gfjax plane-wave problem.

    problem = gfjax.plane_wave_problem("benzene", ecut=20)
    result = run(problem.molecule, ecut=20, fft_shape=problem.basis.grid)

`pseudo` is "tm", a table {element: path of a UPF file}, or None for GTH-Padé. `isolated` turns on
the Martyna-Tuckerman correction, which stands for a fine and large real-space grid.

Debian's pw.x 6.7 has no libxc, and its PZ is the 1981 form, not the modified one. The two differ
only where r_s < 1. So for "lda,pz_mod", pw.x runs with PZ, and libxc supplies the difference of the
two energies on pw.x's own density. The energy is stationary, so the error is of second order.
"""

import dataclasses
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers
from scipy.io import FortranFile

from gfjax._support.errors import InputError
from gfjax._support.text import read_text
from gfjax.dft.pseudo.choice import SHIPPED
from gfjax.dft.pseudo.gth import load_pseudopotential
from gfjax.geometry.molecule import Molecule

FUNCTIONALS = {"lda,vwn": "sla+vwn", "lda,pz": "sla+pz", "lda,pz_mod": "sla+pz", "pbe": "pbe"}
TABLE = "gth-pade"
# Open MPI's settings, which hold for a lone process too
LOOPBACK = {
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_ess_singleton_isolated": "1",
}


@dataclasses.dataclass(frozen=True)
class Result:
    energy: float  # Ha, with `correction` included
    correction: float  # Ha, from PZ to modified PZ; otherwise zero
    ewald: float  # Ha, the ions' part of `energy`
    seconds: float  # wall time of the whole process
    iterations: int
    version: str


def is_installed() -> bool:
    return bool(shutil.which("pw.x") and shutil.which("mpirun"))


def gth_file(symbol: str) -> str:
    """PySCF's GTH-Padé entry in ABINIT's format 10, which pw.x reads."""
    potential = load_pseudopotential(TABLE, symbol)
    channels = {channel.ell: channel for channel in potential.channels}
    lmax = max(channels, default=0)  # pw.x wants an s line even where there is no projector
    lines = [
        f"GTH pseudopotential for {symbol}",
        f"{atomic_numbers[symbol]} {potential.charge} 0",
        f"10 1 {lmax} {lmax + 2} 2001 0",
        _row(potential.radius, len(potential.coefficients), *potential.coefficients),
        str(lmax + 1),
    ]
    for ell in range(lmax + 1):
        if ell not in channels:
            lines.append("0.2 0")
            continue
        upper = [row[i:] for i, row in enumerate(channels[ell].coupling)]
        lines.append(_row(channels[ell].radius, len(upper), *upper[0]))
        lines += [_row(*row) for row in upper[1:]]
        if ell > 0:
            lines += [_row(*np.zeros_like(row)) for row in upper]  # no spin-orbit coupling
    return "\n".join(lines) + "\n"


def potential_file(symbol: str, pseudo) -> tuple[str, str]:
    """The name and the text of the file that pw.x reads."""
    if pseudo is None:
        return f"{symbol}.gth", gth_file(symbol)
    path = SHIPPED / f"{symbol}.pz-tm.UPF" if pseudo == "tm" else pseudo[symbol]
    return f"{symbol}.UPF", read_text(path)


def in_box(molecule: Molecule, vacuum: float) -> Molecule:
    """The molecule centred in a box, with `vacuum` bohr from the outermost atoms to each face."""
    positions = molecule.positions - molecule.positions.min(axis=0) + vacuum
    cell = np.diag(positions.max(axis=0) + vacuum)
    return dataclasses.replace(molecule, positions=positions, cell=cell)


def input_file(molecule: Molecule, ecut, xc, fft_shape, threshold, files, isolated) -> str:
    """A Γ-point SCF input. `ecut` and `threshold` are in Ha; pw.x takes Ry."""
    elements = sorted(set(molecule.symbols))
    system = [
        f"ibrav=0, nat={len(molecule.symbols)}, ntyp={len(elements)}, nosym=.true.",
        f"ecutwfc={2 * ecut}, input_dft='{FUNCTIONALS[xc]}', tot_charge={molecule.charge or 0}",
    ]
    if fft_shape is not None:
        system += [f"nr{k}={n}, nr{k}s={n}" for k, n in enumerate(fft_shape, 1)]
    if isolated:
        system.append("assume_isolated='mt'")
    if molecule.spin:
        system.append(f"nspin=2, tot_magnetization={molecule.spin}")
    disk = "low" if xc == "lda,pz_mod" else "none"
    atoms = zip(molecule.symbols, molecule.positions, strict=True)
    lines = [
        *("&control", f"pseudo_dir='.', outdir='.', disk_io='{disk}'", "/"),
        *("&system", *system, "/"),
        *("&electrons", f"conv_thr={2 * threshold}", "/"),
        *("ATOMIC_SPECIES", *(f"{element} 1 {files[element]}" for element in elements)),
        "K_POINTS gamma",
        *("CELL_PARAMETERS bohr", *(_row(*vector) for vector in molecule.cell)),
        *("ATOMIC_POSITIONS bohr", *(_row(symbol, *position) for symbol, position in atoms)),
    ]
    return "\n".join(lines) + "\n"


def run(
    molecule: Molecule,
    ecut,
    xc="lda,vwn",
    fft_shape=None,
    *,
    threshold=5e-11,
    ranks=1,
    pseudo=None,
    isolated=False,
):
    """Converge pw.x until its estimate of the energy error is below `threshold` Ha."""
    if xc not in FUNCTIONALS:
        raise InputError(f"xc is {xc!r}; choose one of {', '.join(map(repr, FUNCTIONALS))}.")
    if molecule.cell is None:
        raise InputError("The molecule has no cell; pass the `molecule` of a plane-wave problem.")
    if not is_installed():
        raise InputError("pw.x or mpirun is not on the PATH; install Debian's quantum-espresso.")
    as_root = ["--allow-run-as-root"] if os.geteuid() == 0 else []
    launcher = ["mpirun", *as_root, "-np", str(ranks)] if ranks > 1 else []
    command = [*launcher, "pw.x", "-in", "scf.in"]
    environment = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as name:
        directory, files = Path(name), {}
        for element in set(molecule.symbols):
            files[element], text = potential_file(element, pseudo)
            (directory / files[element]).write_text(text)
        text = input_file(molecule, ecut, xc, fft_shape, threshold, files, isolated)
        (directory / "scf.in").write_text(text)
        start = time.perf_counter()
        done = subprocess.run(
            command,
            cwd=directory,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        seconds, output = time.perf_counter() - start, done.stdout
        converged = re.search(r"convergence has been achieved in\s+(\d+)", output)
        if done.returncode or not converged:
            raise RuntimeError(f"pw.x did not converge:\n{output[-1500:]}\n{done.stderr[-500:]}")
        correction = 0.0
        if xc == "lda,pz_mod":
            grid = re.search(r"FFT dimensions: \(\s*(\d+),\s*(\d+),\s*(\d+)\)", output).groups()
            density = _read_density(directory / "pwscf.save/charge-density.dat", grid)
            correction = _pz_mod_minus_pz(density, abs(np.linalg.det(molecule.cell)))
    energy = float(re.search(r"!\s+total energy\s+=\s+(\S+) Ry", output)[1]) / 2
    ewald = float(re.search(r"ewald contribution\s+=\s+(\S+) Ry", output)[1]) / 2
    version = re.search(r"Program PWSCF v\.(\S+)", output)[1]
    return Result(energy + correction, correction, ewald, seconds, int(converged[1]), version)


def _read_density(path: Path, grid) -> np.ndarray:
    """The total density on the grid, and the magnetisation if there is one."""
    with FortranFile(path) as file:
        _, _, spins = file.read_ints(np.int32)
        file.read_reals()  # the reciprocal lattice
        miller = file.read_ints(np.int32).reshape(-1, 3).T
        coefficients = np.stack([file.read_record(np.complex128) for _ in range(spins)])
    spectrum = np.zeros((spins, *map(int, grid)), complex)
    spectrum[:, *miller] = coefficients
    spectrum[:, *-miller] = coefficients.conj()  # a Γ-point run stores half of the sphere
    return np.fft.ifftn(spectrum, axes=(1, 2, 3), norm="forward").real.reshape(spins, -1)


def _pz_mod_minus_pz(density: np.ndarray, volume: float) -> float:
    from pyscf.dft.libxc import eval_xc

    total, spin = density[0], len(density) - 1
    rho = ((total + density[1]) / 2, (total - density[1]) / 2) if spin else total
    modified, original = (eval_xc(name, rho, spin, deriv=0)[0] for name in (",pz_mod", ",pz"))
    return float(volume * np.mean(total * (modified - original)))


def _row(*values) -> str:
    return " ".join(map(str, values))
