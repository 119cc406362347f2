"""Charges and spin outside a format's own fields: in other text, and in files beside it."""

import os
import re

from gfjax._support.errors import InputError
from gfjax._support.text import read_text
from gfjax.geometry.frame import Frame

_MAX_LENGTH = 200_000  # bounds the time that the patterns can take
# A key and a value other than that of a neutral singlet, as in "tot_charge = -1" or "NUPDOWN 2".
_GAP = r"""(?![a-z])(?:[ \t"'=:>(]|\bis\b|\bof\b|\bstate\b){0,20}(?:(?<=>)\n)?"""
_NONZERO = r"[+-]?(?![\d.]{1,30}e-)(?:[1-9]|0?[.,]\d?[1-9])[\d.,/]{0,8}"
_KEYED = {
    "charge": rf"(?:charge?|chrg|chg|ichar){_GAP}{_NONZERO}",
    "spin": rf"(?:mult(?:ip?|iplicity)?|2s ?\+ ?1){_GAP}(?:[2-9]|1\d)|(?:(?<![a-z]n)spin|unpaired"
    rf"(?:[ _]electrons?)?|uhf|nopen|nupdown|magmom|magneti[sz]ation){_GAP}{_NONZERO}",
}
# In a title, a word or a letter is enough.
_WORDS = {
    "charge": r"\b(?:(?:mono|di|tri|tetra)?(?:an|cat)ion(?:ic)?|charged)\b|\b[qc] ?[=:] ?[+-]?[1-9]"
    r"(?![\d.]*[1-9])|(?<!\S)(?:[+-][1-9]|[1-9][+-]) charge|[a-z\d\])]\^?\(?\d?[+-]\)?(?!\S)",
    "spin": r"\b(?:(?:doub|trip)let|(?:quar|quin|sex|sep|oc)tet|(?:bi|di)?radical|high[ -]spin)\b"
    rf"|\b(?:2?s|m_?s|sz) ?[=:] ?{_NONZERO}|\bm ?[=:] ?[2-9]\b|\b[1-9]\d? unpaired",
}
# How a line that brings in point charges starts. Outputs may quote it after "| 12>".
_POINT_CHARGES = re.compile(
    r"^[ \t]*+(?:\|[ \d]+>[ \t]*+)?(?:"
    r"(?:%(?:method)?[ \t]*+)?pointcharges\b|%qmmm\b|q[ \t]+[-+]?\d*\.\d+[ \t]+[-+.\d]"  # ORCA
    r"|\$(?:external_charges|point_charges|embed)"  # Q-Chem, Turbomole and xtb
    r"|(?:bq|x)-\S*\d\.|[\w-]+\([^()\n]*\bznuc|self energy of the charges"  # Gaussian
    r"|multipole[ \t]+[-+.\d]|pseudocore\b|bq structure information"  # FHI-aims and NWChem
    r"|[^#!\n]*?(?:\baddcharge|\bappendcharges|external_?potential))",  # Psi4
    re.I | re.M,
)
_SIDE_FILES = {"charge": ".CHRG", "spin": ".UHF"}  # of xtb, CREST and the GMTKN55 sets


def note_remarks(frame: Frame, text: str, is_title: bool = False) -> None:
    """Record any mention of a charge or a spin. It gives a warning if nothing else sets them."""
    for what, pattern in _KEYED.items():
        pattern += f"|{_WORDS[what]}" if is_title else ""
        if match := re.search(pattern, text[:_MAX_LENGTH], re.I):
            word = re.split(r"\W", text[max(match.start() - 20, 0) : match.start()])[-1]
            frame.unread.setdefault(what, repr(" ".join((word + match[0]).split())))


def note_point_charges(frame: Frame, text: str, mark: re.Pattern[str] = _POINT_CHARGES) -> None:
    """Record a warning if the text sets point charges apart from its atoms."""
    if found := mark.search(text):
        number = text.count("\n", 0, found.end()) + 1
        frame.doubts.append(
            f"Line {number}: The point charges that this line brings in are dropped; give them "
            "with --point-charges (point_charges=)."
        )


def read_side_files(frames: list[Frame], path: str, stem: str) -> None:
    """Take defaults from NAME.CHRG and NAME.UHF beside the geometry, else .CHRG and .UHF."""
    folder = os.path.dirname(os.path.expanduser(path))
    for what, suffix in _SIDE_FILES.items():
        names = (stem + suffix, stem + suffix.lower(), suffix, suffix.lower())
        if name := next((n for n in names if os.path.isfile(os.path.join(folder, n))), None):
            value = _first_integer(os.path.join(folder, name))
            for frame in frames:
                _apply(frame, what, value, f"the {name} file beside it")


def _first_integer(path: str) -> int | None:
    try:
        match = re.match(r"\s*([+-]?\d{1,4})(\.0*)?(?!\S)", read_text(path, 10_000))
    except InputError:
        return None
    return int(match[1]) if match else None


def _apply(frame: Frame, what: str, value: int | None, source: str) -> None:
    stated = getattr(frame, what)
    if value is None:
        frame.unread[what] = f"{source}, which holds no whole number"
    elif stated is None:
        setattr(frame, f"default_{what}", value)
        frame.sources[what] = source
        frame.unread.pop(what, None)
        frame.spin_may_be_multiplicity &= what != "spin"
    elif stated != value:
        frame.doubts.append(
            f"The {what} {value} in {source} is ignored, since the geometry states {stated}; "
            "remove one."
        )
