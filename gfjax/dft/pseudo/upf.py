"""Norm-conserving potentials in the Unified Pseudopotential Format, versions 1 and 2.

Version 1 is not XML, and many files of version 2 are not well-formed, so sections are found by
their tags. Files are in Rydberg, and hold r β(r) for a projector.
"""

import functools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erf

from gfjax._support.errors import InputError
from gfjax.dft.pseudo.tabulated import REACH, Table, Tabulated, TabulatedChannel
from gfjax.geometry.molecule import ATOMIC_NUMBERS

_RYDBERG = 0.5  # Ha
_LARGEST_ELL = 4
_ATTRIBUTES = r"""((?:[^>"']|"[^"]*"|'[^']*')*?)"""
_REMEDY = "give a norm-conserving UPF file, such as those of PseudoDojo or SG15"


class _DamageError(ValueError):
    """What is wrong with a file, as a clause."""


class _Section(NamedTuple):
    attributes: dict[str, str]
    body: str


class _Projector(NamedTuple):
    ell: int
    values: Float[np.ndarray, " points"]  # up to its cutoff radius


@functools.lru_cache(maxsize=128)
def parse_upf(text: str, name: str) -> Tabulated:
    """The potential in `text`. `name` stands for the file in messages."""
    # The part for people may hold anything, tags too.
    text = re.sub(r"(?is)<PP_INFO\b.*?</PP_INFO\s*>|<!--.*?-->", "", text)
    if not re.search(r"(?i)<PP_(HEADER|INFO)\b", text) or "<qe_pp:" in text:
        raise InputError(
            f"{name!r} is not a UPF file of version 1 or 2; give one, or convert this one with "
            "Quantum ESPRESSO's upfconv.x."
        )
    try:
        header, is_old = _header(text)
        _check_kind(header, name)
        return _potential(text, header, is_old, name)
    except _DamageError as damage:
        raise InputError(
            f"The UPF file {name!r} is damaged: {damage}. Fetch or generate it again."
        ) from None


def _header(text: str) -> tuple[dict[str, str], bool]:
    """The header in the terms of version 2, and whether the file is of version 1."""
    if len(_sections(text, "PP_HEADER")) > 1:
        raise _DamageError("it has more than one <PP_HEADER>")
    header, body = _section(text, "PP_HEADER")
    if header:
        return header, False
    lines = [line for line in body.splitlines() if line.strip()]
    words = [line.split() for line in lines]
    if len(lines) < 11 or len(words[10]) < 2:
        raise _DamageError("its <PP_HEADER> is incomplete")
    rows = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    header = {key: words[row][0] for key, row in rows.items()}
    functional = re.split("(?i)exchange", lines[4])[0].split()[:4]
    header |= {"number_of_proj": words[10][1], "functional": " ".join(functional)}
    # <PP_ADDINFO> lists j for each function, with zeros if there is no spin-orbit coupling.
    for _, extra in _sections(text, "PP_ADDINFO"):
        pairs = [row for row in map(str.split, extra.splitlines()) if len(row) == 2]
        header["has_so"] = str(any(_numbers(row[1], "<PP_ADDINFO>").any() for row in pairs))
    return header, True


def _check_kind(header: dict[str, str], name: str) -> None:
    kind = _field(header, "pseudo_type").upper()
    if kind == "PAW" or _is_set(header, "is_paw"):
        raise InputError(f"{name!r} is a PAW data set, which is not supported; {_REMEDY}.")
    if kind in ("US", "USPP") or _is_set(header, "is_ultrasoft"):
        raise InputError(f"{name!r} is an ultrasoft potential, which is not supported; {_REMEDY}.")
    if _is_set(header, "has_so"):
        raise InputError(
            f"{name!r} has spin-orbit coupling, which is not supported; give the "
            "scalar-relativistic file."
        )
    if kind == "1/R" or _is_set(header, "is_coulomb"):
        raise InputError(f"{name!r} is a bare Coulomb potential, which is too hard; {_REMEDY}.")
    if kind not in ("NC", "SL"):  # a semilocal file has the separable form too
        raise InputError(f"{name!r} is of the unknown type {kind[:20]!r}; {_REMEDY}.")


def _potential(text: str, header: dict[str, str], is_old: bool, name: str) -> Tabulated:
    if not is_old and not re.search(r"(?i)</UPF\s*>", text):
        raise _DamageError("it is cut short")
    symbol = _field(header, "element").capitalize()
    if symbol not in ATOMIC_NUMBERS:
        raise _DamageError(f"{symbol[:20]!r} is not an element")
    (charge,) = _numbers(_field(header, "z_valence"), "z_valence", 1)
    if abs(charge - round(charge)) > 1e-6:
        raise InputError(
            f"{name!r} has the fractional valence {charge:g}, which is not supported; give the "
            "potential of a real element."
        )
    if not 1 <= round(charge) <= ATOMIC_NUMBERS[symbol]:
        raise _DamageError(f"{symbol} cannot have {charge:g} valence electrons")

    def column(tag: str) -> Float[np.ndarray, " mesh"]:
        size = _whole(_field(header, "mesh_size"), "mesh_size")
        return _numbers(_section(text, tag).body, f"<{tag}>", size)

    r, local = column("PP_R"), _RYDBERG * column("PP_LOCAL")
    if len(r) < 20 or r[0] < 0 or (np.diff(r) <= 0).any() or not r[10] < 1 < r[-1]:
        raise _DamageError("<PP_R> is not a rising mesh of radii")
    near = slice(np.searchsorted(r, REACH) + 1)
    short_range = (r * local + charge * erf(r))[near]
    if abs(short_range[-1]) > 0.05:
        raise _DamageError(f"<PP_LOCAL> does not end as the potential of a charge of {charge:g}")
    has_core = _is_set(header, "core_correction")
    core = Table(r[near], (r * column("PP_NLCC"))[near]) if has_core else None
    count = _whole(_field(header, "number_of_proj"), "number_of_proj")
    return Tabulated(
        symbol,
        " ".join(_field(header, "functional").split()),
        _valence_electrons(ATOMIC_NUMBERS[symbol], round(charge)),
        Table(r[near], short_range),
        _channels(text, r, count, is_old),
        core,
    )


def _channels(text: str, r: np.ndarray, count: int, is_old: bool) -> tuple[TabulatedChannel, ...]:
    sections = _sections(text, r"PP_BETA(?:\.\S+?)?")
    if count == 0 and not any(_numbers(body, "<PP_BETA>").any() for _, body in sections):
        return ()  # some generators write an empty projector for a local potential
    if len(sections) != count:
        raise _DamageError(f"it has {len(sections)} projectors, and its header says {count}")
    projectors = [(_old_projector if is_old else _projector)(s, len(r)) for s in sections]
    body = _section(text, "PP_DIJ").body
    coupling = _old_coupling(body, count) if is_old else _numbers(body, "<PP_DIJ>", count**2)
    coupling = _RYDBERG * coupling.reshape(count, count)
    ells = np.array([projector.ell for projector in projectors])
    if ells.max() > _LARGEST_ELL:
        raise _DamageError(f"a projector has the angular momentum {ells.max()}")
    allowed = np.where(ells[:, None] == ells, coupling.T, 0)
    if np.abs(coupling - allowed).max() > 1e-6 * np.abs(coupling).max():
        raise _DamageError("<PP_DIJ> is not symmetric, or couples different angular momenta")
    size = max(len(projector.values) for projector in projectors)
    if not 10 <= size <= len(r):
        raise _DamageError(f"the projectors end at point {size} of {len(r)}")
    values = np.stack([np.pad(p.values, (0, size - len(p.values))) for p in projectors])
    return tuple(
        TabulatedChannel(ell, Table(r[:size], values[own]), coupling[np.ix_(own, own)])
        for ell in sorted(set(ells.tolist()))
        for own in [ells == ell]
    )


def _projector(section: _Section, mesh: int) -> _Projector:
    attributes, body = section
    values = _numbers(body, "<PP_BETA>", _whole(attributes.get("size", str(mesh)), "size"))
    end = _whole(attributes.get("cutoff_radius_index", "0"), "cutoff_radius_index")
    ell = _whole(_field(attributes, "angular_momentum"), "angular_momentum")
    return _Projector(ell, values[: end or None])


def _old_projector(section: _Section, mesh: int) -> _Projector:
    """Its number and l; a count; so many values; and perhaps lines of radii and a label."""
    rows = [row for row in map(str.split, section.body.splitlines()) if row]
    if len(rows) < 3 or len(rows[0]) < 2:
        raise _DamageError("a <PP_BETA> is incomplete")
    size = _whole(rows[1][0], "the size of a projector")
    last = 2 + int(np.searchsorted(np.cumsum([len(row) for row in rows[2:]]), size))
    if len(rows) - last > 3:
        raise _DamageError(f"a <PP_BETA> has more than its {size} numbers")
    words = " ".join(word for row in rows[2 : last + 1] for word in row)
    return _Projector(_whole(rows[0][1], "a projector's l"), _numbers(words, "<PP_BETA>", size))


def _old_coupling(body: str, count: int) -> Float[np.ndarray, "projectors projectors"]:
    """A count, and then i, j and Dᵢⱼ for each entry of one triangle that is not zero."""
    rows = [row for row in map(str.split, body.splitlines()) if row]
    if not rows or _whole(rows[0][0], "the count in <PP_DIJ>") != len(rows) - 1:
        raise _DamageError("<PP_DIJ> does not have as many entries as it says")
    coupling = np.zeros((count, count))
    for row in rows[1:]:
        value = _numbers(" ".join(row[:3]), "a line of <PP_DIJ>", 3)[2]
        i, j = (_whole(word, "an index in <PP_DIJ>") - 1 for word in row[:2])
        if not (0 <= i < count and 0 <= j < count):
            raise _DamageError("<PP_DIJ> names a projector that is not there")
        coupling[i, j] = coupling[j, i] = value
    return coupling


def _valence_electrons(number: int, charge: int) -> tuple[int, ...]:
    """By angular momentum: the ground state less its innermost shells. Only the guess reads it."""
    from pyscf.data.elements import CONFIGURATION

    left, core = list(CONFIGURATION[number]), number - charge
    for n in range(1, 8):
        for ell in range(min(n, 4)):
            taken = min(core, left[ell], 2 * (2 * ell + 1))
            left[ell] -= taken
            core -= taken
    return tuple(left)


def _sections(text: str, tag: str) -> list[_Section]:
    sections = []
    for start in re.finditer(rf"(?i)<({tag})(?=[\s/>]){_ATTRIBUTES}(/?)>", text):
        pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", start[2], re.DOTALL)
        body = ""
        if not start[3]:
            end = re.compile(rf"(?i)</{re.escape(start[1])}\s*>").search(text, start.end())
            if end is None:
                raise _DamageError(f"<{start[1]}> is not closed")
            body = text[start.end() : end.start()]
        sections.append(_Section({key.lower(): value.strip() for key, _, value in pairs}, body))
    return sections


def _section(text: str, tag: str) -> _Section:
    if not (sections := _sections(text, tag)):
        raise _DamageError(f"it has no <{tag}>")
    return sections[0]


def _field(attributes: dict[str, str], key: str) -> str:
    if key not in attributes:
        raise _DamageError(f"it does not state {key}")
    return attributes[key]


def _is_set(header: dict[str, str], key: str) -> bool:
    word = header.get(key, "F").strip(".").upper()
    if word not in ("T", "TRUE", "1", "F", "FALSE", "0"):
        raise _DamageError(f"{key} is {word[:20]!r}, neither true nor false")
    return word in ("T", "TRUE", "1")


def _whole(word: str, what: str) -> int:
    if not re.fullmatch(r"\d{1,9}", word):
        raise _DamageError(f"{what} is {word[:20]!r}, not a whole number")
    return int(word)


def _numbers(body: str, what: str, count: int | None = None) -> Float[np.ndarray, " count"]:
    # Fortran may write an exponent with D, or with no letter if it has three digits.
    words = re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}(?![\d.])))", "e", body).split()
    try:
        values = np.array(words, float)
    except ValueError:
        raise _DamageError(f"{what} holds something other than numbers") from None
    if count is not None and len(values) != count:
        raise _DamageError(f"{what} has {len(values)} numbers where {count} are due")
    if not np.isfinite(values).all():
        raise _DamageError(f"{what} holds NaN or infinity")
    return values
