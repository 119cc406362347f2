"""What the benchmarks against PySCF share: equal settings, fresh processes and result files."""

import importlib.metadata
import json
import os
import subprocess
import sys
import time
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
TOLERANCE = 1e-6  # on gfjax's gradient norm
# PySCF is fastest when NumPy's BLAS threads do not compete with its own.
BEST_THREADS = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": str(os.cpu_count())}


def mean_field(atoms, xc, spin=0, charge=0, basis="def2-svp", fit=True, unrestricted=False):
    """PySCF at gfjax's settings, stopping on the gradient alone, and counting its Fock builds."""
    from pyscf import dft, gto, scf

    mol = gto.M(atom=atoms, basis=basis, spin=spin, charge=charge, verbose=0, max_memory=16000)
    unrestricted = unrestricted or spin != 0
    if xc == "hf":
        mf = (scf.UHF if unrestricted else scf.RHF)(mol)
    else:
        mf = (dft.UKS if unrestricted else dft.RKS)(mol, xc=xc)
    mf = mf.density_fit() if fit else mf
    # PySCF's restricted gradient is twice ours. Its extra check cycle and checkpoint file are off.
    tolerance = TOLERANCE * (1 if unrestricted else 2)
    return mf.set(conv_tol=1.0, conv_tol_grad=tolerance, conv_check=False, chkfile=None)


def geometry(name):
    """Atoms in ångström, and the spin. "waterN" is N molecules on a cubic lattice of 3 Å."""
    import numpy as np

    from gfjax.geometry import load_molecule
    from gfjax.geometry.molecule import BOHR

    if not name.startswith("water"):
        molecule = load_molecule(name)
        positions = (molecule.positions * BOHR).tolist()
        return list(zip(molecule.symbols, positions, strict=True)), molecule.spin
    water, random = load_molecule("H2O"), np.random.default_rng(0)
    sites = sorted(np.ndindex(4, 4, 4), key=lambda site: np.linalg.norm(np.array(site) - 1.2))
    atoms = []
    for site in sites[: int(name.removeprefix("water"))]:
        turned = water.positions * BOHR @ np.linalg.qr(random.normal(size=(3, 3)))[0]
        atoms += zip(water.symbols, (turned + 3.0 * np.array(site)).tolist(), strict=True)
    return atoms, 0


def run_process(arguments, environment=None, inherit=True):
    """The JSON that a fresh Python prints, with that process's wall time and peak memory."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=(os.environ if inherit else {}) | (environment or {}),
        stdout=subprocess.PIPE,
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments[:3]} failed with status {status}")
    seconds, peak = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
    output = output[output.index(b"{") :]  # after what a library such as Gloo has printed
    return json.loads(output) | {"process_seconds": seconds, "peak_gb": peak}


def load(name):
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def save(name, **entries):
    """Add entries to a results file."""
    versions = {package: importlib.metadata.version(package) for package in ("jax", "pyscf")}
    RESULTS.mkdir(exist_ok=True)
    text = json.dumps(load(name) | entries | {"versions": versions}, indent=1)
    (RESULTS / f"{name}.json").write_text(text + "\n")
