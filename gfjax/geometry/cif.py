"""CIF files: crystals through ASE's parser, and macromolecules (mmCIF) through gemmi."""

import io
import re
from typing import Any

import numpy as np
from ase import Atoms

from gfjax._support.errors import InputError
from gfjax.geometry.fields import Line, check_last_number, element, is_number
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.library import optional, reading
from gfjax.geometry.molecule import check_atom_count
from gfjax.geometry.names import assign_elements
from gfjax.geometry.pdb import read_pdb

_SAME_SITE = 1e-3  # in fractional coordinates, as in ASE
_COORDINATES = {"_atom_site_fract_x", "_atom_site_cartn_x"}
_OPERATIONS = re.compile(r"_space_group_symop[._]operation_xyz|_symmetry_equiv_pos_as_xyz")
_GROUP_NAMES = re.compile(r"(it|tables)_number|name_h-m|_setting|crystal_system")


def read_cif(text: str) -> list[Frame]:
    """One frame for each data block or model that has atoms."""
    if re.search(r"^[ \t]*_atom_site\.cartn_x", text, re.I | re.M):
        return _read_mmcif(text)
    from ase.io.cif import parse_cif

    last = Line(text.count("\n") + 1, text.rpartition("\n")[2])
    if len(numbers := last.text.split()[-3:]) == 3 and all(map(is_number, numbers)):
        check_last_number(numbers, last)
    with reading("ASE", "CIF"):
        blocks = parse_cif(io.BytesIO(text.encode("latin1", "replace")))
        frames = [_frame(block) for block in blocks if _COORDINATES & block.keys()]
    if not frames:
        raise InputError("This CIF has no _atom_site_ loop with coordinates; convert it to XYZ.")
    return frames


def _read_mmcif(text: str) -> list[Frame]:
    gemmi = optional("gemmi", "mmCIF")
    with reading("gemmi", "mmCIF"):
        structure = gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        if not len(structure):  # the next call would crash
            raise InputError("The _atom_site loop of this mmCIF lacks a column; restore it.")
        structure.shorten_chain_names()
        structure.shorten_ccd_codes()
        records = structure.make_pdb_string()
    try:
        return read_pdb(records)
    except InputError as error:
        raise InputError(f"In this mmCIF, as converted to PDB: {error}") from None


def _frame(block: Any) -> Frame:
    types = block.get("_atom_site_type_symbol")
    labels = [str(label) for label in types or block["_atom_site_label"]]
    check_atom_count(len(labels))
    for label, share in zip(labels, block.get("_atom_site_occupancy") or (), strict=False):
        if not isinstance(share, str) and share < 0.99:
            raise InputError(f"A site of {label} is partly occupied; give an ordered structure.")
    cell = block.get_cell()
    # ASE takes "CL" for carbon and fails on "HO1", so it is given hydrogens to place.
    tags = {**block, "_atom_site_type_symbol": ["H"] * len(labels)}
    if any(_OPERATIONS.fullmatch(tag) for tag in tags):  # ASE lacks many names, such as P 21/n
        tags = {tag: tags[tag] for tag in tags if not _GROUP_NAMES.search(tag)}
        tags["_space_group_it_number"] = 1
    plain = type(block)(block.name, tags)
    atoms = plain.get_unsymmetrized_structure()
    positions, owners = atoms.positions, list(range(len(atoms)))
    if cell.rank == 3:
        fractional, owners = _expanded(atoms, plain.get_spacegroup(True), labels)
        positions = fractional @ cell.array
    elif "_atom_site_fract_x" in block:
        raise InputError("This CIF has fractional coordinates but no whole cell; add the cell.")
    frame = Frame([Site("H", False, r) for r in positions], cell.array, "angstrom")
    names = [labels[owner] for owner in owners]
    symbols = [element(re.sub(r"\d*[+-]\d*$", "", name)) for name in names] if types else [None]
    if all(symbols):
        frame.sites = [Site(*s, r) for s, r in zip(filter(None, symbols), positions, strict=True)]
    else:
        assign_elements(frame, names)
    _check_formula(frame, str(block.get("_chemical_formula_sum", "")))
    for key in ("_chemical_formula_sum", "_chemical_formula_moiety"):
        if re.fullmatch(r"[^,]*[+-]\d?", formula := str(block.get(key, "")).strip()):
            frame.unread["charge"] = f"the formula {formula[:40]!r}"
    return frame


def _expanded(atoms: Atoms, group: Any, labels: list[str]) -> tuple[np.ndarray, list[int]]:
    """The sites where the file puts them, each followed by its images under the space group.

    ASE's `crystal` wraps sites into the cell, which cuts molecules, and takes quadratic time.
    """
    from scipy.spatial import KDTree

    sites = atoms.get_scaled_positions(wrap=False)
    tree = KDTree(sites % 1 % 1, boxsize=1)  # twice, since -1e-20 % 1 is 1
    listed_already: set[int] = set()
    found, owners = [], []
    for index, site in enumerate(sites):
        if index in listed_already:
            continue
        orbit = group.equivalent_sites([site], symprec=_SAME_SITE)[0]
        for twins in tree.query_ball_point(orbit, _SAME_SITE, p=np.inf):
            listed_already.update(i for i in twins if _stem(labels[i]) == _stem(labels[index]))
        offsets = (orbit - site + 0.5) % 1 - 0.5
        found += [site, *np.delete(orbit, np.abs(offsets).max(axis=1).argmin(), axis=0)]
        owners += [index] * len(orbit)
        check_atom_count(len(owners))
    return np.array(found), owners


def _stem(label: str) -> str:
    return re.split(r"[^a-z]", label.lower())[0]


def _check_formula(frame: Frame, formula: str) -> None:
    """X-ray structures often list no hydrogens, or only some, while the formula counts them all."""
    terms = [(s, float(n or 1)) for s, n in re.findall(r"([A-Z][a-z]?)(\d+\.?\d*)?", formula)]
    stated = sum(count for symbol, count in terms if symbol in ("H", "D"))
    heavy = sum(count for _, count in terms) - stated
    listed = sum(site.symbol == "H" for site in frame.sites)
    expected = stated / heavy * (len(frame.sites) - listed) if heavy else 0
    if listed < expected - 0.5:
        frame.doubts.append(
            f"Hydrogens are missing: the formula {formula[:40]!r} implies {expected:.0f}, but the "
            f"atoms include {listed}; add them."
        )
    else:
        frame.may_lack_hydrogens = not stated
