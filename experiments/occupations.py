"""ROHF and smearing beside PySCF.

python experiments/occupations.py g2        # ROHF: gradients against Fock builds
python experiments/occupations.py hard [ID ...]  # ROHF and ROKS with stable=True
python experiments/occupations.py smearing  # where the minimum is not an aufbau one
"""

import statistics
import sys

import numpy as np
from ase.data import g2
from pyscf import dft, gto, scf
from side_by_side import TOLERANCE, geometry, save
from state_cases import pyscf_of, reported_cases

import gfjax

WIDTH = 0.01
SODIUM = [["Na", *(2.5 * sign * axis)] for axis in np.eye(3) for sign in (1, -1)]


def open_shells_of_g2():
    rows = {}
    for name in sorted(g2.molecule_names):
        atoms, spin = geometry(name)
        if spin:
            mol = gto.M(atom=atoms, basis="def2-svp", spin=spin, verbose=0)
            mf = scf.rohf.ROHF(mol).density_fit()
            mf.set(conv_tol=1.0, conv_tol_grad=2 * TOLERANCE, conv_check=False, chkfile=None)
            solution = gfjax.solve(gfjax.from_pyscf(mf), tol=TOLERANCE)
            rows[name] = compared(solution, mf.run(), mf.e_tot)
            print(name, rows[name], flush=True)
    counts = ("gradients", "fock_builds")
    medians = {key: statistics.median(row[key] for row in rows.values()) for key in counts}
    print(medians)
    save("occupations", g2=rows, g2_medians=medians)


def hard(*chosen):
    for case in reported_cases():
        if case["spin"] and (case["id"] in chosen or not chosen):
            mol, xc = pyscf_of(case).mol, case["xc"]
            mf = scf.rohf.ROHF(mol) if xc == "hf" else dft.roks.ROKS(mol, xc=xc)
            solution = gfjax.solve(gfjax.from_pyscf(mf), stable=True)
            newton = mf.copy().newton().run()
            row = compared(solution, mf.run(), mf.e_tot)
            row["above_newton"] = float(solution.energy) - newton.e_tot
            print(case["id"], row, flush=True)
            save("occupations", **{f"restricted {case['id']}": row})


def smearing():
    cases = [case for case in reported_cases() if case["id"] in ("no_lda", "nico3_pbe")]
    cases.append(cases[1] | {"id": "na6", "atoms": SODIUM, "basis": "6-31g", "xc": "lda,vwn"})
    for case in cases:
        mf = pyscf_of(case).smearing(WIDTH, "fermi", fix_spin=case["unrestricted"])
        problem = gfjax.from_pyscf(mf)
        solution = gfjax.solve(problem)
        mf.run(conv_tol=1e-10, max_cycle=100)
        f = np.asarray(problem.occupations(solution.orbitals)) / float(problem.occupation)
        row = compared(solution, mf, mf.e_free) | {"fractions": f[(f > 0.01) & (f < 0.99)].tolist()}
        print(case["id"], row, flush=True)
        save("occupations", **{f"smeared {case['id']}": row})


def compared(solution, mf, energy):
    return {
        "converged": bool(solution.converged),
        "gradients": int(solution.gradient_evaluations),
        "pyscf_converged": bool(mf.converged),
        "fock_builds": mf.cycles + 1,
        "above_pyscf": float(solution.energy) - float(energy),
    }


if __name__ == "__main__":
    {"g2": open_shells_of_g2, "hard": hard, "smearing": smearing}[sys.argv[1]](*sys.argv[2:])
