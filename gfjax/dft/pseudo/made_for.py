"""Whether a potential was made for a functional, from the way that its file spells one.

The words and their numbers are those of Quantum ESPRESSO's XClib/qe_dft_list.f90.
"""

import re

from gfjax.dft.xc import Functional

_LONGEST = 200  # characters
# The local terms, other codes' names for an LDA, and the words for no term. Quantum ESPRESSO looks
# for them anywhere in a name, so they may be run together, as in PWLDA.
_LOCAL = re.compile(
    "(?:LS?DA|SLA|SL1|RXC|KZK|PZ(?:81)?|PW(?:92)?|S?VWN[35]?|WIG|HL|OB[ZW]|GL|CA|PADE|TETER"
    "|NOG?[XC]|NONE)+"
)
# Each term's word, its number, and libxc's name for it
_EXCHANGE = {
    "B88": (1, "GGA_X_B88"),
    "GGX": (2, "GGA_X_PW91"),
    "PBX": (3, "GGA_X_PBE"),
    "REVX": (4, "GGA_X_PBE_R"),
    "HCTH": (5, "GGA_XC_HCTH_120"),
    "OPTX": (6, "GGA_X_OPTX"),
    "PSX": (10, "GGA_X_PBE_SOL"),
    "WCX": (11, "GGA_X_WC"),
    "RW86": (13, "GGA_X_RPW86"),
    "C09X": (16, "GGA_X_C09X"),
    "SOX": (17, "GGA_X_SOGGA"),
    "Q2DX": (19, "GGA_X_Q2D"),
    "PW86": (21, "GGA_X_PW86"),
    "B86B": (22, "GGA_X_B86_MGC"),
    "OBK8": (23, "GGA_X_OPTB88_VDW"),
    "OB86": (24, "GGA_X_OPTB86B_VDW"),
    "EVX": (25, "GGA_X_EV93"),
    "B86R": (26, "GGA_X_B86_R"),
    "HHNX": (44, "GGA_X_RPBE"),
}
_CORRELATION = {
    "P86": (1, "GGA_C_P86"),
    "GGC": (2, "GGA_C_PW91"),
    "BLYP": (3, "GGA_C_LYP"),
    "PBC": (4, "GGA_C_PBE"),
    "HCTH": (5, "GGA_XC_HCTH_120"),
    "PSC": (8, "GGA_C_PBE_SOL"),
    "Q2DC": (12, "GGA_C_Q2D"),
}
_META = {"TPSS": (1, "TPSS"), "M06L": (2, "M06L")}
_SHORT_NAMES = {
    "VWN RPA": "VWN",
    "BP": "B88 P86",
    "PW91": "GGX GGC",
    "REVPBE": "REVX PBC",
    "PBESOL": "PSX PSC",
    "BLYP": "B88 BLYP",
    "OPTBK88": "OBK8 P86",
    "OPTB86B": "OB86 P86",
    "OLYP": "OPTX BLYP",
    "WC": "WCX PBC",
    "PW86PBE": "PW86 PBC",
    "B86BPBE": "B86B PBC",
    "PBEQ2D": "Q2DX Q2DC",
    "Q2D": "Q2DX Q2DC",
    "SOGGA": "SOX PBC",
    "EV93": "EVX",
    "RPBE": "HHNX PBC",
}


def is_made_for(spelling: str, functional: Functional) -> bool:
    """All LDAs count as one, since they fit the same data. So do r²SCAN and r²SCAN01."""
    if len(spelling) > _LONGEST:
        return False
    try:
        theirs = _gradient_terms(_pyscf_names(spelling.upper()))
        if not theirs:
            return not functional.needs_gradient
        return theirs == _gradient_terms([functional.pyscf_name or ""])
    except (KeyError, ValueError, IndexError, NotImplementedError):  # PySCF does not know it
        return False


def _pyscf_names(spelling: str) -> list[str]:
    """A name for each term that is not known to be local."""
    if re.match(r"XC-\d{3}[IL]", spelling):
        return _numbered_terms(spelling)
    words = re.findall(r"[A-Z0-9_]+", spelling)
    words = _SHORT_NAMES.get(" ".join(words), " ".join(words)).split()
    words = [word for word in words if not _LOCAL.fullmatch(word)]
    if "BLYP" in words:  # its local part
        words = [word for word in words if word != "LYP"]
    terms = _EXCHANGE | _CORRELATION | _META
    if "PBE" in words and set(words) <= {"PBE", *terms}:  # it stands for either of its halves
        halves = {"PBX": _EXCHANGE, "PBC": _CORRELATION}
        words += [half for half, kind in halves.items() if not kind.keys() & words]
        words = [word for word in words if word != "PBE"]
    if set(words) <= terms.keys():
        return [terms[word][1] for word in words]
    return words if "_" in spelling else ["-".join(dict.fromkeys(words))]


def _numbered_terms(spelling: str) -> list[str]:
    """As in XC-000I-000I-101L-130L-000I-000I, where L marks a number of libxc's."""
    slots = re.findall(r"(\d{3})([IL])", spelling)[2:]  # the first two are local
    tables = (_EXCHANGE, _CORRELATION, _META, _META)
    return [
        str(int(number)) if owner == "L" else dict(table.values())[int(number)]
        for (number, owner), table in zip(slots, tables, strict=False)
        if int(number)
    ]


def _gradient_terms(names: list[str]) -> dict[int, float]:
    """The weights by libxc's number, with 0 for exact exchange."""
    from pyscf.dft import libxc

    terms: dict[int, float] = {}
    for name in names:
        (exact, *_), parts = libxc.parse_xc(name.upper().replace("R2SCAN01", "R2SCAN"))
        terms |= {int(n): weight for n, weight in parts if not libxc.is_lda(int(n))}
        terms |= {0: exact} if exact else {}
    return terms
