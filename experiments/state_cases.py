"""Molecules with several minima, and PySCF's Newton solver with its instabilities followed.

    python experiments/state_cases.py [ID ...]

finds the lowest energy of each case in OWN from many PySCF starts. A case that has one is skipped.
"""

import contextlib
import json
import sys
from pathlib import Path

import ase
import numpy as np
import scipy.linalg
from pyscf import dft, gto, scf
from side_by_side import RESULTS, save

import gfjax

DATA = Path(__file__).parent.parent / "tests" / "dft" / "gaussian" / "data"
GUESSES, SHAKES, MOST_INSTABILITIES = ("minao", "atom", "huckel", "sap", "1e"), 5, 10


def dimer(first, second, distance):
    return [[first, 0, 0, 0], [second, 0, 0, distance]]


WATER = np.array([[0, 0, 0], [0, 0.76, 0.59], [0, -0.76, 0.59]])
# Atoms in Å, charge, spin and basis; all are UHF.
OWN = {
    "tih": (dimer("Ti", "H", 1.78), 0, 3, "lanl2dz"),
    "vh": (dimer("V", "H", 1.72), 0, 4, "lanl2dz"),
    "coh": (dimer("Co", "H", 1.53), 0, 2, "lanl2dz"),
    "nih": (dimer("Ni", "H", 1.48), 0, 1, "lanl2dz"),
    "feo": (dimer("Fe", "O", 1.62), 0, 4, "lanl2dz"),
    "coo": (dimer("Co", "O", 1.63), 0, 3, "lanl2dz"),
    "ti2": (dimer("Ti", "Ti", 1.94), 0, 2, "lanl2dz"),
    "v2": (dimer("V", "V", 1.77), 0, 2, "lanl2dz"),
    "mn2": (dimer("Mn", "Mn", 3.2), 0, 0, "lanl2dz"),
    "co2": (dimer("Co", "Co", 2.0), 0, 4, "lanl2dz"),
    "ni2": (dimer("Ni", "Ni", 2.15), 0, 2, "lanl2dz"),
    "o2_2.2A": (dimer("O", "O", 2.2), 0, 2, "6-31g"),
    "co_2.2A": (dimer("C", "O", 2.2), 0, 0, "6-31g"),
    "cn_1.9A": (dimer("C", "N", 1.9), 0, 1, "6-31g"),
    "bn_1.3A": (dimer("B", "N", 1.3), 0, 0, "6-31g"),
    "water_2.2x": ([[s, *r] for s, r in zip("OHH", 2.2 * WATER, strict=True)], 0, 0, "6-31g"),
    "n2_cation_1.6A": (dimer("N", "N", 1.6), 1, 1, "6-31g"),
    "f2_cation_2A": (dimer("F", "F", 2.0), 1, 1, "6-31g"),
    "co2_cation": ([*dimer("C", "O", 1.3), ["O", 0, 0, -1.3]], 1, 1, "6-31g"),
    "water_dimer_cation": (
        [[s, *r] for s, r in zip("OHHOHH", [*WATER, *(WATER[:, [1, 0, 2]] + 2)], strict=True)],
        *(1, 1, "6-31g"),
    ),
}


def stored(name):
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def own_cases():
    references = stored("state_cases")
    for name, (atoms, charge, spin, basis) in OWN.items():
        case = {"id": name, "atoms": atoms, "charge": charge, "spin": spin, "basis": basis}
        case |= {"unrestricted": True, "xc": "hf", "tolerance": 1e-6} | references.get(name, {})
        yield case | ({"ecp": basis} if basis == "lanl2dz" else {})


def reported_cases():
    """From public bug reports and examples."""
    files = (DATA / "hard-cases.json", DATA / "local-minima.json")
    return [case for path in files for case in json.loads(path.read_text())]


def problem_of(case):
    atoms = ase.Atoms([atom[0] for atom in case["atoms"]], [atom[1:] for atom in case["atoms"]])
    settings = {key: case[key] for key in ("basis", "xc", "charge", "spin", "unrestricted")}
    return gfjax.gaussian_problem(atoms, **settings, ecp=case.get("ecp"), density_fit=False)


def pyscf_of(case):
    """With PySCF's own defaults, as a user would run it."""
    atoms = [(atom[0], atom[1:]) for atom in case["atoms"]]
    settings = {key: case[key] for key in ("basis", "charge", "spin")}
    cores = {
        symbol: case["ecp"] for symbol, _ in atoms if "ecp" in case and gto.charge(symbol) > 10
    }
    mol = gto.M(atom=atoms, **settings, ecp=cores, verbose=0)
    if case["xc"] == "hf":
        return (scf.UHF if case["unrestricted"] else scf.RHF)(mol).set(chkfile=None)
    return (dft.UKS if case["unrestricted"] else dft.RKS)(mol, xc=case["xc"]).set(chkfile=None)


def followed(mf, *start):
    """Newton's method, restarted along each internal instability. Also whether it ends stable."""
    mf = mf.newton().run(*start)
    for _ in range(MOST_INSTABILITIES):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable:
            break
        mf.run(orbitals, mf.mo_occ)
    return mf, bool(stable and mf.converged)


def reference(case):
    """From each of PySCF's guesses, and then from random rotations of the lowest state so far."""
    plain, random = pyscf_of(case).set(conv_tol=1e-10), np.random.default_rng(0)
    core = plain.get_hcore()
    plain.get_hcore = lambda *_: core  # core potentials would take most of the time
    ends = []
    for guess in GUESSES:
        with contextlib.suppress(RuntimeError):  # the Hückel guess may have too few orbitals
            ends.append(followed(plain.copy().set(init_guess=guess))[0])
    for _ in range(SHAKES):
        best = min(ends, key=lambda mf: mf.e_tot)
        orbitals = np.array(best.mo_coeff)
        for block, count in zip(orbitals, best.nelec, strict=True):
            frontier = block[:, max(count - 5, 0) : count + 5]
            angles = random.normal(scale=0.5, size=(frontier.shape[1],) * 2)
            frontier[:] = frontier @ scipy.linalg.expm(angles - angles.T)
        ends.append(followed(plain.copy(), orbitals, best.mo_occ)[0])
    energies = [float(mf.e_tot) for mf in ends]
    return {"lowest_known": min(energies), "pyscf_ends": energies}


if __name__ == "__main__":
    for case in own_cases():
        if "lowest_known" not in case and case["id"] in (sys.argv[1:] or OWN):
            save("state_cases", **{case["id"]: (row := reference(case))})
            print(case["id"], np.round(row["pyscf_ends"], 5), flush=True)
