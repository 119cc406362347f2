"""XYZ and extended XYZ, with any number of frames."""

import re
from collections import deque
from typing import NamedTuple

import numpy as np

from gfjax.geometry import xyz_comment
from gfjax.geometry.fields import (
    Line,
    cell_of,
    check_last_number,
    element,
    is_integer,
    is_number,
    number,
    numbered_lines,
    site,
    split_fields,
    unit_named,
)
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.molecule import ATOMIC_NUMBERS, MAX_ATOMS, check_atom_count
from gfjax.geometry.names import assign_elements, check_elements

_CELL_VECTOR = re.compile(r"vec[123]|tv", re.I)
_FLAGS = {"0", "1", "+1", "-1"}
_RESULT_COLUMNS = {"charge": {"charge", "charges"}, "spin": {"magmom", "magmoms"}}
_QM9_FOOTER_LINES = 3  # frequencies, SMILES and InChI


class _Row(NamedTuple):
    line: Line
    fields: list[str]

    @property
    def atom_fields(self) -> list[str]:
        """The fields from the label on: Tinker and spreadsheets put a serial number before it."""
        fields = self.fields
        has_serial = len(fields) > 4 and fields[0].isdecimal() and not is_number(fields[1])
        return fields[1:] if has_serial else fields

    @property
    def is_tinker(self) -> bool:
        """A serial number, a force field's name for the atom, x, y, z and a type number."""
        fields = self.atom_fields
        has_type = len(self.fields) > len(fields) > 4 and is_integer(fields[4])
        return has_type and all(map(is_number, fields[1:4]))

    @property
    def is_atom(self) -> bool:
        fields = self.atom_fields
        is_placed = len(fields) > 3 and all(map(is_number, fields[1:4]))
        return is_placed and (bool(element(fields[0])) or self.is_tinker)

    @property
    def resembles_atom(self) -> bool:
        """True of damaged atom lines too, which must be reported and not skipped."""
        fields = self.atom_fields
        if not fields or self.atom_count is not None:
            return False
        numbers = sum(map(is_number, fields[1:]))
        if is_number(fields[0]):
            return numbers > 1 and bool(element(fields[0]) or element(fields[-1]))
        if element(fields[0]):
            return numbers > 0 and (numbers > 1 or len(fields) <= 4)
        return len(fields) > 3 and all(map(is_number, fields[1:4]))

    @property
    def atom_count(self) -> int | None:
        """The number of atoms, if this row can start a frame."""
        match = self.fields and re.fullmatch(r"\+?(\d{1,18})([.,]0*)?", self.fields[0])
        if not match or any(map(is_number, self.fields[1:2])) or self.is_atom:
            return None
        return int(match[1])


class _Rows:
    """A queue of lines, split into fields only once they are reached."""

    def __init__(self, text: str) -> None:
        self._lines = iter(lines := numbered_lines(text))
        self._ahead: deque[_Row] = deque()
        self.last_line = lines[-1]

    def peek(self, offset: int = 0) -> _Row | None:
        while len(self._ahead) <= offset:
            if (line := next(self._lines, None)) is None:
                return None
            self._ahead.append(_Row(line, split_fields(line.text)))
        return self._ahead[offset]

    def pop(self) -> _Row:
        self.peek()
        return self._ahead.popleft()

    def next_filled(self) -> _Row | None:
        """Skip blank and commented lines, and peek."""
        while (row := self.peek()) and not row.fields:
            self.pop()
        return row


def read_xyz(text: str) -> list[Frame]:
    rows = _Rows(text)
    preamble = _skip_text(rows)
    frames = []
    while (start := rows.next_filled()) is not None:
        if start.atom_count is None:
            frames.append(_uncounted_frame(rows, preamble))
        else:
            frames.append(_counted_frame(rows, start.atom_count, preamble))
        preamble = []
    return frames


def _skip_text(rows: _Rows) -> list[Line]:
    """Move on to the next count or atom, and return the lines that were passed."""
    skipped = []
    while (row := rows.peek()) and row.atom_count is None and not row.resembles_atom:
        if row.line.text.strip(" \t,;"):
            skipped.append(row.line)
        rows.pop()
    return skipped


def _uncounted_frame(rows: _Rows, comments: list[Line]) -> Frame:
    atoms: list[_Row] = []
    while row := rows.next_filled():
        if len(atoms) == MAX_ATOMS:
            raise row.line.error(f"The atoms are over the limit of {MAX_ATOMS:,}; use fewer.")
        atoms.append(rows.pop())
    frame = _frame(atoms, comments, None, rows.last_line)
    frame.doubts.append(
        f"There is no atom count, so a missing atom would go unseen; read {len(atoms)} atoms "
        f"from line {atoms[0].line.number} on."
    )
    return frame


def _counted_frame(rows: _Rows, count: int, preamble: list[Line]) -> Frame:
    header = rows.pop()
    with header.line.blamed():
        check_atom_count(count)
    doubts: list[str] = []
    box, first = rows.peek(), rows.peek(1)
    if box and first and first.is_tinker and [*map(is_number, box.fields)] == [True] * 6:
        cell, comments = cell_of(box.fields, rows.pop().line), []
    else:
        cell, comments = None, _take_comment(rows, count, doubts)
    if len(header.fields) > 1:  # Tinker puts the title after the count, with no comment line
        comments.append(Line(header.line.number, " ".join(header.fields[1:])))
        doubts.clear()
    if not (comments and xyz_comment.columns(comments[0])):
        comments += _skip_text(rows)
    atoms: list[_Row] = []
    while len(atoms) < count and (row := rows.next_filled()) and row.atom_count is None:
        atoms.append(rows.pop())
    unit = next(filter(None, map(unit_named, header.fields[1:])), None)
    frame = _frame(atoms, comments + preamble, unit, rows.last_line)
    if len(atoms) < count:
        raise header.line.error(
            f"The count is {count} but only {len(atoms)} atoms follow; "
            "restore the truncated frame or correct the count."
        )
    frame.cell = frame.cell if cell is None else cell
    frame.doubts += [] if atoms[0].is_tinker else doubts
    _read_footer(rows, frame, header, is_qm9=any(c.text.startswith("gdb") for c in comments))
    return frame


def _take_comment(rows: _Rows, count: int, doubts: list[str]) -> list[Line]:
    """Take the comment line, unless it is missing and the first atom stands in its place."""
    first = rows.peek()
    if first is None:
        return []
    if first.is_atom:
        following: list[_Row] = []
        offset = 1
        while len(following) < count and (row := rows.peek(offset)) and row.atom_count is None:
            following += [row] if row.resembles_atom else []
            offset += 1
        # A comment of numbers alone, such as a step and energies, is not an atomic number.
        if not following or is_number(first.fields[0]) == is_number(following[0].fields[0]):
            if len(following) < count:
                doubts.append(
                    f"Line {first.line.number}: There is no comment line; this one is read as "
                    "the first atom."
                )
                return []
            raise first.line.error(
                f"{first.line.quoted} is either the comment or an atom beyond the count of "
                f"{count}; start a comment with '#', or add one and correct the count."
            )
    return [rows.pop().line]


def _read_footer(rows: _Rows, frame: Frame, header: _Row, is_qm9: bool) -> None:
    """Move on to the next frame, making sure that no atom is left behind."""
    vectors, ignored = [], []
    while (row := rows.next_filled()) and row.atom_count is None:
        if _CELL_VECTOR.fullmatch(row.fields[0]):
            vectors.append(site("X", row.fields[1:4], row.line).position)
        elif row.resembles_atom or row.is_atom:
            raise row.line.error(
                f"{row.line.quoted} is an atom beyond the count of {header.atom_count} on line "
                f"{header.line.number}; correct the count."
            )
        else:
            ignored.append(row.line)
        rows.pop()
    if vectors:
        frame.cell = np.array(vectors)
    if ignored := ignored[_QM9_FOOTER_LINES if is_qm9 else 0 :]:
        frame.doubts.append(
            f"Line {ignored[0].number}: The text after the atoms, from {ignored[0].quoted} on, "
            "is ignored."
        )


def _frame(atoms: list[_Row], comments: list[Line], unit: str | None, last_line: Line) -> Frame:
    columns = next(filter(None, map(xyz_comment.columns, comments)), None)
    frame = _extended_frame(atoms, columns) if columns else _plain_frame(atoms, comments)
    frame.unit = unit
    if atoms and atoms[-1].line == last_line and last_line.text == last_line.text.rstrip():
        if columns and columns["pos"].stop == len(atoms[-1].fields):
            check_last_number([f for row in atoms for f in row.fields[-3:]], last_line)
        elif not columns and len(atoms[-1].atom_fields) == 4:
            check_last_number([f for row in atoms for f in row.atom_fields[1:4]], last_line)
    for comment in comments:
        xyz_comment.apply_comment(frame, comment)
    return frame


def _extended_frame(atoms: list[_Row], columns: dict[str, slice]) -> Frame:
    width = max(column.stop for column in columns.values())
    label = columns["species" if "species" in columns else "z"].start
    for line, fields in atoms:
        if len(fields) < width:
            raise line.error(
                f"{line.quoted} has {len(fields)} of the {width} columns that Properties names; "
                "restore the rest."
            )

    def values(name: str) -> np.ndarray | None:
        if name not in columns:
            return None
        table = np.array([[number(f, line) for f in row[columns[name]]] for line, row in atoms])
        return table.ravel() if table.size == len(atoms) else table

    frame = Frame([site(fields[label], fields[columns["pos"]], line) for line, fields in atoms])
    frame.suggest(values("initial_charges"), values("initial_magmoms"))
    for what, names in _RESULT_COLUMNS.items():
        for name in names & columns.keys():
            written = [field for _, row in atoms for field in row[columns[name]]]
            if all(map(is_number, written)) and abs(np.sum(np.asarray(values(name)))) > 0.5:
                frame.unread[what] = f"the column {name!r}"
    return frame


def _plain_frame(atoms: list[_Row], comments: list[Line]) -> Frame:
    labels = [row.atom_fields[0] for row in atoms]
    if atoms and all(row.is_tinker for row in atoms):
        frame = Frame([site("X", row.atom_fields[1:4], row.line) for row in atoms])
        assign_elements(frame, labels)
        return frame
    frame = Frame(_plain_sites(atoms))
    if not labels or not all(label.isdecimal() for label in labels):
        check_elements(frame, labels)
    elif lammps := next((line for line in comments if "Atoms. Timestep" in line.text), None):
        raise lammps.error(
            "In a LAMMPS dump the first column is a type, not an element; write symbols, with "
            "'dump_modify ... element'."
        )
    elif {int(label) for label in labels} >= {1, 2} or set(labels) == {"1"} and len(labels) > 2:
        frame.doubts.append(
            "The first column is read as atomic numbers (1 is H, 2 is He), but looks like atom "
            "types or serial numbers; write element symbols."
        )
    return frame


def _plain_sites(atoms: list[_Row]) -> list[Site]:
    table = [row.atom_fields for row in atoms]
    for (line, _), fields in zip(atoms, table, strict=True):
        if len(fields) > 4 and re.fullmatch(r"[^\s.;]*(,\s?[^\s.;]*){4,}", line.text.strip()):
            raise line.error(
                f"The commas in {line.quoted} may be separators or decimal commas; "
                "use decimal points."
            )
        if (
            len(fields) > 5
            and {*fields[2:5:2]} <= _FLAGS
            and not any(map(is_integer, fields[1:6:2]))
        ):
            raise line.error(
                f"{line.quoted} has MOPAC's optimisation flags after x and y; remove them."
            )
    start = 1
    if table and all(len(fields) > 4 and is_number(fields[4]) for fields in table):
        if all(map(_has_nuclear_charge, atoms)):  # GAMESS: label, nuclear charge, x, y, z
            start = 2
        elif all(is_integer(f[1]) and not any(map(is_integer, f[3:5])) for f in table):
            raise atoms[0].line.error(
                f"In {atoms[0].line.quoted}, the whole number after the element may be x or an "
                "extra column; remove the extra column, or write x with a decimal point."
            )
    return [
        site(fields[0], fields[start : start + 3], row.line)
        for row, fields in zip(atoms, table, strict=True)
    ]


def _has_nuclear_charge(row: _Row) -> bool:
    label, second, *_ = row.atom_fields
    found = element(label)
    short = re.fullmatch(r"(\d{1,3})(\.0?)?", second)
    return bool(found and short and ATOMIC_NUMBERS.get(found[0]) == int(short[1]))
