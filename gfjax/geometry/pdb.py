"""PDB files. ASE's reader ignores formal charges, and takes a bare " CA " for calcium."""

import re

import numpy as np

from gfjax.geometry.fields import Line, element, number, numbered_lines, site
from gfjax.geometry.frame import Frame

_COORDINATES = re.compile(r"(\d\.\d{3}[ -]+\d+\.\d{3}[ -]+\d+\.\d{3})(?!\d)")
_OTHER_RECORDS = ("REMARK", "TITLE", "COMPND", "HEADER", "SIGATM", "USER")


def read_pdb(text: str) -> list[Frame]:
    """One frame for each model."""
    frames, cell = [Frame([])], None
    for line in numbered_lines(text):
        record = line.text.lstrip().upper()
        if record.startswith("CRYST1"):
            cell = _cell(line)
        elif re.match(r"ATOM[\s\d]|ATOM$|HETATM", record):
            _add_atom(frames[-1], line)
            frames[-1].cell = cell
        elif record.startswith(("END", "MODEL")):
            frames.append(Frame([]))
        elif _COORDINATES.search(record) and not record.startswith(_OTHER_RECORDS):
            raise line.error("This looks like an atom; start the line with ATOM or HETATM.")
    frames[-1].doubts.append("No END line closes the atoms; is the file cut short?")
    frames = [frame for frame in frames if frame.sites]
    for frame in frames:
        if all(site.symbol != "H" for site in frame.sites):
            frame.doubts.append("There are no hydrogens, as in many PDB files; add any missing.")
    return frames


def _cell(line: Line) -> np.ndarray | None:
    from ase.geometry import cellpar_to_cell

    fields = (*line.text.split(), *[""] * 6)[1:7]
    parameters = [number(field, line) for field in fields]
    if max(parameters[:3]) <= 1:  # a unit cube stands for "no cell"
        return None
    try:
        return cellpar_to_cell(parameters)
    except (AssertionError, ArithmeticError):
        raise line.error("These lengths and angles make no cell; correct them.") from None


def _add_atom(frame: Frame, line: Line) -> None:
    text = line.text.ljust(80)
    coordinates = [text[start : start + 8].strip() for start in (30, 38, 46)]
    if not all(text[column] in ".," for column in (34, 42, 50)) or text[53] == " ":
        raise line.error("x, y and z do not fill columns 31 to 54; restore the PDB layout.")
    if text[16] not in " A":
        raise line.error("This atom is an alternate location; keep one conformation only.")
    frame.sites.append(site(text[76:78].strip() or _from_name(text[12:16]), coordinates, line))
    if match := re.fullmatch(r"(\d)([+-])|([+-])(\d)", text[78:80]):
        charge = int(match[2] + match[1]) if match[1] else int(match[0])
        frame.charge = (frame.charge or 0) + charge
        frame.sources["charge"] = "the formal charges"


def _from_name(name: str) -> str:
    """The element fills the name's first two columns, unless a hydrogen's name needs all four."""
    if name[0] == "H" and name[3] != " ":
        return "H"
    symbol = re.sub(r"[^A-Za-z]", "", name[:2])
    return symbol if element(symbol) else symbol[:1]
