"""Gaussian input files. ASE's reader ignores the Units keyword and cannot hold ghost atoms."""

import itertools
import re

from gfjax._support.errors import InputError
from gfjax.geometry.fields import Line, element, is_integer, is_number, numbered_lines, split_fields
from gfjax.geometry.frame import Frame
from gfjax.geometry.remarks import note_point_charges
from gfjax.geometry.zmatrix import molecule_specification

_UNITS = re.compile(r"\bunits?\s*=?\s*(\([^)]*\)|\w+)", re.I)
_CHARGE_IN_ROUTE = re.compile(
    r"^[ \t]*#(?:.*\n(?=[ \t]*\S)){0,9}?[^!\n]*\b(?:charge?|massage)\b", re.I | re.M
)
_ONIOM_LAYER = re.compile(r"(\.\d*(?:\s+[-+]?\d*\.\d*){2})\s+[HML](\s.*)?$")


def read_gaussian_input(text: str) -> list[Frame]:
    """One frame for each geometry: a job has one or none, and a QST2 or QST3 search several."""
    lines = [line for line in numbered_lines(text) if not line.text.lstrip().startswith("!")]
    jobs = itertools.groupby(lines, lambda line: line.text.strip().lower() == "--link1--")
    frames = [f for is_separator, job in jobs if not is_separator for f in _job(list(job))]
    if not frames:
        raise InputError("No atoms follow a charge and multiplicity line such as '0 1'; add them.")
    for frame in frames:
        note_point_charges(frame, text, _CHARGE_IN_ROUTE)
    return frames


def _job(lines: list[Line]) -> list[Frame]:
    starts = [i for i in range(len(lines) - 1) if _is_state(lines[i]) and lines[i + 1].text.strip()]
    if not starts:
        return []
    header = lines[: starts[0]]
    is_search = any(re.search(r"qst[23]", line.text, re.I) for line in header)
    later = [i for i in starts[1:] if is_search and not lines[i - 1].text.strip()]
    later = [i for i in later if element((*_fields(_bare(lines[i + 1])), "")[0])]
    bounds = itertools.pairwise([starts[0], *later, len(lines)])
    return [_geometry(header, lines[start], lines[start + 1 : end]) for start, end in bounds]


def _bare(line: Line) -> Line:
    """The row without "(PDBName=C,ResName=LIG)", or ONIOM's layer and link atom."""
    return Line(line.number, _ONIOM_LAYER.sub(r"\1", re.sub(r"\([^()=]*=[^()]*\)", "", line.text)))


def _geometry(header: list[Line], state: Line, body: list[Line]) -> Frame:
    has_layers = any(_ONIOM_LAYER.search(line.text) for line in body)
    body = list(map(_bare, body))
    groups = itertools.groupby(body, lambda line: bool(line.text.strip()))
    atoms, *later = (list(group) for filled, group in groups if filled)
    # Of the later sections only variables matter; others hold connectivity or a basis.
    used = {field.lstrip("+-").lower() for line in atoms for field in split_fields(line.text)[1:]}
    for line in itertools.chain.from_iterable(later):
        fields = split_fields(line.text.replace("=", " "))
        if len(fields) > 1 and not is_number(fields[0]):
            if fields[0].lower() in used and is_number(fields[1]):
                atoms.append(Line(line.number, f"{fields[0]} = {fields[1]}"))
            elif _is_stray_atom(fields):
                raise line.error(f"A blank line cuts {line.quoted} off from the atoms; remove it.")
    frame = molecule_specification(atoms)
    if has_layers:
        frame.doubts.append("The ONIOM layers are ignored: every atom is treated alike.")
    if not later and len(body) < len(atoms) + 2:
        frame.doubts.append(
            f"Line {atoms[-1].number}: No blank line closes the atoms; is the file cut short?"
        )
    charge, multiplicity = map(int, _fields(state)[:2])
    with state.blamed():
        frame.state({"charge": charge, "multiplicity": multiplicity}, f"line {state.number}")
    route = itertools.dropwhile(lambda line: not line.text.lstrip().startswith("#"), header)
    frame.unit = "angstrom"
    for line in itertools.takewhile(lambda line: line.text.strip(), route):
        options = re.findall(r"\w+", " ".join(_UNITS.findall(line.text)).lower())
        if any(option.startswith("rad") for option in options):
            raise line.error("Angles in radians are not supported; use degrees.")
        if {"au", "bohr"}.intersection(options):
            frame.unit = "bohr"
    return frame


def _fields(line: Line) -> list[str]:
    return split_fields(line.text.replace(",", " "))


def _is_state(line: Line) -> bool:
    fields = _fields(line)  # fragments add further pairs after the total
    return len(fields) > 0 and len(fields) % 2 == 0 and all(map(is_integer, fields))


def _is_stray_atom(fields: list[str]) -> bool:
    is_cartesian = len(fields) in (4, 5) and all(
        is_number(field) and not is_integer(field) for field in fields[-3:]
    )
    is_internal = len(fields) in (5, 7) and is_integer(fields[1]) and is_integer(fields[3])
    return is_cartesian or (is_internal and not is_integer(fields[2]))
