"""What the comment line of an XYZ or extended XYZ frame says: state, unit, cell and columns."""

import re

import numpy as np

from gfjax.geometry.fields import Line, integer, is_number, number, unit_named
from gfjax.geometry.frame import CHARGE_KEYS, STATE_KEYS, Frame
from gfjax.geometry.remarks import note_remarks

_ENTRY = re.compile(
    r"""\b(\w+)\s*[=:]\s*(?:"([^"]*)"|'([^']*)'|\{([^}]*)\}|(\[\[.*?\]\]|\[.*?\])"""
    r"""|([^\s,;|]+(?:,\d+)?))"""
)
_PROSE = re.compile(
    r"(?<![\w-])(charge|multiplicity|mult|spin|unpaired)(?: electrons)?\s*[=:]?\s*([+-]?\d+)"
    r"(?![\w+/-]|[.,]\d)",
    re.I,
)
_CHARGE_AND_MULTIPLICITY = re.compile(r"\s*([+-]?\d)[\s,;]+([1-9]\d?)(?:[\s,;]*|\s+([^\d\s.+-].*))")
_TRAILING_PAIR = re.compile(
    r"(?<![^\s(])([+-]?[0-4])[ \t,]+([1-7])\)?\s*$"
)  # as in "methylene 0 3"
_UNIT = re.compile(
    r"(?:^\s*(?=\S+\s*$)|\bin\s+(?!a\.?u)|[(\[](?!a\.?u)"
    r"|(?<!energy )\b(?:length_)?units?\b[\s=:\"]+)"
    r"([\w.]+?)\.?(?![\w./^])",
    re.I,
)
_OTHER_CELL = re.compile(  # a word and three numbers, or Tinker's three lengths and three angles
    r"\b(cell|box|lattice|tv_?1)[^\d]{0,20}(-?\d[\d.e+-]{0,30}[\s,]+){2}-?\d"
    r"|^\s*(\d+\.\d+\s+){3}(([6-9]\d|1[0-2]\d)\.\d+(\s+|$)){3}$",
    re.I,
)
_MAX_LENGTH = 20_000  # bounds the time that the patterns can take


def entries(line: Line) -> dict[str, str]:
    """The line's key=value pairs, with keys in lower case."""
    text = re.sub(r"\bspin[ -]mult", "spin_mult", line.text[:_MAX_LENGTH], flags=re.I)
    return {key.lower(): "".join(values) for key, *values in _ENTRY.findall(text)}


def columns(line: Line) -> dict[str, slice]:
    """Where each property of extended XYZ sits in an atom line; empty for plain XYZ."""
    parts = entries(line).get("properties", "").split(":")
    if len(parts) < 3:
        return {}
    found, start = {}, 0
    for name, width in zip(parts[::3], parts[2::3], strict=False):
        found[name.lower()] = slice(start, start := start + integer(width, line))
    if "pos" not in found or not {"species", "z"} & found.keys():
        raise line.error("Properties lacks 'species' or 'pos'; name both columns.")
    return found


def apply_comment(frame: Frame, line: Line) -> None:
    found = entries(line)
    if "lattice" in found and re.match(r"[\s\[]*[-+.\d]", found["lattice"]):
        _read_lattice(frame, found, line)
    if frame.cell is None and _OTHER_CELL.search(line.text[:_MAX_LENGTH]):
        frame.doubts.append(
            f"Line {line.number}: {line.quoted} seems to give a cell, which is not read; write it "
            'as Lattice="ax ay az bx by bz cx cy cz".'
        )
    _read_unit(frame, line)
    if not read_state(frame, line, "the comment line"):
        _read_bare_state(frame, line)
    note_remarks(frame, re.sub(r"(?i)properties=\S*", "", line.text), is_title=True)


def read_state(frame: Frame, line: Line, source: str) -> bool:
    """Take entries such as "charge=1" or "multiplicity 2". False if there are none."""
    found = entries(line)
    unquoted = re.sub(r'=\s*"[^"]*"', "", line.text[:_MAX_LENGTH])
    state = {key.lower(): value for key, value in _PROSE.findall(unquoted)}
    for key in found.keys() & STATE_KEYS:
        value = found[key].strip().rstrip(".)]")
        if is_number(value):
            state[key] = value
        elif key not in state:
            what = "charge" if key in CHARGE_KEYS else "spin"
            frame.unread[what] = f"{value[:30]!r} on line {line.number}, which is not a number"
    values = {key: number(value, line) for key, value in state.items()}
    with line.blamed():
        frame.state(values, source)
    return bool(state)


def _read_lattice(frame: Frame, found: dict[str, str], line: Line) -> None:
    fields = re.sub(r"[\[\]]", " ", found["lattice"]).split()
    if len(fields) != 9:
        fields = " ".join(fields).replace(",", " ").split()
    if len(fields) == 9:
        frame.cell = np.reshape([number(field.rstrip(","), line) for field in fields], (3, 3))
    elif "properties" in found or len(fields) > 1:
        raise line.error(f"Lattice has {len(fields)} numbers; give nine, in double quotes.")


def _read_unit(frame: Frame, line: Line) -> None:
    words = _UNIT.findall(line.text[:_MAX_LENGTH])
    units = {unit for unit in (frame.unit, *map(unit_named, words)) if unit}
    if len(units) > 1:
        raise line.error("The header names both angstrom and bohr; remove one.")
    frame.unit = next(iter(units), None)


def _read_bare_state(frame: Frame, line: Line) -> None:
    """A comment such as "0 1" or "-1 1 hydroxide" gives the charge and the multiplicity."""
    match = _CHARGE_AND_MULTIPLICITY.fullmatch(line.text.replace('"', " "))
    if not match:
        pair = _TRAILING_PAIR.search(line.text[-40:])
        if pair and frame.fits(int(pair[1]), int(pair[2]) - 1):
            note = f"{pair[0].strip()!r} on line {line.number}"
            frame.unread |= {"charge": note} if int(pair[1]) else {}
            frame.unread |= {"spin": note} if int(pair[2]) > 1 else {}
        return
    charge, multiplicity, title = int(match[1]), int(match[2]), match[3]
    reading = f"charge {charge} and multiplicity {multiplicity}"
    if frame.fits(charge, multiplicity - 1):
        with line.blamed():
            frame.state({"charge": charge, "multiplicity": multiplicity}, "the comment line")
        if title and (charge, multiplicity) != (0, 1):  # it may be "1 2 dichloroethane"
            frame.doubts.append(
                f"Line {line.number}: {line.quoted} is read as {reading}; "
                "reword the line if it is only a title."
            )
    elif title:
        frame.doubts.append(
            f"Line {line.number}: {line.quoted} is read as a title: {reading} do not fit the atoms."
        )
    else:
        raise line.error(f"The {reading} do not fit the atoms; correct or clear the line.")
