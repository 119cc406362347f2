"""PDB files. ASE's reader ignores formal charges, and takes a bare " CA " for calcium."""

import re

from gfjax.geometry.fields import Line, cell_of, element, numbered_lines, site
from gfjax.geometry.frame import Frame
from gfjax.geometry.names import assign_elements, check_elements
from gfjax.geometry.remarks import note_remarks

_COORDINATES = re.compile(r"(\d\.\d{3}[ -]+\d+\.\d{3}[ -]+\d+\.\d{3})(?!\d)")
_ELEMENT_AND_CHARGE = re.compile(r" *([A-Za-z]*) *(\d[+-]|[+-]\d?(?![\d.]))?")
_UNKNOWN = "?"
_OTHER_RECORDS = ("REMARK", "TITLE", "COMPND", "HEADER", "SIGATM", "USER")


def read_pdb(text: str) -> list[Frame]:
    """One frame for each model."""
    frames, cell = [Frame([])], None
    names: list[list[str]] = [[]]
    for line in numbered_lines(text):
        record = line.text.lstrip().upper()
        if record.startswith("CRYST1"):
            cell = cell_of(line.text.split()[1:], line)
        elif re.match(r"ATOM[\s\d]|ATOM$|HETATM", record):
            names[-1].append(_add_atom(frames[-1], line))
            frames[-1].cell = cell
        elif record.startswith(("END", "MODEL")):
            frames.append(Frame([]))
            names.append([])
        elif _COORDINATES.search(record) and not record.startswith(_OTHER_RECORDS):
            raise line.error("This looks like an atom; start the line with ATOM or HETATM.")
    frames[-1].doubts.append("No END line closes the atoms; is the file cut short?")
    titles = " ".join(re.findall(r"^(?:TITLE|COMPND).*", text, re.M))
    for frame, own in zip(frames, names, strict=True):
        if any(site.symbol == _UNKNOWN for site in frame.sites):
            assign_elements(frame, own)
        elif own:
            check_elements(frame, own)
        note_remarks(frame, titles[:1000], is_title=True)
        frame.may_lack_hydrogens = any(site.symbol == "H" for site in frame.sites)
        if not frame.may_lack_hydrogens:
            frame.doubts.append("There are no hydrogens, as in many PDB files; add any missing.")
    return [frame for frame in frames if frame.sites]


def _add_atom(frame: Frame, line: Line) -> str:
    """Add the site, and return the best clue to its element."""
    text = line.text.ljust(80)
    coordinates = [text[start : start + 8].strip() for start in (30, 38, 46)]
    if not all(text[column] in ".," for column in (34, 42, 50)) or text[53] == " ":
        raise line.error("x, y and z do not fill columns 31 to 54; restore the PDB layout.")
    if text[16] not in " A":
        raise line.error("This atom is an alternate location; keep one conformation only.")
    name, tail = text[12:16].strip(), text[75 if text[74] == " " != text[76] else 76 :]
    symbol, sign = _ELEMENT_AND_CHARGE.match(tail).groups("")  # type: ignore[union-attr]
    if sign:
        size = int(sign.strip("+-") or 1)
        frame.charge = (frame.charge or 0) + (-size if "-" in sign else size)
        frame.sources["charge"] = "the formal charges"
    if not element(symbol) or (name[:2].upper() in ("CL", "BR") and symbol == name[0]):
        symbol = ""  # a docking type, or a halogen cut to one letter
    # Out of its own columns, "NA" may be a type of nitrogen.
    is_stated = bool(symbol) and symbol == text[76:78].strip()
    placed = site(symbol if is_stated else "X", coordinates, line)
    frame.sites.append(placed if is_stated else placed._replace(symbol=_UNKNOWN))
    return symbol or name
