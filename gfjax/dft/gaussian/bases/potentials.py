"""Each element's core potential: the one that is named, or else the one its basis was made for."""

import contextlib
import functools
import re
from pathlib import Path
from typing import Any

from pyscf import gto
from pyscf.gto.basis import parse_cp2k_pp

from gfjax._support.errors import InputError, plain_name
from gfjax.dft.gaussian.bases.atom import model_atom
from gfjax.dft.gaussian.bases.files import stated_valence
from gfjax.dft.gaussian.bases.library import (
    LOOKUP_ERRORS,
    Loaded,
    contents_of,
    entry,
    family,
    from_exchange,
    is_pyscfs,
    pyscf_ecp,
    shells_of,
    shown,
    text_of,
)

# Families of bases whose core potentials are filed under another name. The first match holds.
_FAMILIES = {
    "ccecphe": "ccecp-he",
    "ccecpreg": "ccecp-reg",
    "ccecp28": "ccecp28",
    "ccecp36": "ccecp36",
    "ccecp": "ccecp",
    "bfd": "bfd-pp",
    "(ma)?def2": "def2-svp",
    "(aug)?ccp(wc)?v.zpp$": "cc-pvdz-pp",
    "qavgvszp": "ecp-q-vszp",
}
_HAS_NLCC = (
    "has a nonlinear core correction (NLCC), and core corrections are not supported in a Gaussian "
    "basis; choose a potential without one, such as 'gth-pbe', or plane waves with a UPF file."
)
_CP2K_LIBRARIES = ("BASIS_MOLOPT", "BASIS_MOLOPT_UCL", "BASIS_MOLOPT_UZH", "GTH_BASIS_SETS")


def named_ecp(table: Any, symbol: str) -> Any:
    """One for the whole molecule covers the elements that it can; one for an element must."""
    named = entry(table, symbol, "ecp")
    if contents := contents_of(named, symbol):
        found = Loaded(contents.ecps.get(symbol, ()), getattr(named, "name", None))
    elif not (named and isinstance(named, str)) or pyscf_ecp(named, symbol):
        return named
    elif exchange := from_exchange(named, symbol) if _may_have_ecp(named, symbol) else None:
        found = Loaded(exchange.ecps.get(symbol, ()), named)
    elif is_pyscfs(named) and "gth" not in plain_name(named):
        found = Loaded()
    else:
        hint = (
            " Give it as pseudo." if "gth" in plain_name(named) else " Use one such as 'def2-svp'."
        )
        raise InputError(f"PySCF and the Basis Set Exchange have no ECP {named[:60]!r}.{hint}")
    if not found and isinstance(table, dict) and named != table.get("default"):
        raise InputError(f"The ECP {shown(named)} lacks {symbol}; choose another.")
    return found


def require_use(ecp: Any, symbols: list[str]) -> None:
    """Refuse an ECP file that was written for other elements altogether."""
    contents = contents_of(ecp, symbols[0])
    if contents and not (contents.ecps and set(symbols) & {*contents.ecps, *contents.shells}):
        raise InputError(
            f"The ECP {shown(ecp)} lacks {', '.join(symbols)}; give one that covers them, or none."
        )


def named_pseudo(table: Any, symbol: str) -> Any:
    named = entry(table, symbol, "pseudo")
    if (text := text_of(named)) is None:
        if isinstance(named, str) and "nlcc" in plain_name(named):
            raise InputError(f"The pseudo {shown(named)} {_HAS_NLCC}")
        return named
    if "<PP_" in text:
        raise InputError(
            f"{shown(named)} is a UPF file, which is for plane waves and the real-space grid; in a "
            "Gaussian basis give a GTH potential or an ECP."
        )
    if (block := _gth_block(text, symbol)) is None:
        raise InputError(f"The pseudo {shown(named)} lacks {symbol}; add it, or name one for each.")
    subject = f"The potential of {symbol} in {shown(named)}"
    if re.search(r"(?im)^\s*NLCC\b", block):
        raise InputError(f"{subject} {_HAS_NLCC}")
    if extension := re.search(r"(?im)^\s*(LPOT|LSD)\b", block):
        raise InputError(
            f"{subject} has an {extension[1].upper()} block, which gfjax does not support; choose "
            "a GTH potential without one, such as 'gth-pbe'."
        )
    if re.match(r".*\sALL(ELECTRON)?\s", block):
        raise InputError(f"{subject} is CP2K's entry for all electrons; give {symbol} no pseudo.")
    with contextlib.suppress(*LOOKUP_ERRORS, StopIteration):
        return Loaded(parse_cp2k_pp.parse(block), getattr(named, "name", None))
    raise InputError(
        f"Cannot read {symbol} in {shown(named)}; give a GTH potential as CP2K has it."
    )


def own_ecp(given: Any, symbol: str, shells: Any) -> Any:
    """The ECP that a basis was made for, if one can be found."""
    if contents := contents_of(given, symbol):
        return Loaded(contents.ecps.get(symbol, ()), getattr(given, "name", None))
    if not isinstance(given, str):
        return None
    base, names = family(given), _ecp_names(given)
    if found := next((name for name in names if pyscf_ecp(name, symbol)), None):
        return found
    number = gto.charge(symbol)
    if is_pyscfs(base) and not model_atom(number).lacks(shells):
        return None
    if gto.basis._is_pople_basis(plain_name(base)):
        return None
    for name in names:
        ecp = (exchange := from_exchange(name, symbol)) and exchange.ecps.get(symbol)
        if ecp and not (name != base and model_atom(number, ecp).lacks(shells)):
            return Loaded(ecp, name)
    return None


def is_for_potential(name: str, symbol: str) -> bool:
    """Whether PySCF's tables pair this basis with a core potential."""
    return is_gth(name, symbol) or any(pyscf_ecp(each, symbol) for each in _ecp_names(name))


def is_gth(given: Any, symbol: str) -> bool:
    if contents := contents_of(given, symbol):
        return symbol in contents.valences
    return isinstance(given, str) and bool(
        re.search(r"^gth|gth(q\d+)?$", plain_name(family(given)))
    )


def made_for(given: Any, symbol: str) -> int | None:
    """The valence charge that the header of a GTH basis states."""
    if contents := contents_of(given, symbol):
        return contents.valences.get(symbol)
    if not is_gth(given, symbol):
        return None
    header = next(iter(_headers(family(given), symbol)), "")
    return stated_valence(header) or stated_valence(given)


def agreeing(given: Any, basis: Any, pseudo: Any, symbol: str, is_ours: bool) -> tuple[Any, Any]:
    """A basis and a GTH potential of one valence charge. `is_ours` if nobody named the potential.

    CP2K's libraries hold bases of several charges under one name, and PySCF takes the first.
    """
    if (stated := made_for(given, symbol)) is None:
        return basis, pseudo
    if (charge := _gth(pseudo, symbol)[1]) == stated:
        return basis, pseudo
    if isinstance(given, str) and not text_of(given) and not stated_valence(given):
        variant = f"{given}-q{charge}"
        if made_for(variant, symbol) == charge and (shells := shells_of(variant, symbol)):
            return Loaded(shells, given), pseudo
    if is_ours or isinstance(pseudo, str) and not stated_valence(pseudo) and not charge:
        name = re.sub(r"(-q\d+)?$", f"-q{stated}", pseudo, count=1)
        if matching := _gth(name, symbol)[0]:
            return basis, Loaded(matching, name)
    raise InputError(
        f"The basis {shown(given)} is for {symbol} with {stated} valence electrons, but the "
        f"potential {shown(getattr(pseudo, 'name', pseudo))} has {charge or 'no such entry'}; name "
        "a basis and a pseudo with the same -qN."
    )


def _gth_block(text: str, symbol: str) -> str | None:
    """The element's default entry, whose last name has no -qN, or else its first."""
    blocks = re.split(r"(?m)^(?=[ \t]*[A-Za-z]{1,2}\s)", re.sub("#.*", "", text))
    own = [block.lstrip() for block in blocks if block.split(maxsplit=1)[:1] == [symbol]]
    defaults = [x for x in own if not re.search(r"-q\d+$", x.partition("\n")[0].rstrip())]
    return next(iter(defaults + own), None)


def _ecp_names(basis: str) -> list[str]:
    base = family(basis)
    kin = [name for start, name in _FAMILIES.items() if re.match(start, plain_name(base))]
    return [base, *kin[:1]]


def _may_have_ecp(name: str, symbol: str) -> bool:
    """The Exchange is slow, and PySCF's copies of its tables miss only heavy elements."""
    return not is_pyscfs(name) or gto.charge(symbol) > 56


def _gth(pseudo: Any, symbol: str) -> tuple[Any, int | None]:
    """The potential and its valence charge, if PySCF can read it."""
    with contextlib.suppress(*LOOKUP_ERRORS, StopIteration):
        found = gto.basis.load_pseudo(pseudo, symbol) if isinstance(pseudo, str) else pseudo
        return found, sum(found[0])
    return None, None


def _headers(name: str, symbol: str) -> list[str]:
    """The header lines that this name selects, in the order in which PySCF meets them."""
    if file := gto.basis.GTH_ALIAS.get(plain_name(name)):
        return _all_headers(file).get(symbol, [])
    found = (line for file in _CP2K_LIBRARIES for line in _all_headers(file).get(symbol, ()))
    return [line for line in found if name in line]


@functools.cache
def _all_headers(file: str) -> dict[str, list[str]]:
    headers: dict[str, list[str]] = {}
    text = (Path(gto.basis._GTH_BASIS_DIR) / file).read_text(encoding="utf-8", errors="replace")
    for line, symbol in re.findall(r"(?m)^ *(([A-Z][a-z]?) .*GTH.*)", text):
        headers.setdefault(symbol, []).append(line)
    return headers
