"""Z-matrices, with variables, dummy atoms, and Cartesian rows among the internal ones."""

import re

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError
from gfjax.geometry.fields import (
    Line,
    element,
    is_integer,
    is_number,
    known_element,
    number,
    numbered_lines,
    point_charge_error,
    split_fields,
    unit_named,
)
from gfjax.geometry.frame import DUMMY, Frame, Site
from gfjax.geometry.molecule import check_atom_count
from gfjax.geometry.xyz_comment import apply_comment

Vector = Float[np.ndarray, " 3"]

_HEADING = re.compile(r"(variables|constants|end)\s*:?|--", re.I)
_NAME = re.compile(r"[a-z_]\w*", re.I)
_COLLINEAR = 1e-6  # the sine of an angle below which three atoms define no plane


def read_zmatrix(text: str) -> list[Frame]:
    lines = [line for line in numbered_lines(text) if split_fields(line.text)]
    first = next((i for i, line in enumerate(lines) if _starts_matrix(line)), None)
    if first is None:
        raise InputError("No Z-matrix found; its first row is an element alone, such as 'O'.")
    header = lines[:first]
    for line in header:
        label, *rest = split_fields(line.text)
        if len(rest) in (2, 4, 6) and is_integer(rest[0]) and label.isalpha() and element(label):
            raise line.error(f"{line.quoted} comes before the first atom; restore the first row.")
    frame = molecule_specification(lines[first:])
    for line in header:
        apply_comment(frame, line)
    return [frame]


def _starts_matrix(line: Line) -> bool:
    label, *rest = split_fields(line.text)
    is_formula = re.fullmatch(r"[A-Z][a-z]?\d+[A-Z]", label)  # a title such as H2O
    is_cartesian = len(rest) == 3 and all(map(is_number, rest))
    return bool(element(label)) and not is_formula and (not rest or is_cartesian)


def molecule_specification(lines: list[Line]) -> Frame:
    """Read rows of atoms and the variables that they use."""
    frame = Frame([])
    rows, variables, vectors = [], _Variables(), []
    for line in lines:
        fields = split_fields(line.text.replace("=", " = ") if _is_assignment(line) else line.text)
        if not fields or _HEADING.fullmatch(" ".join(fields)):
            continue
        if fields[0].lower() in ("unit", "units") and unit_named(fields[-1]):
            frame.unit = unit_named(fields[-1])
        elif fields[0].lower() == "tv":
            vectors.append([number(field, line) for field in (*fields, "", "", "")[1:4]])
        elif _is_assignment(line) or (len(fields) == 2 and _NAME.fullmatch(fields[0])):
            variables.define([field for field in fields if field != "="], line)
        else:
            rows.append((line, fields))
    check_atom_count(len(rows))
    labels: dict[str, list[int]] = {}
    for line, (label, *fields) in rows:
        if _has_charge(label, fields, len(frame.sites)):
            raise point_charge_error(line)
        symbol, ghost = known_element(label, line)
        position = _position(fields, frame.sites, labels, variables, line)
        labels.setdefault(label.lower(), []).append(len(frame.sites))
        frame.sites.append(Site(symbol, ghost, position.tolist()))
    variables.check_unused(frame)
    frame.sites = [site for site in frame.sites if site.symbol != DUMMY]
    frame.cell = np.array(vectors) if vectors else None
    return frame


def _has_charge(label: str, fields: list[str], placed: int) -> bool:
    """NWChem's "charge 0.5" after a position, or a fourth number after the x, y and z of a Bq."""
    if len(fields) == 4 and all(map(is_number, fields)) and re.match(r"bq|x(?!e)", label, re.I):
        is_frozen = fields[0] in ("0", "-1") and not any(map(is_integer, fields[1:]))
        return not is_frozen and not (placed == 2 and fields[0] in ("1", "2"))
    return "charge" in map(str.lower, fields)


def _is_assignment(line: Line) -> bool:
    return re.match(r'[\s"]*\w+\s*=', line.text) is not None


class _Variables:
    def __init__(self) -> None:
        self._values: dict[str, float] = {}
        self._unused: dict[str, Line] = {}

    def define(self, fields: list[str], line: Line) -> None:
        if len(fields) != 2:
            raise line.error(f"{line.quoted} is not one name and one value; write 'r = 0.96'.")
        name, value = fields[0].lower(), number(fields[1], line)
        if self._values.setdefault(name, value) != value:
            raise line.error(f"The variable {fields[0]!r} has two values; remove one.")
        self._unused[name] = line

    def value(self, field: str, line: Line) -> float:
        name = field.lstrip("+-").lower()
        if name in self._values:
            self._unused.pop(name, None)
            return -self._values[name] if field.startswith("-") else self._values[name]
        if _NAME.fullmatch(name) and not is_number(field):
            raise line.error(f"The variable {field!r} has no value; add '{name} = ...' below.")
        return number(field, line)

    def check_unused(self, frame: Frame) -> None:
        """A row cut down to "H 1" reads like a variable, and a lost row leaves some unused."""
        for name, line in self._unused.items():
            if element(name) and not _is_assignment(line):
                raise line.error(f"{line.quoted} is cut short; give the rest of the row.")
            frame.doubts.append(f"Line {line.number}: No atom uses {name!r}; is a row missing?")


def _position(
    fields: list[str],
    placed: list[Site],
    labels: dict[str, list[int]],
    variables: _Variables,
    line: Line,
) -> Vector:
    # Gaussian may put 0 or -1 (frozen) before x, y and z, and 0 after a dihedral.
    if len(fields) == 4 and fields[0] in ("0", "-1"):
        fields = fields[1:]
    elif len(fields) == 7 and fields[-1] == "0":
        fields = fields[:-1]
    if len(fields) == 3 and not (len(placed) > 1 and _reads_as_references(fields, placed, labels)):
        return np.array([variables.value(field, line) for field in fields])
    needed = min(len(placed), 3)
    if len(fields) != 2 * needed:
        parts = ["the element", "an atom and a distance", "an atom and an angle"]
        parts.append("an atom and a dihedral")
        raise line.error(
            f"{line.quoted} has {len(fields) + 1} fields, but row {len(placed) + 1} needs "
            f"{2 * needed + 1}: {', '.join(parts[: needed + 1])}."
        )
    if not placed:
        return np.zeros(3)
    references = [_reference(field, len(placed), labels, line) for field in fields[::2]]
    if len(set(references)) < needed:
        raise line.error(f"{line.quoted} refers to one atom twice; use different atoms.")
    distance, *angles = (variables.value(field, line) for field in fields[1::2])
    if distance <= 0:
        raise line.error(f"The distance is {distance:g}; give a positive one.")
    if angles and not 0 <= angles[0] <= 180:
        raise line.error(f"The angle is {angles[0]:g}; give one from 0 to 180 degrees.")
    anchors = [np.array(placed[index].position) for index in references]
    return _place(anchors, distance, np.radians(angles).tolist(), line)


def _reads_as_references(
    fields: list[str], placed: list[Site], labels: dict[str, list[int]]
) -> bool:
    """Whether three fields are "1 0.96 2", a row cut short, and not x, y and z."""
    ends = fields[::2]
    return (
        ends[0] != ends[1]
        and not is_integer(fields[1])
        and all(f.lower() in labels or (is_integer(f) and 1 <= int(f) <= len(placed)) for f in ends)
    )


def _reference(field: str, placed: int, labels: dict[str, list[int]], line: Line) -> int:
    if is_integer(field) and 1 <= int(field) <= placed:
        return int(field) - 1
    if not is_integer(field) and len(labels.get(field.lower(), ())) == 1:
        return labels[field.lower()][0]
    raise line.error(
        f"{field!r} does not name one earlier atom; use a row number from 1 to {placed}."
    )


def _place(anchors: list[Vector], distance: float, angles: list[float], line: Line) -> Vector:
    """The point at that distance from anchor 0, angle to anchor 1 and dihedral to anchor 2."""
    if not angles:
        return anchors[0] + [0.0, 0.0, distance]
    axis = anchors[1] - anchors[0]
    if not axis.any():
        raise line.error("Two atoms that this row refers to coincide; move one.")
    axis = axis / np.linalg.norm(axis)
    if abs(np.sin(angles[0])) < _COLLINEAR:  # on the axis, where a dihedral means nothing
        return anchors[0] + distance * np.cos(angles[0]) * axis
    towards = anchors[2] - anchors[1] if len(angles) == 2 else np.eye(3)[np.abs(axis).argmin()]
    across = towards - (towards @ axis) * axis
    if np.linalg.norm(across) <= _COLLINEAR * np.linalg.norm(towards):
        raise line.error(
            "The three atoms that this row refers to lie on a line, so its dihedral is "
            "undefined; refer to a dummy atom X off the line."
        )
    across = across / np.linalg.norm(across)
    angle, dihedral = (*angles, 0.0)[:2]
    radial = np.cos(dihedral) * across + np.sin(dihedral) * np.cross(across, axis)
    return anchors[0] + distance * (np.cos(angle) * axis + np.sin(angle) * radial)
