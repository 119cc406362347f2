"""The Ewald energy of the paper's C60, from gfjax, PySCF and Quantum ESPRESSO."""

import quantum_espresso
from paper import ROOT
from pyscf.pbc import gto
from side_by_side import save

from gfjax.runs.config import read_config
from gfjax.runs.problems import make_problem

if __name__ == "__main__":
    config = read_config(ROOT / "configs" / "paper-c60-plane-waves.toml")
    settings = config["problem"]
    problem = make_problem(config["molecule"], settings)
    molecule = problem.molecule
    atoms = list(zip(molecule.symbols, molecule.positions, strict=True))
    cell = gto.M(atom=atoms, a=molecule.cell, unit="bohr", pseudo="gth-pade", precision=1e-12)
    espresso = quantum_espresso.run(molecule, settings["ecut"], settings["xc"], problem.basis.grid)
    energies = {
        "gfjax": float(problem.energy_terms(problem.initial_orbitals)["ewald"]),
        "pyscf": float(cell.ewald()),
        "espresso": espresso.ewald,
    }
    print(energies)
    save("c60_ewald", **energies)
