"""The tagged sections of a UPF file, and the numbers in them.

Version 1 is not XML, and many files of version 2 are not well-formed, so sections are found by
their tags. Reading takes time linear in the text: each search starts where the last one ended, and
one that fails is not tried again.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_PROSE = re.compile(r"(?i)<PP_INFO\b|<!--")
_PROSE_ENDS = {"<PP_INFO": re.compile(r"(?i)</PP_INFO\s*>"), "<!--": re.compile("-->")}
# Nothing has to follow this, so it never backtracks. It stops at ">" or at an unclosed quote.
_INSIDE_TAG = re.compile(r"""[^>"']*(?:(?:"[^"]*"|'[^']*')[^>"']*)*""")
# Without the look-behind, a long word would be read again from each of its letters.
_ATTRIBUTE = re.compile(r"""(?<!\w)(\w+)\s*=\s*("[^"]*"|'[^']*')""")
# Fortran may write an exponent with D, or with no letter if it has three digits.
_ODD_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}(?![\d.])))")


class DamageError(ValueError):
    """What is wrong with a file, as a clause."""


class Section(NamedTuple):
    attributes: dict[str, str]
    body: str


def without_prose(text: str) -> str:
    """The text less its comments and <PP_INFO>, which may hold anything, tags too."""
    kept, ends = [], dict(_PROSE_ENDS)
    kept_to = searched_to = 0
    while ends and (start := _PROSE.search(text, searched_to)):
        kind, searched_to = start[0].upper(), start.end()
        if kind in ends and (end := ends[kind].search(text, searched_to)):
            kept.append(text[kept_to : start.start()])
            kept_to = searched_to = end.end()
        else:
            ends.pop(kind, None)  # no later one is closed either
    return "".join([*kept, text[kept_to:]])


def sections(text: str, tag: str, numbered: bool = False) -> list[Section]:
    """Every <tag>, and if `numbered` every <tag.1> and the like."""
    name = tag + r"(?:\.[^\s/<>]+)?" * numbered
    opening, closing = re.compile(rf"(?i)<({name})(?=[\s/>])"), re.compile(rf"(?i)</({name})\s*>")
    found, place = [], 0
    while start := opening.search(text, place):
        inside = _INSIDE_TAG.match(text, start.end())
        assert inside is not None
        if not text.startswith(">", inside.end()):
            raise DamageError(f"the tag <{start[1][:20]}> lacks its '>' or a closing quote")
        body, place = "", inside.end() + 1
        if not inside[0].endswith("/"):
            end = closing.search(text, place)
            if end is None or end[1].upper() != start[1].upper():
                raise DamageError(f"<{start[1][:20]}> is not closed")
            body, place = text[place : end.start()], end.end()
        pairs = _ATTRIBUTE.findall(inside[0])
        found.append(Section({key.lower(): value[1:-1].strip() for key, value in pairs}, body))
    return found


def section(text: str, tag: str) -> Section:
    if not (found := sections(text, tag)):
        raise DamageError(f"it has no <{tag}>")
    return found[0]


def rows_of(body: str) -> list[list[str]]:
    """The words of each line that has any."""
    return [row for row in map(str.split, body.splitlines()) if row]


def whole(word: str, what: str) -> int:
    if not re.fullmatch(r"\d{1,9}", word):
        raise DamageError(f"{what} is {word[:20]!r}, not a whole number")
    return int(word)


def numbers(body: str, what: str, count: int | None = None) -> Float[np.ndarray, " count"]:
    try:
        values = np.array([float(word) for word in _ODD_EXPONENT.sub("e", body).split()])
    except ValueError:
        raise DamageError(f"{what} holds something other than numbers") from None
    if count is not None and len(values) != count:
        raise DamageError(f"{what} has {len(values)} numbers where {count} are due")
    if not np.isfinite(values).all():
        raise DamageError(f"{what} holds NaN or infinity")
    return values


def column(rows: list[list[str]], what: str, count: int) -> Float[np.ndarray, " count"]:
    """So many numbers. Some generators fill the last row with more, which Fortran skips."""
    widths = {len(row) for row in rows}
    words = [word for row in rows for word in row]
    # A number that was lost or added on the way leaves rows of two widths.
    is_padded = len(rows) > 1 and len(widths) == 1 and 0 < len(words) - count < len(rows[0])
    return numbers(" ".join(words), what, None if is_padded else count)[:count]
