"""Which reader a geometry file goes to."""

import contextlib
import re
from collections.abc import Callable
from pathlib import PurePath

from gfjax._support.errors import InputError
from gfjax.geometry import program_inputs, through_iodata
from gfjax.geometry.cif import read_cif
from gfjax.geometry.fields import element, numbered_lines, split_fields, without_typography
from gfjax.geometry.frame import Frame
from gfjax.geometry.gaussian_input import read_gaussian_input
from gfjax.geometry.molfile import read_molfile
from gfjax.geometry.pdb import read_pdb
from gfjax.geometry.remarks import note_point_charges, note_remarks, read_side_files
from gfjax.geometry.through_ase import read_through_ase
from gfjax.geometry.xyz import read_xyz
from gfjax.geometry.zmatrix import read_zmatrix

Reader = Callable[[str], list[Frame]]


def _by_ase(kind: str) -> Reader:
    """ASE decodes in the locale's encoding, so it is given plain ASCII."""
    return lambda text: read_through_ase(text.encode("ascii", "replace"), "file", kind) or []


def _read_espresso(text: str) -> list[Frame]:
    """pw.x takes the names of its cards in any case, but ASE only in capitals."""
    cards = r"(?im)^[ \t]*(atomic_species|atomic_positions|cell_parameters)"
    text = re.sub(cards, lambda name: name[0].upper(), text)
    if "ATOMIC_POSITIONS" not in text:
        raise InputError("This Quantum ESPRESSO input has no geometry; add ATOMIC_POSITIONS.")
    return _by_ase("espresso-in")(text)


def _refused(name: str, remedy: str = "convert it to XYZ, for instance with obabel") -> Reader:
    def refuse(text: str) -> list[Frame]:
        raise InputError(f"This is {name}, which is not read; {remedy}.")

    return refuse


_MOPAC = _refused("a MOPAC file")
_NO_COORDINATES = "generate 3D coordinates (obabel --gen3d)"
_DOWNLOAD = "download the file itself"
_READERS: dict[str, Reader] = {
    suffix: reader
    for suffixes, reader in {
        ".xyz .extxyz .exyz .txyz": read_xyz,
        ".sdf .sd .mol .mdl": read_molfile,
        ".zmat .zmt .zmatrix .gzmat": read_zmatrix,
        ".gjf .com .gau": read_gaussian_input,
        ".pdb .ent": read_pdb,
        ".cif .mmcif": read_cif,
        ".mol2": through_iodata.read_mol2,
        ".molden": through_iodata.read_molden,
        ".fchk .fch": through_iodata.read_fchk,
        ".nw .nwi": program_inputs.read_nwchem,
        ".gro": lambda text: _by_ase("gromacs")(text.rstrip() + "\n"),
        ".cub": _by_ase("cube"),
        ".mop .mopac .mopcrt .mopin .mpc": _MOPAC,
        ".smi .smiles .inchi": _refused("a SMILES or InChI file", _NO_COORDINATES),
        ".cdx .cdxml": _refused("a ChemDraw drawing", _NO_COORDINATES),
        ".pdbqt": _refused("an AutoDock PDBQT file"),
        ".pqr": _refused("a PQR file"),
        ".cml": _refused("a Chemical Markup Language (CML) file"),
        ".mae": _refused("a Maestro file"),
        ".hin": _refused("a HyperChem file"),
        ".crd .inpcrd .rst7 .prmtop .psf": _refused("an Amber or CHARMM file"),
        ".wfn .wfx .mwfn .mkl": _refused("a WFN, WFX, MWFN or Molekel wavefunction file"),
    }.items()
    for suffix in suffixes.split()
}
# What starts some line of a format, whatever the file is called. Outputs quote their input, and
# so come first.
_MARKS: dict[str, Reader] = {
    r"version https://git-lfs": _refused("a Git LFS pointer", "run git lfs pull"),
    r"<(!doctype html|html)": _refused("a web page", _DOWNLOAD),
    r"\* O   R   C   A \*": _by_ase("orca-output"),
    r"Entering Gaussian System": _by_ase("gaussian-out"),
    r"Northwest Computational Chemistry Package": _by_ase("nwchem-out"),
    r"Welcome to Q-Chem": _refused("a Q-Chem output"),
    r"Psi4: An Open-Source": _refused("a Psi4 output"),
    r"\[molden format\]": through_iodata.read_molden,
    r"@<TRIPOS>MOLECULE": through_iodata.read_mol2,
    r"\$coord\b": lambda text: _by_ase("turbomole")(
        re.sub(r"(?m)^[ \t]*(#.*)?\n|^[ \t]+", "", text)
    ),
    r"\$molecule\b": program_inputs.read_qchem,
    r"(\*[ \t]*(xyz|int|gzmt|pdb)(file|ernal)?[ \t]+[+-]?\d|%coords\b)": program_inputs.read_orca,
    r"molecule[ \t\w]*\{": program_inputs.read_psi4,
    r"(geometry|geom)[ \t]*=[ \t]*\{|\*\*\*,": _refused("a Molpro input"),
    r"system crystal": _by_ase("nwchem-in"),
    r"task[ \t]+(scf|dft|mp2|ccsd|tce|tddft|pspw)\b|geometry[ \t]+(units|noauto|nocenter)": (
        program_inputs.read_nwchem
    ),
    r"\$contrl\b": _refused("a GAMESS input"),
    r"&force_eval\b": _refused("a CP2K input"),
    r"&system\b": _read_espresso,
    r"atomtypes[ \t]*=": _refused("a Dalton input"),
    r"\*(cfour|aces2)\(": _refused("a CFOUR input"),
    r"ITEM: TIMESTEP|\d+ atom types": _refused("a LAMMPS file", "write XYZ with element symbols"),
}
# These might also be a title, so they count only in a file that nothing else claims.
_WEAK_MARKS: dict[str, Reader] = {
    r"geometry\b(?![ \t]*[=:{]).*\n\s*(zm|[a-z]\w*[ \t]+[-+.\d])": program_inputs.read_nwchem,
    r"set[ \t]+(basis\b|reference\b|\{)|(energy|optimize)\(['\"]": program_inputs.read_psi4,
    r"atom(_frac)?([ \t]+[-+.\d]\S*){3}[ \t]+[a-z]": _by_ase("aims"),
}
_GAUSSIAN_HEADER = re.compile(  # Link 0 lines, the route, the title, charge and multiplicity
    r"(\s*[%!].*\n)*\s*#.*\n( *\S.*\n)*( *\n)+( *\S.*\n)+( *\n)+ *-?\d+[ ,]+\d+ *\n"
)
_XYZ_HEADER = re.compile(r"\s*\d+[ \t]*\n.*\n[ \t]*[A-Za-z]{1,2}([ \t]+[-+]?\d*\.\d+){3}")
_MOPAC_HEADER = re.compile(r"(\*.*\n)*.*\b(AM1|PM[367]|MNDO|RM1)\b.*\n.*\n.*\n.* [+-]?[01] ", re.I)


def plain_name(path: str) -> PurePath:
    """The file's name without what compression or Notepad appended."""
    name = re.sub(r"(?<=.)(\.txt)?(\.gz|\.bz2|\.xz)?$", "", PurePath(path).name, flags=re.I)
    return PurePath(name)


def read_frames(content: str | bytes, path: str) -> list[Frame]:
    """Read decoded text, or the bytes of a binary file."""
    name = plain_name(path)
    if isinstance(content, bytes):
        frames = read_through_ase(content, name.name)
    elif not content.strip():
        raise InputError("The file is empty; give one with atoms.")
    else:
        is_json = content.lstrip().startswith("{")  # where a plain quote would end a string
        frames = _read_text(content if is_json else without_typography(content), name)
    if frames is None:
        is_binary = isinstance(content, bytes)
        fault = "This file is not text, and" if is_binary else "This file has no geometry, or"
        raise InputError(
            f"{fault} its format is not recognised; use XYZ, SDF, MOL, a Z-matrix or a file that "
            "ASE reads."
        )
    if not frames:
        raise InputError("No atoms found; check the file's content against its extension.")
    read_side_files(frames, path, name.stem)
    return frames


def is_text_format(path: str) -> bool:
    return plain_name(path).suffix.lower() in _READERS


def _read_text(text: str, name: PurePath) -> list[Frame] | None:
    reader = _marked_reader(text, name.suffix.lower()) or _READERS.get(name.suffix.lower())
    frames = reader(text) if reader else read_through_ase(text.encode(), name.name)
    if frames is None:
        frames = _read_unnamed(text)
    # In these, each frame has text of its own, which the reader has looked through.
    if (
        frames
        and reader not in (read_cif, read_molfile)
        and not (reader is read_xyz and frames[1:])
    ):
        note_remarks(remarks := Frame([]), text)
        if reader not in (read_xyz, read_pdb):  # which have no place for them, but free text
            note_point_charges(remarks, text)
        for frame in frames:
            frame.unread = remarks.unread | frame.unread
            frame.doubts += remarks.doubts
    return frames


def _marked_reader(text: str, suffix: str) -> Reader | None:
    """The reader of a format that shows in the text."""
    head = text[:2000]
    if re.match(r"(.*\n){0,3}[ \d]+V[23]000 *\n", head):
        return read_molfile
    if _XYZ_HEADER.match(head):
        return read_xyz
    if _READERS.get(suffix) in (read_cif, read_pdb) and not re.match(r"\s*<|version http", head):
        return None  # a CIF may quote any program's files
    if suffix != ".restart" and (reader := _first_marked(_MARKS, text)):  # ASE reads CP2K's
        return reader
    if re.match(r"\s*\{", head) and '"symbols"' in text and '"geometry"' in text:
        return program_inputs.read_qcschema
    if re.match(r"\s*\{", head) and re.search(r'"chemical ?json"', text, re.I):
        return _by_ase("cjson")
    if re.match(r'\s*\{\s*"PC_Compounds"', head):
        return _refused("a PubChem JSON record", "download the 3D SDF")
    if _GAUSSIAN_HEADER.match(head):
        return read_gaussian_input
    return _MOPAC if suffix not in _READERS and _MOPAC_HEADER.match(head) else None


def _first_marked(marks: dict[str, Reader], text: str) -> Reader | None:
    for mark, reader in marks.items():
        if re.search(rf"^[ \t]*(?:{mark})", text[:200_000], re.I | re.M):
            return reader
    return None


def _read_unnamed(text: str) -> list[Frame] | None:
    """A format under another extension, known by a typical row."""
    if reader := _first_marked(_WEAK_MARKS, text):
        return reader(text)
    for line in numbered_lines(text[:2000])[:8]:
        row = " ".join(split_fields(line.text))
        if re.fullmatch(r"[A-Za-z]{1,2}\d* [A-Za-z]{0,2}1 [\w.,]+", row):
            return read_zmatrix(text)
        if atom := re.match(r"(1 [A-Za-z]\S*|\S{1,8})( [-+]?[\d.]\S*){3}", row):  # 1: Tinker
            if atom[1][0].isalpha() and element(atom[1]) or " " in atom[1]:
                return read_xyz(text)
            with contextlib.suppress(InputError):  # it may be any table or list of options
                return read_xyz(text)
    return None
