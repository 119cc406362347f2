"""The geometry inside another program's input: the block is found here, and read elsewhere."""

import json
import re

import numpy as np

from gfjax._support.errors import InputError
from gfjax.geometry.fields import Line, element, numbered_lines, split_fields, unit_named
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.library import reading
from gfjax.geometry.molecule import ATOMIC_NUMBERS
from gfjax.geometry.remarks import note_point_charges, note_remarks
from gfjax.geometry.zmatrix import molecule_specification

_FLAGS = re.I | re.M
_STATE = r"(?P<charge>[+-]?\d{1,4})[ \t,]+(?P<multiplicity>\d{1,4})[ \t]*\n"
_BQ_BLOCK = re.compile(r"(?:^|;)[ \t]*bq\b", _FLAGS)
_PSI4_SETTING = r"no_?(com|reorient)\b|symmetry\b"


def _blocks(text: str, start: str, end: str, kind: str, form: str) -> list[tuple[re.Match, Frame]]:
    """Each block's opening, and its rows as the reader of Z-matrices takes them."""
    lines, found, position, last = numbered_lines(text), [], 0, 0
    opening, closing = (re.compile(rf"^[ \t]*{pattern}", _FLAGS) for pattern in (start, end))
    while (head := opening.search(text, position)) and (tail := closing.search(text, head.end())):
        first = last + text.count("\n", position, head.end())
        last = first + text.count("\n", head.end(), tail.start())
        try:
            frame = molecule_specification(lines[first:last])
        except InputError as error:
            raise InputError(f"In this {kind} input: {error}") from None
        frame.state({key: int(n) for key, n in head.groupdict().items()}, f"line {first}")
        found.append((head, frame))
        position = tail.end()
    if head or not found:
        raise InputError(f"This {kind} input has no geometry that is read; give {form}, or XYZ.")
    return found


def _blanked(match: re.Match) -> str:
    """Nothing in place of the match, but later lines keep their numbers."""
    return "\n" * match[0].count("\n")


def _in_unit(blocks: list[tuple[re.Match, Frame]], bohr: str, text: str) -> list[Frame]:
    for _, frame in blocks:
        frame.unit = "bohr" if re.search(bohr, text, _FLAGS) else "angstrom"
    return [frame for _, frame in blocks]


def read_orca(text: str) -> list[Frame]:
    text = re.sub(r"#.*", "", text)
    form = "its atoms between '* xyz CHARGE MULTIPLICITY' and '*'"
    blocks = _blocks(text, rf"\*[ \t]*(?:xyz|gzmt)[ \t]+{_STATE}", r"(\*|end\b)", "ORCA", form)
    return _in_unit(blocks, r"\bbohrs?\b", text)


def read_qchem(text: str) -> list[Frame]:
    text = re.sub(r"!.*", "", text)
    text = re.sub(r"(?i)\$molecule\s+read\s+\$end", _blanked, text)
    text = re.sub(r"(?m)^[ \t]*--.*\n[ \t]*[+-]?\d+[ \t]+\d+[ \t]*$", "\n", text)  # fragments
    form = "a charge, a multiplicity and atoms between $molecule and $end"
    blocks = _blocks(text, rf"\$molecule\s+{_STATE}", r"\$end", "Q-Chem", form)
    return _in_unit(blocks, r"\binput_bohr[ \t=]+(true|1)", text)


def read_nwchem(text: str) -> list[Frame]:
    text = re.sub(r"(?im)#.*|^[ \t]*symmetry[ \t]+(group[ \t]+)?c1\b.*", "", text)
    # A Z-matrix is a block within the geometry. Masses change nothing here.
    text = re.sub(r"(?ims)^[ \t]*(?:zmat\w*|zmt)\b(.*?)(?:^[ \t]*z?end\b|\Z)", r"\1", text)
    text = re.sub(r"(?i)\bmass[ \t]+[\d.]+", "", text)
    # Within these blocks "bq" is an atom's tag. Elsewhere it opens a block of point charges.
    tagged = r"(?ims)^[ \t]*(geometry|basis|ecp)\b.*?(\bend\b|\Z)"
    note_point_charges(charges := Frame([]), re.sub(tagged, _blanked, text), _BQ_BLOCK)
    text = re.sub(r"(?im)^[ \t]*bq\b.*\n[ \t]*load\b.*", _blanked, text)
    if found := re.search(r"^[ \t]*(symmetry|system|zcoord|load)\b", text, _FLAGS):
        raise InputError(f"NWChem's {found[1]!r} directive is not read; give all the atoms as XYZ.")
    blocks = _blocks(text, r"geometry\b.*\n", r"end\b", "NWChem", "atoms between geometry and end")
    for head, frame in blocks:
        frame.doubts += charges.doubts
        word = re.search(r"\b(?:units?[ \t]+|(?=(?:au|bohr|nm|pm)\s))(\S+)", head[0].lower())
        spelling = word[1] if word else frame.unit or "angstrom"
        frame.unit = {"an": "angstrom", "atomic": "bohr"}.get(spelling, unit_named(spelling))
        if not frame.unit:
            raise InputError(f"NWChem's unit {spelling[:20]!r} is not read; use angstrom or au.")
        for key, name in (("charge", "charge"), ("mult", "mult"), ("nopen", "unpaired")):
            values = set(re.findall(rf"(?:^|;)[ \t]*{key}[ \t]+([+-]?\d+\.?\d*)", text, _FLAGS))
            if len(values) == 1 and len(blocks) == 1:  # else it changes from task to task
                frame.state({name: float(values.pop())}, f"the {key} directive")
        note_remarks(frame, " ".join(re.findall(r"(?i)\b[a-z]+[lt]et\b", text)), is_title=True)
    return [frame for _, frame in blocks]


def read_psi4(text: str) -> list[Frame]:
    text = re.sub(r"#.*", "", text)
    frames, number, position = [], 1, 0
    for block in re.finditer(r"^[ \t]*molecule[ \t\w]*\{([^{}]*)\}", text, _FLAGS):
        if re.search(r"pubchem|efp", block[1], re.I):
            raise InputError("This Psi4 input has a PubChem name or EFP; give the geometry as XYZ.")
        number, position = number + text.count("\n", position, block.start()), block.start()
        rows = re.sub(rf"(?im)^[ \t]*({_PSI4_SETTING}).*|(?<=\w)@[\d.]+", "", block[1])  # @: mass
        try:
            frames.append(_psi4_molecule([Line(*x) for x in enumerate(rows.split("\n"), number)]))
        except InputError as error:
            raise InputError(f"In this Psi4 input: {error}") from None
    if not frames:
        raise InputError("This Psi4 input has no geometry; add a whole 'molecule {...}' block.")
    assigned = set(re.findall(r"(?m)^[ \t]*\w+\.(\w+)[ \t]*=(?!=)", text))  # as in "water.r = 1"
    changes = re.findall(r"set_(?:molecular_charge|multiplicity|units)", text)
    changes += sorted(assigned.intersection(re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=", text)))
    for frame in frames if changes else ():
        frame.doubts.append(f"The later use of {changes[0]!r} in this Psi4 input is not followed.")
    return frames


def _psi4_molecule(lines: list[Line]) -> Frame:
    """Unless the whole has a state, the fragments' charges and unpaired electrons add up."""
    rows, states = [], {}
    nuclei: list[list[int]] = [[]]  # by fragment
    for line in lines:
        label, *rest = split_fields(line.text.replace(",", " ")) or [""]
        if state := re.fullmatch(r"([+-]?\d{1,4})(?:\.0*)? ([1-9]\d?)", " ".join([label, *rest])):
            if len(nuclei) in states:
                raise line.error("This is a second charge and multiplicity; remove one.")
            states[len(nuclei)] = int(state[1]), int(state[2]) - 1
            continue
        rows.append(line)
        if label == "--":
            nuclei.append([])
        elif "=" not in line.text and (atom := element(label)):
            nuclei[-1].append(0 if atom[1] else ATOMIC_NUMBERS.get(atom[0], 0))
    frame = molecule_specification(rows)
    frame.unit = frame.unit or "angstrom"
    if states:
        parts = [states.get(i, (0, sum(z) % 2)) for i, z in enumerate(nuclei, 1)]
        charge, spin = states[1] if 1 in states and not nuclei[0] else np.sum(parts, axis=0)
        frame.state({"charge": charge, "unpaired": spin}, "the molecule block")
    return frame


def read_qcschema(text: str) -> list[Frame]:
    """A molecule, or the one inside an input or a result."""
    with reading("JSON", "QCSchema"):
        document = json.loads(text)
        keys = ("final_molecule", "molecule", "initial_molecule")
        found = next((document[key] for key in keys if key in document), document)
        symbols = [symbol.capitalize() for symbol in found["symbols"]]
        positions = np.array(found["geometry"], float).reshape(len(symbols), 3)
        atoms = zip(symbols, found.get("real") or [True] * len(symbols), positions, strict=True)
        frame = Frame([Site(symbol, not real, r) for symbol, real, r in atoms], unit="bohr")
        for name, plural in (("charge", "charges"), ("multiplicity", "multiplicities")):
            if (value := found.get(f"molecular_{name}")) is not None:
                frame.state({name: value}, f"molecular_{name}")
            elif set(found.get(f"fragment_{plural}") or ()) - {None, int(name != "charge")}:
                frame.unread["charge" if name == "charge" else "spin"] = f"fragment_{plural}"
    return [frame]
