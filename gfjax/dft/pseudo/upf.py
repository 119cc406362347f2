"""Norm-conserving potentials in the Unified Pseudopotential Format, versions 1 and 2.

Files are in Rydberg, and hold r β(r) for a projector.
"""

import functools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erf

from gfjax._support.errors import InputError
from gfjax.dft.pseudo.other_formats import refusal
from gfjax.dft.pseudo.sections import (
    DamageError,
    Section,
    column,
    numbers,
    rows_of,
    section,
    sections,
    whole,
    without_prose,
)
from gfjax.dft.pseudo.tabulated import REACH, Table, Tabulated, TabulatedChannel
from gfjax.geometry.molecule import ATOMIC_NUMBERS

_RYDBERG = 0.5  # Ha
_LARGEST_ELL = 4
_MOST_PROJECTORS = 200  # real files have under 30, and the coupling grows as the square
_REMEDY = "give a norm-conserving UPF file, such as those of PseudoDojo or SG15"


class _Projector(NamedTuple):
    ell: int
    values: Float[np.ndarray, " points"]  # up to its cutoff radius


@functools.lru_cache(maxsize=128)
def parse_upf(text: str, name: str) -> Tabulated:
    """The potential in `text`. `name` stands for the file in messages."""
    text = without_prose(text)
    if not re.search(r"(?i)<PP_(HEADER|INFO)\b", text) or "<qe_pp:" in text:
        raise refusal(text, name)
    try:
        header, is_old = _header(text)
        _check_kind(header, name)
        return _potential(text, header, is_old, name)
    except DamageError as damage:
        raise InputError(
            f"The UPF file {name!r} is damaged: {damage}. Fetch or generate it again."
        ) from None


def _header(text: str) -> tuple[dict[str, str], bool]:
    """The header in the terms of version 2, and whether the file is of version 1."""
    if len(sections(text, "PP_HEADER")) > 1:
        raise DamageError("it has more than one <PP_HEADER>")
    header, body = section(text, "PP_HEADER")
    if header:
        return header, False
    lines = [line for line in body.splitlines() if line.strip()]
    words = [line.split() for line in lines]
    if len(lines) < 11 or len(words[10]) < 2:
        raise DamageError("its <PP_HEADER> is incomplete")
    rows = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    header = {key: words[row][0] for key, row in rows.items()}
    functional = re.split("(?i)exchange", lines[4])[0].split()[:4]
    header |= {"number_of_proj": words[10][1], "functional": " ".join(functional)}
    # <PP_ADDINFO> lists j for each function, with zeros if there is no spin-orbit coupling.
    for _, extra in sections(text, "PP_ADDINFO"):
        momenta = " ".join(row[1] for row in rows_of(extra) if len(row) == 2)
        header["has_so"] = str(numbers(momenta, "<PP_ADDINFO>").any())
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
        raise DamageError("it is cut short")
    symbol = _field(header, "element").capitalize()
    if symbol not in ATOMIC_NUMBERS:
        raise DamageError(f"{symbol[:20]!r} is not an element")
    (charge,) = numbers(_field(header, "z_valence"), "z_valence", 1)
    if abs(charge - round(charge)) > 1e-6:
        raise InputError(
            f"{name!r} has the fractional valence {charge:g}, which is not supported; give the "
            "potential of a real element."
        )
    if not 1 <= round(charge) <= ATOMIC_NUMBERS[symbol]:
        raise DamageError(f"{symbol} cannot have {charge:g} valence electrons")

    def on_mesh(tag: str) -> Float[np.ndarray, " mesh"]:
        size = whole(_field(header, "mesh_size"), "mesh_size")
        return column(rows_of(section(text, tag).body), f"<{tag}>", size)

    r, local = on_mesh("PP_R"), _RYDBERG * on_mesh("PP_LOCAL")
    if len(r) < 20 or r[0] < 0 or (np.diff(r) <= 0).any() or not r[10] < 1 < r[-1]:
        raise DamageError("<PP_R> is not a rising mesh of radii")
    near = slice(np.searchsorted(r, REACH) + 1)
    short_range = (r * local + charge * erf(r))[near]
    if abs(short_range[-1]) > 0.05:
        raise DamageError(f"<PP_LOCAL> does not end as the potential of a charge of {charge:g}")
    has_core = _is_set(header, "core_correction")
    core = Table(r[near], (r * on_mesh("PP_NLCC"))[near]) if has_core else None
    count = whole(_field(header, "number_of_proj"), "number_of_proj")
    return Tabulated(
        symbol,
        " ".join(_field(header, "functional").split()),
        _valence_electrons(ATOMIC_NUMBERS[symbol], round(charge)),
        Table(r[near], short_range),
        _channels(text, r, count, is_old),
        core,
    )


def _channels(text: str, r: np.ndarray, count: int, is_old: bool) -> tuple[TabulatedChannel, ...]:
    betas = sections(text, "PP_BETA", numbered=True)
    if count == 0 and not numbers(" ".join(body for _, body in betas), "<PP_BETA>").any():
        return ()  # some generators write an empty projector for a local potential
    if len(betas) != count:
        raise DamageError(f"it has {len(betas)} projectors, and its header says {count}")
    if count > _MOST_PROJECTORS:
        raise DamageError(f"it has {count} projectors, far more than any potential")
    projectors = [_old_projector(beta) if is_old else _projector(beta, len(r)) for beta in betas]
    body = section(text, "PP_DIJ").body
    coupling = _old_coupling(body, count) if is_old else numbers(body, "<PP_DIJ>", count**2)
    coupling = _RYDBERG * coupling.reshape(count, count)
    ells = np.array([projector.ell for projector in projectors])
    if ells.max() > _LARGEST_ELL:
        raise DamageError(f"a projector has the angular momentum {ells.max()}")
    allowed = np.where(ells[:, None] == ells, coupling.T, 0)
    if np.abs(coupling - allowed).max() > 1e-6 * np.abs(coupling).max():
        raise DamageError("<PP_DIJ> is not symmetric, or couples different angular momenta")
    size = max(len(projector.values) for projector in projectors)
    if size < 10 or any(projector.values[len(r) :].any() for projector in projectors):
        raise DamageError(f"the projectors end at point {size} of {len(r)}")
    size = min(size, len(r))  # zeros beyond the mesh are padding
    values = np.stack([np.pad(p.values, (0, size))[:size] for p in projectors])
    return tuple(
        TabulatedChannel(ell, Table(r[:size], values[own]), coupling[np.ix_(own, own)])
        for ell in sorted(set(ells.tolist()))
        for own in [ells == ell]
    )


def _projector(beta: Section, mesh: int) -> _Projector:
    attributes, body = beta
    values = column(rows_of(body), "<PP_BETA>", whole(attributes.get("size", str(mesh)), "size"))
    end = whole(attributes.get("cutoff_radius_index", "0"), "cutoff_radius_index")
    ell = whole(_field(attributes, "angular_momentum"), "angular_momentum")
    return _Projector(ell, values[: end or None])


def _old_projector(beta: Section) -> _Projector:
    """Its number and l; a count; so many values; and perhaps a line of two radii and a label."""
    rows = rows_of(beta.body)
    if len(rows) < 3 or len(rows[0]) < 2:
        raise DamageError("a <PP_BETA> is incomplete")
    size = whole(rows[1][0], "the size of a projector")
    end = 3 + int(np.searchsorted(np.cumsum([len(row) for row in rows[2:]]), size))
    table, rest = rows[2:end], rows[end:]
    # Padding ends the values. If more follow, the count is wrong or a row is there twice.
    is_padded = sum(map(len, table)) > size
    if len(rest) > 3 or (is_padded and [n for n in map(_reals, rest) if n] not in ([], [2])):
        raise DamageError(f"a <PP_BETA> has more than its {size} numbers")
    # Padding or the radii can make up for lost numbers, so the count alone does not show a shift.
    widths = np.array([len(row) for row in table[:-1]], int)
    usual = np.bincount(widths, minlength=1).argmax()
    if 0 < np.count_nonzero(widths != usual) < len(widths) / 10 and widths.sum() % usual:
        raise DamageError("a row of a <PP_BETA> has lost or gained numbers")
    return _Projector(whole(rows[0][1], "a projector's l"), column(table, "<PP_BETA>", size))


def _reals(row: list[str]) -> int:
    """How many words look like real numbers, unlike a label such as 3S."""
    return sum(bool(re.match(r"[-+]?\d*\.\d", word)) for word in row)


def _old_coupling(body: str, count: int) -> Float[np.ndarray, "projectors projectors"]:
    """A count, and then i, j and Dᵢⱼ for each entry of one triangle that is not zero."""
    rows = rows_of(body)
    if not rows or whole(rows[0][0], "the count in <PP_DIJ>") != len(rows) - 1:
        raise DamageError("<PP_DIJ> does not have as many entries as it says")
    if len(rows) - 1 > count**2:
        raise DamageError("<PP_DIJ> has more entries than there are pairs of projectors")
    coupling = np.zeros((count, count))
    for row in rows[1:]:
        value = numbers(" ".join(row[:3]), "a line of <PP_DIJ>", 3)[2]
        i, j = (whole(word, "an index in <PP_DIJ>") - 1 for word in row[:2])
        if not (0 <= i < count and 0 <= j < count):
            raise DamageError("<PP_DIJ> names a projector that is not there")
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


def _field(attributes: dict[str, str], key: str) -> str:
    if key not in attributes:
        raise DamageError(f"it does not state {key}")
    return attributes[key]


def _is_set(header: dict[str, str], key: str) -> bool:
    word = header.get(key, "F").strip(".").upper()
    if word not in ("T", "TRUE", "1", "F", "FALSE", "0"):
        raise DamageError(f"{key} is {word[:20]!r}, neither true nor false")
    return word in ("T", "TRUE", "1")
