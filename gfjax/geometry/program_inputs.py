"""The geometry inside another program's input: the block is found here, and read elsewhere."""

import json
import re

import numpy as np

from gfjax._support.errors import InputError
from gfjax.geometry.fields import numbered_lines, unit_named
from gfjax.geometry.frame import Frame, Site
from gfjax.geometry.library import optional, reading
from gfjax.geometry.remarks import note_remarks
from gfjax.geometry.zmatrix import molecule_specification

_FLAGS = re.I | re.M
_STATE = r"(?P<charge>[+-]?\d{1,4})[ \t,]+(?P<multiplicity>\d{1,4})[ \t]*\n"
_MAX_FRAGMENTS = 8  # QCElemental tries every combination of their charges and spins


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
        raise InputError(f"This {kind} input is read only with {form}; give the geometry as XYZ.")
    return found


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
    text = re.sub(r"(?i)\$molecule\s+read\s+\$end", lambda m: "\n" * m[0].count("\n"), text)
    text = re.sub(r"(?m)^[ \t]*--.*\n[ \t]*[+-]?\d+[ \t]+\d+[ \t]*$", "\n", text)  # fragments
    form = "a charge, a multiplicity and atoms between $molecule and $end"
    blocks = _blocks(text, rf"\$molecule\s+{_STATE}", r"\$end", "Q-Chem", form)
    return _in_unit(blocks, r"\binput_bohr[ \t=]+(true|1)", text)


def read_nwchem(text: str) -> list[Frame]:
    text = re.sub(r"(?im)#.*|^[ \t]*symmetry[ \t]+(group[ \t]+)?c1\b.*", "", text)
    if found := re.search(r"^[ \t]*(symmetry|system|zmatrix|zmt|zcoord|load)\b", text, _FLAGS):
        raise InputError(f"NWChem's {found[1]!r} directive is not read; give all the atoms as XYZ.")
    blocks = _blocks(text, r"geometry\b.*\n", r"end\b", "NWChem", "atoms between geometry and end")
    for head, frame in blocks:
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
    qcelemental = optional("qcelemental", "a Psi4 input")
    text = re.sub(r"#.*", "", text)
    frames = []
    for block in re.findall(r"^[ \t]*molecule[ \t\w]*\{([^{}]*)\}", text, _FLAGS):
        # "pubchem:" would send QCElemental to the network.
        if re.search(r"pubchem|efp", block, re.I) or block.count("--") >= _MAX_FRAGMENTS:
            raise InputError(
                f"This Psi4 input has a PubChem name, EFP or over {_MAX_FRAGMENTS} fragments; "
                "give the geometry as XYZ."
            )
        with reading("QCElemental", "a Cartesian Psi4 input"):
            read, given = qcelemental.molparse.from_string(block, "psi4", return_processed=True)
            found = read["qm"]
            sites = map(Site, found["elem"].tolist(), ~found["real"], found["geom"].reshape(-1, 3))
        frame = Frame(list(sites), unit=found["units"].lower())
        if "molecular_charge" in given or set(given["fragment_charges"]) != {None}:
            state = {"charge": found["molecular_charge"], "mult": found["molecular_multiplicity"]}
            frame.state(state, "the molecule block")
        if change := re.search(r"set_(molecular_charge|multiplicity)|set_units", text):
            frame.doubts.append(f"The call of {change[0]} in this Psi4 input is not followed.")
        frames.append(frame)
    if not frames:
        raise InputError("This Psi4 input has no whole 'molecule {...}' block; use XYZ.")
    return frames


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
