"""Plane waves with UPF potentials beside Quantum ESPRESSO, on one cell, cutoff and grid.

    python experiments/upf_agreement.py [CASE ...]

It needs Debian's quantum-espresso and quantum-espresso-data, whose public files it reads.
"""

import sys
import tempfile
from pathlib import Path

import ase
import ase.build
import quantum_espresso
from side_by_side import save

import gfjax
from gfjax._support.text import read_text

DATA = Path("/usr/share/espresso/pseudo")
EXAMPLES = Path("/usr/share/doc/quantum-espresso/examples")
ECUT, BOX = 20.0, 10.0  # Ha and bohr


def dimer(symbols, length):
    return ase.Atoms(symbols, [(0.1, 0.2, 0.3), (0.1 + 0.6 * length, 0.2, 0.3 + 0.8 * length)])


def scalar_silicon(folder):
    """A relativistic ONCV potential of Si, read as a scalar potential by both codes.

    It is no physical model, but it has four projectors in a channel, and a core correction.
    """
    path = Path(folder) / "Si.upf"
    path.write_text(read_text(DATA / "Si_r.upf").replace('has_so="T"', 'has_so="F"'))
    return path


def cases(folder):
    """The system, its spin, the functional and the potentials."""
    return {
        "tm_amino": ("NH2", 1, "lda,pz", "tm"),
        "version_1": ("CH4", 0, "lda,pz", {"C": DATA / "C.UPF", "H": DATA / "H.pz-vbc.UPF"}),
        "core_spin": (dimer("Mg2", 2.6), 2, "lda,pz", {"Mg": DATA / "Mg.pz-n-vbc.UPF"}),
        "oncv_n": ("N2", 0, "lda,pz", {"N": EXAMPLES / "EPW/gan/pp/N_ONCV_LDA-1.0.upf.gz"}),
        "sg15": (
            dimer("Ag2", 2.5),
            0,
            "pbe",
            {"Ag": EXAMPLES / "GWW/example04/Ag_ONCV_PBE-1.0.upf.gz"},
        ),
        "oncv_core": (
            "SiH4",
            0,
            "pbe",
            {
                "Si": scalar_silicon(folder),
                "H": EXAMPLES / "CPV/EXX-wf-example/H_HSCV_PBE-1.0.UPF.gz",
            },
        ),
    }


def compare(system, spin, xc, pseudo):
    atoms = ase.build.molecule(system) if isinstance(system, str) else system
    atoms.set_initial_magnetic_moments(None)
    atoms.set_cell([BOX * ase.units.Bohr] * 3)
    atoms.set_pbc(True)
    problem = gfjax.plane_wave_problem(atoms, ECUT, xc, spin=spin, pseudo=pseudo)
    solution = gfjax.solve(problem)
    theirs = quantum_espresso.run(problem.molecule, ECUT, xc, problem.basis.grid, pseudo=pseudo)
    energy = float(solution.energy)
    return {"energy": energy, "difference": energy - theirs.energy, "steps": int(solution.steps)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        known = cases(scratch)
        for name in sys.argv[1:] or known:
            row = compare(*known[name])
            print(name, row, flush=True)
            save("upf_agreement", **{name: row})
