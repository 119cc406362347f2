"""The refusal of a file that is not UPF, with its format told by its content."""

import re

from gfjax._support.errors import InputError
from gfjax.geometry.molecule import ATOMIC_NUMBERS

_HEAD = 100_000  # characters; CP2K's libraries open with pages of comments
_GTH_BY_NAME = "name a GTH table, as in pseudo='gth-pbe', or give a UPF file"
_SAME_TABLE = "give the UPF file of the same table, which PseudoDojo and ONCVPSP also provide"


def refusal(text: str, name: str) -> InputError:
    head = text[:_HEAD]
    code = _abinit_code(head)
    if code == 8:
        kind, remedy = "ABINIT's psp8 format", _SAME_TABLE
    elif code in (2, 3, 10):
        kind, remedy = f"ABINIT's GTH format (pspcod {code})", _GTH_BY_NAME
    elif _is_cp2k(head):
        kind, remedy = "CP2K's GTH format", _GTH_BY_NAME
    elif "<psml" in head:
        kind, remedy = "the PSML format", _SAME_TABLE
    elif code in (7, 17) or "<paw_dataset" in head or "<paw_setup" in head:
        kind, remedy = "a format for PAW data sets", "give a norm-conserving UPF file"
    else:
        return InputError(
            f"{name!r} is not a UPF file of version 1 or 2; give one. Quantum ESPRESSO's upfconv.x "
            "converts its own older formats and those of FHI98PP."
        )
    return InputError(f"{name!r} is in {kind}, which is not read; {remedy}.")


def _abinit_code(head: str) -> int | None:
    """After a title, a line starts with Z and the valence, and the next with the format's code."""
    rows = _rows(head)[:4]
    for charges, codes in zip(rows, rows[1:], strict=False):
        if _are_numbers(charges, 3) and _are_numbers(codes, 5) and _are_counts(codes[:1]):
            return int(codes[0])
    return None


def _is_cp2k(head: str) -> bool:
    """An element and its names, the electrons of each l, and the local part's radius and size."""
    rows = [row for row in _rows(head) if not row[0].startswith(("#", "!", "&"))]
    if rows and rows[0][0].capitalize() in ATOMIC_NUMBERS:
        names, *rows = rows
        if any("GTH" in word.upper() for word in names):
            return True
    if len(rows) < 2 or not _are_counts(rows[0]) or not _are_numbers(rows[1], 2):
        return False
    return "." in rows[1][0] and _are_counts(rows[1][1:2])


def _rows(head: str) -> list[list[str]]:
    return [row for row in map(str.split, head.replace(",", " ").splitlines()) if row]


def _are_counts(words: list[str]) -> bool:
    return all(re.fullmatch(r"\d{1,2}", word) for word in words)


def _are_numbers(row: list[str], count: int) -> bool:
    """Whether the row starts with so many."""
    return len(row) >= count and all(re.match(r"[-+.]?\d", word) for word in row[:count])
