"""Lines, numbers and atom labels as people and programs write them."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gfjax._support.errors import InputError
from gfjax.geometry.frame import DUMMY, Site
from gfjax.geometry.molecule import ATOMIC_NUMBERS

MAX_LINES = 500_000

_NUMBER = re.compile(
    r"[+-]?(\d+([.,]\d*)?|[.,]\d+)((e|d|\*\^)[+-]?\d+)?|[+-]?(nan|inf(inity)?)", re.I
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060", "")
    | dict.fromkeys("\u201c\u201d", '"')
)
# Psi4's @O and Gh(O), PySCF's ghost-O and X-O, Gaussian's O-Bq and ORCA's O:
_GHOST = re.compile(
    r"@(.+)|gh\((.+)\)|ghost[-_:]?(.+)|x[-_:]([a-z].*)|(.+?)[-_.](?:bq|gh|ghost)\b.*|(.+):", re.I
)
_LABEL = re.compile(r"\d*([a-z]{1,2})(\d+[a-z]?)?(['*]*|[_#.(].*|-\w.*)", re.I)
_SYMBOLS = {symbol.lower(): symbol for symbol in ATOMIC_NUMBERS} | {
    "d": "H",
    "t": "H",
    "x": DUMMY,
    "bq": DUMMY,
}
_BY_NUMBER = {number: symbol for symbol, number in ATOMIC_NUMBERS.items()}
_UNITS = {"angstrom": r"angstroe?ms?|ångströms?|angs?|å", "bohr": r"bohrs?|au|a\.u\.?"}


class Line(NamedTuple):
    number: int  # from 1
    text: str

    def error(self, message: str) -> InputError:
        return InputError(f"Line {self.number}: {message}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this line in any InputError raised inside."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error)) from None

    @property
    def quoted(self) -> str:
        text = " ".join(self.text.split())
        return repr(text if len(text) <= 60 else text[:57] + "...")


def without_typography(text: str) -> str:
    """Plain spaces, minus signs and quotes, for text pasted from a PDF or a web page."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def numbered_lines(text: str) -> list[Line]:
    """The lines; the last one is empty exactly when the text ends with a line end."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"The file is over the limit of {MAX_LINES:,} lines; keep fewer frames.")
    return [Line(*pair) for pair in enumerate(text.split("\n"), 1)]


def split_fields(text: str) -> list[str]:
    """Split at spaces, semicolons, and those commas that are not decimal commas."""
    fields = re.split(r"[#!]", " " + text)[0].replace(";", " ").replace('"', " ").split()
    if "," not in text:
        return fields
    fields = [field.rstrip(",") for field in fields if field.strip(",")]
    if len(fields) > 1 and all("," not in field or is_number(field) for field in fields):
        return fields
    return ",".join(fields).replace(",", " ").split()


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def is_integer(field: str) -> bool:
    return re.fullmatch(r"[+-]?\d{1,18}", field) is not None


def number(field: str, line: Line) -> float:
    if not is_number(field):
        raise line.error(f"{field[:30]!r} is not a number; correct it.")
    value = float(field.lower().replace(",", ".").replace("d", "e").replace("*^", "e"))
    if not math.isfinite(value):
        raise line.error(f"{field[:30]!r} is not a finite number; correct it.")
    return value


def integer(field: str, line: Line) -> int:
    if not is_integer(field):
        raise line.error(f"{field[:30]!r} is not a whole number; correct it.")
    return int(field)


def unit_named(word: str) -> str | None:
    """Either "angstrom" or "bohr", for any of their usual spellings."""
    word = word.strip("()[]").lower()
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, word)), None)


def element(label: str) -> tuple[str, bool] | None:
    """The element behind a label such as "O", "o1", "8" or "Gh(O)", and whether it is a ghost."""
    if label.lower() in _SYMBOLS:
        return _SYMBOLS[label.lower()], False
    ghost = _GHOST.fullmatch(label)
    if ghost:
        label = next(filter(None, ghost.groups()))
    if match := re.fullmatch(r"(\d{1,3})([.,]0*)?", label):
        symbol = _BY_NUMBER.get(int(match[1]))
    else:
        match = _LABEL.fullmatch(label)
        symbol = _SYMBOLS.get(match[1].lower()) if match else None
    return (symbol, bool(ghost)) if symbol else None


def known_element(label: str, line: Line) -> tuple[str, bool]:
    found = element(label)
    if found is None and re.fullmatch(r"q\d*|.+>", label, re.I):  # ORCA's, bare or with an ECP
        raise point_charge_error(line)
    if found is None:
        raise line.error(f"Unknown element {label[:30]!r}; use a symbol such as 'O' or 'O1'.")
    return found


def point_charge_error(line: Line) -> InputError:
    return line.error(
        f"{line.quoted} sets a point charge, which is not read; remove that, and give it with "
        "--point-charges (point_charges=)."
    )


def site(label: str, coordinates: Sequence[str], line: Line) -> Site:
    symbol, ghost = known_element(label, line)
    if len(coordinates) < 3:
        raise line.error(f"{line.quoted} is cut short; an atom needs x, y and z.")
    position = [number(field, line) for field in coordinates]
    written = "".join(coordinates)
    if "," in written and "." in written:
        raise line.error(f"{line.quoted} mixes decimal points and commas; use points only.")
    return Site(symbol, ghost, position)


def cell_of(fields: Sequence[str], line: Line) -> np.ndarray | None:
    """The lattice vectors for three lengths and three angles."""
    from ase.geometry import cellpar_to_cell

    parameters = [number(field, line) for field in (*fields, *[""] * 6)[:6]]
    if max(parameters[:3]) <= 1:  # a unit cube stands for "no cell"
        return None
    try:
        return cellpar_to_cell(parameters)
    except (AssertionError, ArithmeticError):
        raise line.error("These lengths and angles make no cell; correct them.") from None


def check_last_number(numbers: Sequence[str], line: Line) -> None:
    """Refuse a file with no final line end whose last number is shorter than all the others."""
    *others, last = (len(field.replace(",", ".").partition(".")[2]) for field in numbers)
    if len(set(others)) == 1 and others[0] >= 4 and last < others[0]:
        raise line.error(
            f"The file seems cut short inside the number {numbers[-1]!r}; "
            "restore the rest, or end the line with a newline if it is complete."
        )
