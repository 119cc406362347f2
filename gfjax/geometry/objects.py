"""Geometries that are already in memory: ASE's, PySCF's and our own."""

import sys
from typing import Any

import numpy as np
from ase import Atoms

from gfjax._support.errors import InputError
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.molecule import Molecule, check_atom_count, concrete_array, pyscf_element


def frame_of(system: object) -> Frame:
    if isinstance(system, Molecule):
        sites = list(map(Site, system.symbols, system.ghosts, system.positions))
        frame = Frame(sites, system.cell, "bohr", moments=system.moments)
        frame.default_charge, frame.default_spin = system.charge, system.spin
        frame.sources = dict(system.sources)
        if system.spin is None:
            frame.suggest(None, system.moments)
        return frame
    if isinstance(system, Atoms):
        frame = frame_of_atoms(system, "Atoms.info")
        frame.sources["formula"] = "the ase.Atoms"
        return frame
    pyscf = sys.modules.get("pyscf.gto.mole")  # already loaded if this is one of its objects
    if pyscf and isinstance(system, pyscf.MoleBase):
        return _frame_of_mole(system)
    raise InputError(
        f"A {type(system).__name__} is not a geometry; give a path, a built-in name, "
        "an ase.Atoms or a pyscf.gto.Mole."
    )


def frame_of_atoms(atoms: Atoms, info_source: str = "the file") -> Frame:
    check_atom_count(len(atoms))
    positions = concrete_array(atoms.arrays["positions"], "positions")
    frame = Frame(list(map(Site, atoms.get_chemical_symbols(), [False] * len(atoms), positions)))
    # An incomplete cell that is periodic nowhere is left over from building, and means nothing.
    if atoms.cell.rank == 3 or (atoms.cell.rank and atoms.pbc.any()):
        frame.cell = np.array(atoms.cell)
    frame.suggest(atoms.arrays.get("initial_charges"), atoms.arrays.get("initial_magmoms"))
    info = {str(key).lower(): value for key, value in atoms.info.items() if value is not None}
    frame.state(info, info_source)
    if frame.charge is not None:
        frame.default_charge, frame.charge = frame.charge, None
    if frame.spin is not None:
        frame.default_spin, frame.spin = frame.spin, None
    return frame


def _frame_of_mole(mole: Any) -> Frame:
    try:
        atoms = mole._atom if mole._built else mole.format_atom(mole.atom, unit=mole.unit)
    except Exception as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"PySCF cannot read the Mole's atoms ({cause}); correct them.") from None
    frame = Frame([], unit="bohr", charge=mole.charge, spin=mole.spin)
    frame.sources = dict.fromkeys(("formula", "charge", "spin"), "the PySCF Mole")
    frame.sites += [Site(*pyscf_element(label), position) for label, position in atoms]
    if getattr(mole, "a", None) is not None:
        frame.cell = mole.lattice_vectors()
    return frame
