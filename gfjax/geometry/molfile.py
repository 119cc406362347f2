"""MDL molfiles (V2000 and V3000), alone or as the records of an SDF file."""

import dataclasses
import itertools
import math
import re

from gfjax.geometry.fields import Line, integer, is_number, number, numbered_lines, site
from gfjax.geometry.frame import STATE_KEYS, Frame, Site
from gfjax.geometry.molecule import check_atom_count
from gfjax.geometry.remarks import note_remarks

_UNPAIRED = {0: 0, 1: 0, 2: 1, 3: 2}  # by radical code: none, singlet, doublet, triplet
_BOND_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5, 9: 0.0, 10: 0.0}  # 9, 10: dative, hydrogen bond
_VALENCE_ELECTRONS = {"B": 3, "C": 4, "Si": 4, "N": 5, "P": 5, "O": 6, "S": 6, "Se": 6}
_VALENCE_ELECTRONS |= dict.fromkeys(("F", "Cl", "Br", "I"), 7)
_FIXED_PAIR = re.compile(r"([ \d]{2}\d)([ \d]{2}\d)(\s.*|)")


@dataclasses.dataclass
class _Atom:
    line: Line
    site: Site
    charge: int = 0
    radical: int = 0
    valence: int | None = None
    bonds: list[float] = dataclasses.field(default_factory=list)


def read_molfile(text: str) -> list[Frame]:
    groups = itertools.groupby(numbered_lines(text), lambda line: line.text.strip() == "$$$$")
    records = [list(group) for is_separator, group in groups if not is_separator]
    return [_record(lines) for lines in records if any(line.text.strip() for line in lines)]


def _record(lines: list[Line]) -> Frame:
    # Look for the counts line, since editors strip an empty title.
    tagged = (i for i, line in enumerate(lines) if re.search(r"\d\s*V[23]000\W*$", line.text, re.I))
    start = next(tagged, 3)
    end = next((i for i, line in enumerate(lines) if line.text.split()[:2] == ["M", "END"]), -1)
    if end <= start:
        last = next(line for line in reversed(lines) if line.text.strip())
        raise last.error("The molfile is cut short, or lacks its 'M  END' line; restore the rest.")
    body = [line for line in lines[start + 1 : end] if line.text.strip()]
    is_v3000 = "V3000" in lines[start].text.upper()
    atoms = (_v3000_atoms if is_v3000 else _v2000_atoms)(lines[start], body)

    frame = Frame([atom.site for atom in atoms])
    if any(atom.charge for atom in atoms):
        frame.charge = sum(atom.charge for atom in atoms)
        frame.sources["charge"] = "the formal charges"
    radicals = [_UNPAIRED[atom.radical] for atom in atoms if atom.radical]
    if radicals:
        frame.sources["spin"] = "the radical marks"
    if len(radicals) == 1:
        frame.spin = radicals[0]
    elif radicals:  # the file does not say how the centres couple
        frame.default_spin = sum(radicals)
    _read_data_items(frame, lines[end:])
    note_remarks(frame, lines[0].text if start > 2 else "", is_title=True)
    others = "\n".join(line.text for line in lines[:start] + lines[end:])
    note_remarks(frame, re.sub(r"(?m)^>[^<\n]*(<.*>).*", r"\1", others))
    _check_dimensions(frame, atoms, lines[:start])
    _check_hydrogens(frame, atoms)
    return frame


def _integer_fields(line: Line) -> list[str]:
    """Fields of three columns each, which run together from 100 on."""
    if match := _FIXED_PAIR.fullmatch(line.text):
        return [match[1].strip(), match[2].strip(), *match[3].split()]
    return line.text.split()


def _v2000_atoms(counts: Line, body: list[Line]) -> list[_Atom]:
    atom_count, bond_count = (integer(f, counts) for f in (*_integer_fields(counts), "", "")[:2])
    with counts.blamed():
        check_atom_count(atom_count)
    table = list(itertools.takewhile(_atom_fields, body))
    if len(table) != atom_count:
        stop = body[len(table)] if len(table) < min(atom_count, len(body)) else None
        raise counts.error(
            f"The count is {atom_count} but {len(table)} atoms follow"
            + (f" before line {stop.number}, {stop.quoted}" if stop else "")
            + "; correct the count or the atoms."
        )
    atoms = [_v2000_atom(_atom_fields(line), line) for line in table]
    by_index = dict(enumerate(atoms, 1))
    rest = body[atom_count:]
    bonds = list(itertools.takewhile(lambda line: line.text.lstrip()[0].isdigit(), rest))
    if len(bonds) < bond_count:
        raise counts.error(f"The count is {bond_count} but {len(bonds)} bonds follow; correct it.")
    for line in bonds[:bond_count]:
        first, second, kind = (*_integer_fields(line), "", "")[:3]
        _add_bond(by_index, first, second, kind, line)

    marks = [line for line in rest if line.text.split()[:2] in (["M", "CHG"], ["M", "RAD"])]
    if marks:  # these supersede every charge and radical of the atom block
        for atom in atoms:
            atom.charge = atom.radical = 0
    for line in marks:
        _, kind, *fields = line.text.split()
        if not fields or len(fields) != 1 + 2 * integer(fields[0], line):
            raise line.error(f"{line.quoted} does not hold as many pairs as it says; correct it.")
        for index, value in zip(fields[1::2], fields[2::2], strict=True):
            _mark(_atom_at(by_index, index, line), kind, value, line)
    return atoms


def _atom_fields(line: Line) -> list[str]:
    """x, y, z, the symbol and the flags; empty if this is no atom line."""
    text = line.text
    for fields in (text.split(), [text[:10], text[10:20], text[20:30], *text[30:].split()]):
        fields = [field.strip() for field in fields]
        if len(fields) > 3 and all(map(is_number, fields[:3])) and not is_number(fields[3]):
            return fields
    return []


def _v2000_atom(fields: list[str], line: Line) -> _Atom:
    x, y, z, label, *flags = fields
    numbers = [integer(flag, line) for flag in flags[:6]] + [0] * 6
    code, valence = numbers[1], numbers[5]
    if not 0 <= code <= 7:
        raise line.error(f"The charge code is {code}; use 0 to 7, or an 'M  CHG' line.")
    return _Atom(
        line,
        site(label, (x, y, z), line),
        charge=4 - code if code else 0,
        radical=2 if code == 4 else 0,
        valence=valence % 15 if valence else None,  # 15 stands for zero
    )


def _v3000_atoms(header: Line, body: list[Line]) -> list[_Atom]:
    atoms: dict[int, _Atom] = {}
    counts, count, block, pending = header, None, "", ""
    for line in body:
        pending += re.sub(r"^\s*M\s+V30\s?", "", line.text).rstrip()
        if pending.endswith("-"):  # continued on the next line
            pending = pending[:-1]
            continue
        first, *fields = pending.split() + [""] * 4
        pending = ""
        if first in ("BEGIN", "END"):
            block = fields[0] if first == "BEGIN" else ""
        elif first == "COUNTS":
            counts, count = line, integer(fields[0], line)
            with line.blamed():
                check_atom_count(count)
        elif block == "ATOM":
            atom = _Atom(line, site(fields[0], [f for f in fields[1:4] if f], line))
            if atoms.setdefault(integer(first, line), atom) is not atom:
                raise line.error(f"Two atoms have the index {first}; renumber one.")
            for key, _, value in (field.partition("=") for field in fields[4:]):
                _mark(atom, key.upper(), value, line)
        elif block == "BOND":
            _add_bond(atoms, fields[1], fields[2], fields[0], line)
    if count != len(atoms):
        raise counts.error(
            f"COUNTS gives {count or 'no'} atoms but {len(atoms)} follow; correct the count."
        )
    return list(atoms.values())


def _atom_at(atoms: dict[int, _Atom], index: str, line: Line) -> _Atom:
    if integer(index, line) not in atoms:
        raise line.error(f"{line.quoted} refers to atom {index}, which is missing; correct it.")
    return atoms[int(index)]


def _add_bond(atoms: dict[int, _Atom], first: str, second: str, kind: str, line: Line) -> None:
    for index in (first, second):
        _atom_at(atoms, index, line).bonds.append(_BOND_ORDERS.get(integer(kind, line), 1.0))


def _mark(atom: _Atom, key: str, value: str, line: Line) -> None:
    if key == "CHG":
        atom.charge = integer(value, line)
    elif key == "VAL" and integer(value, line):
        atom.valence = max(int(value), 0)  # -1 stands for zero
    elif key == "RAD":
        atom.radical = integer(value, line)
        if atom.radical not in _UNPAIRED:
            raise line.error(f"The radical code is {value}; use 0 to 3.")


def _read_data_items(frame: Frame, lines: list[Line]) -> None:
    for heading, line in itertools.pairwise(lines):
        match = re.match(r">.*<(.+?)>", heading.text)
        key = match[1].lower().replace(" ", "_") if match else None
        if key in STATE_KEYS and is_number(line.text.strip()):
            value = number(line.text.strip(), line)
            with line.blamed():
                frame.state({key: value}, f"the data item <{key}>")


def _check_dimensions(frame: Frame, atoms: list[_Atom], header: list[Line]) -> None:
    if len(atoms) == 1 or any(atom.site.position[2] for atom in atoms):
        return
    tags = {match[1]: line for line in header if (match := re.search(r"([23]D)\b", line.text))}
    tetrahedral = [a for a in atoms if a.site.symbol in ("C", "N", "Si") and len(a.bonds) > 3]
    if tetrahedral or ("2D" in tags and "3D" not in tags):
        raise (tags.get("2D") or tetrahedral[0].line).error(
            "This is a flat 2D drawing, not a geometry; generate 3D coordinates "
            "(obabel --gen3d, or PubChem's 3D conformer), or use XYZ if these are meant."
        )
    if "3D" not in tags:
        frame.doubts.append("Every z is 0 and the header does not say 3D; is this a 2D drawing?")


def _implicit_hydrogens(atom: _Atom) -> int:
    bonded = math.ceil(sum(atom.bonds))
    if atom.valence is not None:
        return max(atom.valence - bonded, 0)
    if atom.site.symbol not in _VALENCE_ELECTRONS:
        return 0
    electrons = _VALENCE_ELECTRONS[atom.site.symbol] - atom.charge
    unshared = {0: 0, 1: 2, 2: 1, 3: 2}[atom.radical]
    return max(min(electrons, 8 - electrons) - unshared - bonded, 0)


def _check_hydrogens(frame: Frame, atoms: list[_Atom]) -> None:
    """Molfiles may leave hydrogens implicit, but a calculation needs every nucleus."""
    short = [atom for atom in atoms if _implicit_hydrogens(atom)]
    has_hydrogen = any(atom.site.symbol == "H" for atom in atoms)
    if not short or (has_hydrogen and not any(atom.bonds for atom in atoms)):
        return
    message = (
        f"The bonds imply {sum(map(_implicit_hydrogens, short))} missing hydrogens, starting at "
        f"this {short[0].site.symbol}; add them (obabel -h), mark radicals, or use XYZ."
    )
    if not has_hydrogen:
        raise short[0].line.error(message)
    frame.doubts.append(f"Line {short[0].line.number}: {message}")  # or the bond orders are off
