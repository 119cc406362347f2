"""Check every orbital basis that PySCF ships, on every element that it covers.

    python experiments/basis_scan.py [NAME ...]

For each pair it makes the choices that `gaussian_problem` makes, and asks a model atom how well the
basis holds the electrons and how much the fitting basis misses. It also compares the momenta with
the Basis Set Exchange's copy. No molecule is solved. With no names, it writes
results/basis_scan.json.
"""

import collections
import functools
import json
import re
import sys
import warnings
from pathlib import Path

import basis_set_exchange
from pyscf import gto
from pyscf.data.elements import ELEMENTS
from pyscf.gto.basis import bse

import gfjax
from gfjax._support.errors import plain_name
from gfjax.dft.gaussian.bases import fitting, potentials
from gfjax.dft.gaussian.bases.atom import atoms_of, model_atom
from gfjax.dft.gaussian.bases.files import converted
from gfjax.dft.gaussian.bases.library import Loaded, shells_of
from gfjax.dft.gaussian.bases.mole import check_mole, make_mole
from gfjax.geometry.molecule import Molecule

NOT_FOR_ORBITALS = r"fit|ri$|^(demon|ahlrichs|weigend|sap|ecp)"


def shipped_names():
    by_file = {}
    for name, file in (gto.basis.ALIAS | gto.basis.GTH_ALIAS).items():
        by_file.setdefault(str(file), name)
    yield from (name for name in by_file.values() if not re.search(NOT_FOR_ORBITALS, name))
    tables = [potentials._all_headers(file).values() for file in potentials._CP2K_LIBRARIES]
    words = (word for table in tables for lines in table for line in lines for word in line.split())
    yield from sorted(
        {re.sub(r"-q\d+$", "", word) for word in words if re.search("GTH(-q|$)", word)}
    )


def covered(name):
    if "GTH" in name:
        return [s for s in ELEMENTS[1:] if potentials._headers(name, s) and shells_of(name, s)]
    return [symbol for symbol in ELEMENTS[1:] if shells_of(name, symbol)]


def sizes(shells):
    counts = collections.Counter()
    for shell in shells:
        counts[shell[0]] += len(shell[-1]) - 1
    return counts


def examine(name, symbol, published, found):
    """Add this pair to the lists in `found` that it belongs on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gfjax.GfjaxWarning)
        try:
            mol = make_mole(Molecule([symbol], [[0, 0, 0]], [False]), name, "pbe", None, None)
        except gfjax.InputError:
            return found["refused"].append(symbol)
        check_mole(mol)
    if any(warning.category is gfjax.GfjaxWarning for warning in caught):
        return found["warned"].append(symbol)
    if not (atoms := atoms_of(mol)):
        return None
    atom, shells = atoms[symbol]
    if any(isinstance(table.get(symbol), Loaded) for table in (mol.ecp, mol.pseudo)):
        found["potential supplied"].append(symbol)
    if isinstance(mol.basis, dict):
        found["basis mended"].append(symbol)
    if published and set(sizes(published)) - set(sizes(shells)):
        found["a momentum fewer than the Exchange's"].append(symbol)
    figures = {"share held": min(atom.shares(shells).values())}
    if atom.number > 2:
        kind = "all-electron" if atom.valence == atom.number else "valence"
        figures[f"1s held, {kind}"] = model_atom(atom.number).shares(shells)[0]
    known = None
    for xc in ("hf", "pbe"):
        pyscfs = fitting._pyscfs_choice(mol, xc)
        if pyscfs == known:  # what fits exchange and Coulomb together fits Coulomb
            continue
        known = pyscfs
        error = fitting.fitting_errors(mol, pyscfs, xc == "hf", -1)[symbol]
        if error > fitting.MOST_ERROR:
            found[f"fitting basis generated, {xc}"].append(symbol)
            figures["error of a replaced fit"] = error
            own = fitting.generated(atom, shells, xc == "hf")
            error = figures["error of a generated fit"] = atom.fitting_error(
                shells, own, xc == "hf"
            )
        figures[f"error of the fit used, {xc}"] = error
    return figures


def main(names):
    bse.basis_set_exchange = None  # or PySCF would fill each table from the Exchange
    re.split = functools.lru_cache(8)(re.split)  # PySCF splits the whole file for each element
    exchange = {plain_name(name): name for name in basis_set_exchange.get_all_basis_names()}
    findings, figures, pairs = collections.defaultdict(dict), collections.defaultdict(list), 0
    scanned = names or list(shipped_names())
    for name in scanned:
        known = exchange.get(plain_name(name))
        published = (
            converted(basis_set_exchange.get_basis(known)["elements"]).shells if known else {}
        )
        found = collections.defaultdict(list)
        for symbol in covered(name):
            pairs += 1
            for what, value in (examine(name, symbol, published.get(symbol), found) or {}).items():
                figures[what].append((float(f"{value:.3g}"), name, symbol))
        for what, symbols in found.items():
            findings[what][name] = " ".join(symbols)
    ranges = {what: {"least": min(rows), "most": max(rows)} for what, rows in figures.items()}
    text = json.dumps({"bases": len(scanned), "pairs": pairs, **ranges, **findings}, indent=1)
    print(text)
    if not names:
        (Path(__file__).parent / "results" / "basis_scan.json").write_text(text + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
