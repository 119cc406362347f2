"""Basis and ECP files, read by basis_set_exchange. PySCF's parsers would evaluate their text."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from pyscf.data.elements import ELEMENTS

from gfjax._support.errors import InputError
from gfjax._support.warn import warn
from gfjax.dft.gaussian.bases.atom import Shells

_LETTERS = "SPDFGHIK"
_MOST_POWER = 6  # of r, in PySCF's ECP integrals
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([de][-+]?\d+)?"
_CP2K_HEADER = r"^[a-z]{1,2} (?!nelec)\S.*\n\d+\n\d+ \d+ \d+ \d+ \d+"
_CP2K_ECP = r"^\S+_ecp\n(?=[a-z]{1,2} nelec )"
_GTH_POTENTIAL = r"^[a-z]{1,2} .*gth.*\n\d+( \d+)*\n\d*\.\d+ \d( |$)"
# The first pattern that is found decides. NWChem's is the format of any other text.
_MARKS = {
    "json": r"\A\{",
    "turbomole": r"^\$(basis|ecp|cbas|jbas|jkbas)$",
    "orca": r"^(\$data|%basis|newgto|newecp)\b",
    "gaussian94": r"^(\*\*\*\*|-?[a-z]{1,2} 0)$",
    "cp2k": f"{_CP2K_HEADER}|{_CP2K_ECP}",
}
_TITLES = {"gaussian94": "Gaussian", "nwchem": "NWChem", "turbomole": "Turbomole"}


@dataclasses.dataclass
class Contents:
    """By element, in PySCF's forms."""

    shells: dict[str, Shells] = dataclasses.field(default_factory=dict)
    ecps: dict[str, Any] = dataclasses.field(default_factory=dict)
    valences: dict[str, int] = dataclasses.field(default_factory=dict)  # from CP2K's -qN
    repeated: set[str] = dataclasses.field(default_factory=set)


def read_contents(text: str, shown: str) -> Contents:
    """`shown` stands for the text in messages."""
    form, lines = _recognised(text)
    try:
        contents = _read(form, lines)
    except Exception as error:  # the readers raise whatever a damaged file leads them to
        if re.search(_GTH_POTENTIAL, "\n".join(lines), re.I | re.M):
            raise InputError(f"{shown} holds GTH potentials; give it as pseudo.") from None
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"Cannot read {shown} as {_TITLES.get(form, form.upper())} data ({cause}); give it as "
            "the Basis Set Exchange writes it for NWChem, Gaussian or ORCA, or as JSON."
        ) from None
    opened = {"nwchem": r"(?i)(basis|ecp)\b", "orca": r"(?i)\$data"}.get(form)
    if opened and re.match(opened, lines[0]) and not re.fullmatch(r"(?i)\$?end", lines[-1]):
        message = f"The last line of {shown} is not END; check that it was not cut short."
        warn(message)
    return contents


def converted(elements: dict[str, Any]) -> Contents:
    """From the Exchange's own form, with every number checked."""
    contents = Contents()
    for number, data in elements.items():
        if not 0 < int(number) < len(ELEMENTS):
            raise ValueError(f"there is no element {number}")
        symbol = ELEMENTS[int(number)]
        if shells := [new for shell in data.get("electron_shells", ()) for new in _shells(shell)]:
            contents.shells[symbol] = sorted(shells, key=lambda shell: shell[0])
        if "ecp_potentials" in data:
            core = int(data["ecp_electrons"])
            if not 0 <= core < int(number) or core % 2 and not 46 < core < 92:
                raise ValueError(f"{symbol} cannot have a core of {core} electrons")
            contents.ecps[symbol] = [core, _channels(data["ecp_potentials"])]
    return contents


def stated_valence(header: str) -> int | None:
    """The charge that a GTH basis was made for, from the -qN in one of its names."""
    found = re.search(r"(?i)[-_]q(\d+)\b", header)
    return int(found[1]) if found else None


@functools.lru_cache(8)
def _recognised(text: str) -> tuple[str, tuple[str, ...]]:
    if not text.lstrip().startswith("{"):
        text = re.sub(r"[#!].*", "", text.replace("\u2212", "-"))
    lines = tuple(filter(None, (" ".join(line.split()) for line in text.split("\n"))))
    tidy = "\n".join(lines)
    marked = (form for form, mark in _MARKS.items() if re.search(mark, tidy, re.I | re.M))
    return next(marked, "nwchem"), lines


@functools.lru_cache(8)
def _read(form: str, lines: tuple[str, ...]) -> Contents:
    from basis_set_exchange.readers import read_formatted_basis_str

    whole = Contents()
    for kind, section in _sections(form, lines):
        text = "\n".join(_plain_cp2k(section) if kind == "cp2k" else section)
        part = converted(read_formatted_basis_str(text, kind)["elements"])
        for ours, theirs in ((whole.shells, part.shells), (whole.ecps, part.ecps)):
            whole.repeated |= ours.keys() & theirs.keys()
            ours |= theirs
        if kind == "cp2k" and (valence := stated_valence(section[0])):
            whole.valences |= dict.fromkeys(part.shells, valence)
    if not (whole.shells or whole.ecps):
        raise ValueError("it holds no basis and no ECP")
    return whole


def _sections(form: str, lines: tuple[str, ...]) -> Iterator[tuple[str, Sequence[str]]]:
    """The pieces that the Exchange's readers take, each with its format."""
    if form == "cp2k":  # whose ECPs follow the bases under a name, in NWChem's format
        bases, *ecps = re.split(f"(?im){_CP2K_ECP}", "\n".join(lines))
        yield from (("cp2k", section) for section in _cp2k_sections(bases))
        form, lines = "nwchem", tuple(re.sub(r"(?im)^end .*", "END", "\n".join(ecps)).split("\n"))
    elif form == "orca":
        form, lines = "nwchem", tuple(_orca_as_nwchem(lines))
    elif form == "turbomole" and lines[:3] == ("$basis", "*", "$ecp"):
        lines = lines[2:]
    for section in _nwchem_sections(lines) if form == "nwchem" else [lines]:
        yield form, section


def _nwchem_sections(lines: tuple[str, ...]) -> Iterator[list[str]]:
    """Each basis and each element's ECP, with the frame and points that PySCF does not need."""
    text = "\n".join(lines)
    if re.search(r"(?im)^ecp\b.*\n(?![a-z]+ nelec |end$)", text):
        raise ValueError("an ECP does not start with its nelec line")
    text = re.sub(r"(?im)^(?=[a-z]+ nelec )", "END\n", text)
    for body in re.split(r"(?im)^(?:end|ecp(?: .*)?|basis(?: .*)?)$", text):
        if rows := [line.split() for line in body.split("\n") if line]:
            is_ecp = "nelec" in map(str.lower, rows[0])
            section = [" ".join(row if row[0].isalpha() else _decimal(row, is_ecp)) for row in rows]
            if is_ecp:  # the reader needs a local channel and another, if only of zeros
                kinds = {row[1].lower() == "ul" for row in rows[1:] if row[0].isalpha()}
                if not kinds:
                    raise ValueError(f"the ECP of {rows[0][0]} is empty")
                for is_local in {True, False} - kinds:
                    section += [f"{rows[0][0]} {'ul' if is_local else 'S'}", "2 1.0 0.0"]
            yield ["ECP" if is_ecp else "BASIS", *section, "END"]


def _decimal(row: list[str], is_ecp: bool) -> list[str]:
    if not all(re.fullmatch(_NUMBER, word, re.I) for word in row):
        raise ValueError(f"{' '.join(row)[:40]!r} is not a row of plain numbers")
    pointed = [re.sub(r"(?i)^([-+]?\d+)(?=$|[de])", r"\1.", word) for word in row]
    return [row[0], *pointed[1:3]] if is_ecp else pointed  # a fourth is for spin-orbit coupling


def _cp2k_sections(text: str) -> Iterator[list[str]]:
    for body in re.split(r"(?im)^(?=[a-z])", text):
        if body and not re.fullmatch(r"(?i)(end|basis.*)\s*", body):
            yield body.strip().split("\n")


def _plain_cp2k(section: Sequence[str]) -> Iterator[str]:
    """The Exchange's reader takes few names: none like 6-31G, and none with a comma or a dot."""
    yield f"{section[0].split()[0]} basis"
    yield from section[1:]


def _orca_as_nwchem(lines: tuple[str, ...]) -> Iterator[str]:
    """The Exchange writes ORCA's format, but has no reader for its ECPs and its L shells."""
    from basis_set_exchange import lut

    symbol, local, rest = "", "", iter(lines)
    for line in rest:
        word, *others = line.upper().split()
        if word in ("$DATA", "$END", "%BASIS", "END", "END;"):
            continue
        if word in ("NEWGTO", "NEWECP"):
            symbol, local = ELEMENTS[int(others[0])] if others[0].isdigit() else others[0], ""
            yield "END"
        elif word == "N_CORE":
            yield f"{symbol} nelec {others[0]}"
        elif word == "LMAX":
            local = others[0]
        elif word in tuple(_LETTERS + "L") and len(others) == 1:
            yield f"{symbol} {'ul' if word == local else 'SP' if word == 'L' else word}"
            for index in range(int(others[0])):
                first, *numbers = next(rest, "END").split()
                if first != str(index + 1):
                    raise ValueError(f"a shell of {symbol} lacks row {index + 1}")
                yield " ".join(numbers[-1:] + numbers[:-1] if local else numbers)
        elif word.isalpha() and not others:
            symbol, local = lut.element_sym_from_Z(lut.element_Z_from_name(word)), ""
            yield "END"
        else:
            raise ValueError(f"the line {line[:40]!r} is not understood")


def _shells(shell: dict[str, Any]) -> Iterator[list[Any]]:
    if not shell["function_type"].startswith("gto"):
        raise ValueError("its functions are not Gaussians")
    momenta, exponents = shell["angular_momentum"], _exponents(shell["exponents"])
    columns = [_numbers(column) for column in shell["coefficients"]]
    groups = [columns] if len(momenta) == 1 else [[column] for column in columns]
    for ell, group in zip(momenta, groups, strict=True):
        if ell not in range(10) or not group or not all(map(any, group)):
            raise ValueError("a shell is empty, or of too high a momentum")
        yield [ell, *(list(row) for row in zip(exponents, *group, strict=True) if any(row[1:]))]


def _channels(potentials: list[dict[str, Any]]) -> list[Any]:
    local = max(potential["angular_momentum"][0] for potential in potentials)
    channels: list[Any] = []
    for potential in potentials:
        by_power: list[Any] = [[] for _ in range(_MOST_POWER + 1)]
        exponents = _exponents(potential["gaussian_exponents"])
        terms = potential["r_exponents"], exponents, _numbers(potential["coefficients"][0])
        for power, exponent, weight in zip(*terms, strict=True):
            if power not in range(_MOST_POWER + 1):
                raise ValueError(f"an ECP term has the power {power}")
            by_power[power] += [[exponent, weight]] if weight else []
        ell = potential["angular_momentum"][0]
        channels.append([-1 if ell == local else ell, by_power])
    return sorted(channels, key=lambda channel: channel[0])


def _numbers(words: list[Any]) -> list[float]:
    numbers = [float(str(word).lower().replace("d", "e")) for word in words]
    if not all(math.isfinite(x) and abs(x) < 1e15 for x in numbers):
        raise ValueError("a number is too large")
    return numbers


def _exponents(words: list[Any]) -> list[float]:
    if min(numbers := _numbers(words)) < 1e-9:
        raise ValueError("an exponent is not positive")
    return numbers
