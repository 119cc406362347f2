"""Every other format, through ASE, with what its readers overlook put right."""

import inspect
import json
import re
from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.units import Bohr

from gfjax._support.errors import InputError
from gfjax.geometry.fields import Line, unit_named
from gfjax.geometry.frame import Frame
from gfjax.geometry.library import private_copy, reading
from gfjax.geometry.names import assign_elements
from gfjax.geometry.objects import frame_of_atoms
from gfjax.geometry.remarks import note_remarks
from gfjax.geometry.xyz_comment import read_state

# extxyz is guessed from a leading number; ours is the stricter reader.
_NOT_FOR_ASE = {"mysql", "postgresql", "bundletrajectory", "extxyz"}
# ASE picks these by a suffix such as .dat, or by a word, that other programs use too. Each is
# tried only on a file with a line that its reader needs.
_NEEDED = {
    "aims": rb"^[ \t]*atom(_frac)?\s",
    "castep-geom": rb"<-- R",
    "castep-md": rb"<-- R",
    "cp2k-restart": rb"&SUBSYS",
    "dftb": rb"Geometry\s*=",
    "dmol-arc": rb"BIOSYM",
    "espresso-out": rb"Program PWSCF",
    "gamess-us-out": rb"GAMESS VERSION|ATOM +ATOMIC +COORD|COORDINATES OF ALL ATOMS",
    "gamess-us-punch": rb"\$DATA",
    "gaussian-out": rb"(Input|Standard|Z-Matrix) orientation:",
    "json": rb'"(ids|numbers)"',
    "runnerdata": rb"^[ \t]*begin",
    "xsf": rb"^[ \t]*(ATOMS|PRIMCOORD)[ \t\d]*$",
}
_MAY_STATE_A_CHARGE = re.compile(r"gaussian|orca|nwchem-out|gamess|acemol|aims-out|espresso-out")
_HAS_ONLY_NAMES = re.compile(r"gromos|dlp|lammps")


def read_through_ase(content: bytes, filename: str, kind: str | None = None) -> list[Frame] | None:
    """The frames, or None if the file is in no format that ASE knows."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    with private_copy(content, filename) as copy:
        try:
            kind = kind or filetype(copy)
        except (UnknownFileTypeError, OSError, EOFError):
            return None
        if kind in _NOT_FOR_ASE or kind not in ioformats or not ioformats[kind].can_read:
            return None
        if not re.search(_NEEDED.get(kind, b""), content, re.M):
            return None
        with reading("ASE", kind):
            images = _images(copy, kind)
            frames = [_frame(atoms, kind) for atoms in images]
            if kind in _CORRECTIONS:
                _CORRECTIONS[kind](frames[0], images[0], content.decode())
    return frames


def _images(path: str, kind: str) -> list[Atoms]:
    import ase.io

    if kind not in ("aims", "aims-output"):
        return list(ase.io.iread(path, ":", format=kind))
    from ase.io import aims

    # Unwrapped, these do not tell our user that ASE means to move them to a plugin.
    with open(path, encoding="utf-8") as file:
        if kind == "aims":
            if any(line.split()[:1] == ["empty"] for line in file):  # which ASE would drop
                raise InputError("FHI-aims's empty sites are not read; give ghost atoms in XYZ.")
            file.seek(0)
            return [inspect.unwrap(aims.read_aims)(file)]
        return list(inspect.unwrap(aims.read_aims_output)(file, slice(None)))


def _frame(atoms: Atoms, kind: str) -> Frame:
    if not len(atoms):
        raise InputError(f"ASE finds no atoms in this as {kind}; mend it or convert it to XYZ.")
    _check_occupancies(atoms)
    frame = frame_of_atoms(atoms)
    frame.unit = "angstrom"  # ASE has converted from the format's own unit
    if _MAY_STATE_A_CHARGE.match(kind):
        frame.unread = dict.fromkeys(("charge", "spin"), "this format")
    results = getattr(atoms.calc, "results", {})
    for what, key in (("charge", "charges"), ("spin", "magmom"), ("spin", "magmoms")):
        if abs(np.sum(results.get(key, 0))) > 0.5:
            frame.unread[what] = f"the calculated {key}"
    if _HAS_ONLY_NAMES.match(kind):
        frame.sources["formula"] = "the atom names"
        frame.doubts.append("ASE guesses the elements from atom names or types; check the formula.")
    return frame


def _check_occupancies(atoms: Atoms) -> None:
    """ASE keeps one element for a shared site, and the full atom for a partly filled one."""
    sites = atoms.info.get("occupancy")
    for shares in sites.values() if isinstance(sites, dict) else ():
        if len(shares) > 1 or any(isinstance(s, float) and s < 0.99 for s in shares.values()):
            raise InputError(
                f"A site of {' and '.join(shares)} is partly occupied; give an ordered structure."
            )


def _turbomole(frame: Frame, atoms: Atoms, text: str) -> None:
    if re.search(r"^[ \t]*\$(periodic[ \t]+[1-3]|lattice|cell|coord.*frac)", text, re.M):
        raise InputError(
            "Periodic Turbomole files ($periodic, $lattice, $cell) are not read; convert this to "
            "POSCAR or extended XYZ."
        )
    if "$end" not in text:
        frame.doubts.append("No $end closes the file; is it cut short?")
    for number, line in enumerate(text.split("\n"), 1):
        group, *words = line.split() or [""]
        if group == "$coord" and "angstrom" in map(unit_named, words):
            frame.sites = [s._replace(position=np.divide(s.position, Bohr)) for s in frame.sites]
        elif group == "$eht":
            read_state(frame, Line(number, line), "the $eht line")


def _gromacs(frame: Frame, atoms: Atoms, text: str) -> None:
    title, count, *rows, box = text.removesuffix("\n").split("\n")
    if int(count) != len(rows) or len(box.split()) not in (3, 9):
        raise InputError(
            f"The count is {int(count)} but {len(rows)} atoms come before the last line, the box; "
            "give one whole GROMACS frame."
        )
    if any(row[24:41:8] != "..." for row in rows):
        raise InputError("GROMACS coordinates are read only with three decimals; write them so.")
    assign_elements(frame, atoms.arrays["atomtypes"].tolist())
    note_remarks(frame, title, is_title=True)
    frame.may_lack_hydrogens = True


def _chemical_json(frame: Frame, atoms: Atoms, text: str) -> None:
    found = json.loads(text).get("properties", {})
    keys = {"totalCharge": "charge", "totalSpinMultiplicity": "multiplicity"}
    frame.state({keys[key]: found[key] for key in keys if key in found}, "the file's properties")


def _nwchem_crystal(frame: Frame, atoms: Atoms, text: str) -> None:
    rows = re.findall(r"(?m)^[ \t]*[A-Za-z]\w*(?:[ \t]+[-+]?\d*\.\S+){3}", text)
    if len(rows) != len(atoms) or re.search(r"(?im)\bunits?[ \t]+(?!an)|^[ \t]*symmetry", text):
        raise InputError(
            "A periodic NWChem input is read only in angstrom, with plain element symbols and no "
            "symmetry; convert it to POSCAR or extended XYZ."
        )


def _titled(frame: Frame, atoms: Atoms, text: str) -> None:
    note_remarks(frame, text.partition("\n")[0], is_title=True)


_CORRECTIONS: dict[str, Callable[[Frame, Atoms, str], None]] = {
    "turbomole": _turbomole,
    "gromacs": _gromacs,
    "cjson": _chemical_json,
    "nwchem-in": _nwchem_crystal,
    "vasp": _titled,
    "cube": _titled,
}
