"""One element's basis or ECP from a file, text or a name: PySCF's first, then the Exchange's."""

import contextlib
import functools
import hashlib
import json
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscf import gto

from gfjax._support.errors import InputError, plain_name, spelling_hint
from gfjax._support.held import TRUNCATION, HeldFile, held
from gfjax.dft.gaussian.bases.atom import Shells
from gfjax.dft.gaussian.bases.files import Contents, converted, read_contents
from gfjax.geometry.molecule import pyscf_element

# PySCF has no one class for a name or a table that it cannot read.
LOOKUP_ERRORS = (
    *(RuntimeError, LookupError, ValueError, OSError),
    *(TypeError, AttributeError, AssertionError),
)
_MOST_MOMENTUM = 14  # of PySCF's integrals


class Named(list[Any]):
    """Numbers in PySCF's form, with the name that gfjax reports for them."""

    def __init__(self, numbers: Iterable[Any] = (), name: str | None = None) -> None:
        super().__init__(numbers)
        self.name = name


class Loaded(Named):
    """Numbers that PySCF is given in place of a name that it would misread or not know."""


class Renamed(str):
    """A name in place of which stored files of releases up to 0.2.0 have `former`."""

    former: str


def name_of(given: Any, parsed: dict[str, Any]) -> str:
    """The name of a Mole's basis or potential, or a digest of one given as numbers."""
    parts = list(given.values()) if isinstance(given, dict) else [given]
    names = list(map(as_named, parts))
    if not all(isinstance(name, str) and "\n" not in name for name in names):
        return _custom_name(parsed)
    name = ", ".join(sorted({name.lower() for name in names}))
    if any(type(part) is Named for part in parts):
        name = Renamed(name)
        name.former = _custom_name(parsed)
    return name


def as_named(given: Any) -> Any:
    return getattr(given, "name", None) or given


def entry(table: Any, label: str, what: str) -> Any:
    """What a name, or a dict by element or label, gives the atom with this label."""
    if not isinstance(table, dict):
        return table
    try:
        entries = {k if k == "default" else gto.mole._atom_symbol(k): v for k, v in table.items()}
    except LOOKUP_ERRORS:
        raise InputError(
            f"The keys of the {what} are {list(table)}; use element symbols and 'default'."
        ) from None
    symbol, ghost = pyscf_element(label)
    keys = (label, *([f"GHOST-{symbol}", f"X-{symbol}"] if ghost else []), symbol, "default")
    return next((entries[key] for key in keys if key in entries), None)


def load_bases(table: Any, labels: Iterable[str], what: str = "basis") -> dict[str, Any]:
    """For each label, what to give PySCF: a name that it reads rightly, or else the numbers."""
    table = held(table)
    return {
        label: load_basis(entry(table, label, what), pyscf_element(label)[0], what)
        for label in sorted(set(labels))
    }


def load_basis(given: Any, symbol: str, what: str = "basis") -> Any:
    if not isinstance(given, str | list | tuple | HeldFile) or not given:
        example = "def2-svp" if what == "basis" else "def2-universal-jkfit"
        raise InputError(
            f"The {what} for {symbol} is {shown(given)}; give a name such as {example!r}."
        )
    if contents := contents_of(given, symbol):
        if symbol not in contents.shells:
            raise InputError(
                f"The {what} {shown(given)} lacks {symbol}; add it, or give a {what} for each "
                "element."
            )
        name = getattr(given, "name", None)
        return Loaded(_marked(contents.shells[symbol], TRUNCATION.search(name or ""), symbol), name)
    if isinstance(given, str):
        return given if given == "autoaux" and what != "basis" else _by_name(given, symbol, what)
    parts: Any = given
    if any(isinstance(part, str | HeldFile) for part in parts):  # several bases, joined
        given = [load_basis(part, symbol, what) for part in parts]
    if not shells_of(given, symbol):
        raise InputError(f"PySCF has no {what} {shown(given)} for {symbol}. Use one of its names.")
    return given


def shells_of(given: Any, symbol: str) -> Shells | None:
    """PySCF's reading of a name of its own, or of numbers."""
    return (_named_shells if isinstance(given, str) else _shells)(given, symbol)


def contents_of(given: Any, symbol: str) -> Contents | None:
    """What a file or a text holds, which must be clear about this element. None for a name."""
    if (text := text_of(given)) is None:
        return None
    contents = read_contents(text, shown(given))
    if symbol in contents.repeated:
        raise InputError(f"{shown(given)} has several entries for {symbol}; keep one of them.")
    return contents


def text_of(given: Any) -> str | None:
    if isinstance(given, HeldFile):
        return given.text
    return given if isinstance(given, str) and "\n" in given else None


def family(name: str) -> str:
    """The name without PySCF's marks for an uncontracted or truncated basis."""
    return re.sub("^unc-?|@.*", "", name, flags=re.IGNORECASE)


def is_pyscfs(name: str) -> bool:
    tables = gto.basis.ALIAS, gto.basis.GTH_ALIAS
    own = gto.basis.USER_BASIS_ALIAS, gto.basis.USER_GTH_ALIAS
    return any(plain_name(name) in table for table in (*tables, *own))


@functools.cache
def pyscf_ecp(name: str, symbol: str) -> Any:
    with contextlib.suppress(*LOOKUP_ERRORS):
        return is_pyscfs(name) and gto.basis.load_ecp(name, symbol)
    return None


@functools.cache
def from_exchange(name: str, symbol: str) -> Contents | None:
    """The Exchange's data for one element, which may be empty. None if it lacks the name."""
    import basis_set_exchange

    if (known := _exchange_names().get(plain_name(name))) is None:
        return None
    try:
        return converted(basis_set_exchange.get_basis(known, elements=symbol)["elements"])
    except (KeyError, ValueError):
        return Contents()


def shown(given: Any) -> str:
    if isinstance(given, HeldFile):
        return repr(given.name[-200:])
    return " ".join(repr(given).split())[:60]


def _custom_name(parsed: dict[str, Any]) -> str:
    text = json.dumps(parsed, sort_keys=True, default=lambda array: np.asarray(array).tolist())
    return f"custom {hashlib.sha256(text.encode()).hexdigest()[:8]}"


def _by_name(name: str, symbol: str, what: str) -> Any:
    base = family(name)
    unmarked = (re.sub("^unc|@.*", "", each, flags=re.IGNORECASE) for each in (name, base))
    if any(map(os.path.isfile, (base, *unmarked))):  # PySCF would evaluate the file's text
        raise InputError(
            f"The {what} {shown(name)} is a file with a mark that gfjax cannot apply; give its "
            "path alone, or cut as in 'my.nw@2s1p'."
        )
    marks = re.search("@.*", name), name.lower().startswith("unc")
    is_pople = gto.basis._is_pople_basis(plain_name(base))
    if (is_pyscfs(base) or is_pople or "GTH" in base) and (shells := shells_of(base, symbol)):
        if missing := _left_out(base, symbol, shells):
            return Loaded(_marked(shells + missing, marks[0], symbol, marks[1]), name)
        if shells_of(name, symbol):
            return name
        return Loaded(_marked(shells, marks[0], symbol, marks[1]), name)
    exchange = from_exchange(base, symbol)
    if exchange and symbol in exchange.shells:
        return Loaded(_marked(exchange.shells[symbol], marks[0], symbol, marks[1]), name)
    if exchange or is_pyscfs(base) or any(shells_of(base, each) for each in ("C", "Fe")):
        raise InputError(f"The {what} {name!r} lacks {symbol}; choose another.")
    known = [*gto.basis.ALIAS, *gto.basis.GTH_ALIAS, *_exchange_names().values()]
    hint = spelling_hint(base, known) or " Use a name of PySCF's or the Exchange's, or a file."
    raise InputError(f"PySCF and the Basis Set Exchange have no {what} {shown(name)}.{hint}")


def _left_out(name: str, symbol: str, shells: Shells) -> Shells:
    """PySCF's ma-def2-SVP is a copy of ma-def2-SV(P), which lacks def2-SVP's highest shells."""
    if plain_name(name) != "madef2svp":
        return []
    highest = max(shell[0] for shell in shells)
    return [shell for shell in shells_of("def2-svp", symbol) or () if shell[0] > highest]


def _marked(
    shells: Shells, truncation: re.Match[str] | None, symbol: str, uncontracted: bool = False
) -> Shells:
    if truncation:
        try:
            kept = gto.basis._convert_contraction(truncation[0][1:].lower())
            shells = gto.basis._truncate(shells, kept, symbol, ("", ""))
        except LOOKUP_ERRORS:
            raise InputError(
                f"The basis of {symbol} cannot be cut to {truncation[0][:30]!r}; ask for no more "
                "functions than it has, as in '@2s1p'."
            ) from None
    return gto.uncontract(shells) if uncontracted else shells


def _shells(given: Any, symbol: str) -> Shells | None:
    with contextlib.suppress(*LOOKUP_ERRORS), np.errstate(all="ignore"):  # for this thread alone
        (shells,) = gto.format_basis({symbol: given}).values()
        if any(shell[0] > _MOST_MOMENTUM for shell in shells):
            return None
        if isinstance(given, str) or np.isfinite(gto.mole.make_bas_env(shells)[1]).all():
            return list(shells)
    return None


_named_shells = functools.cache(_shells)


@functools.cache
def _exchange_names() -> dict[str, str]:
    import basis_set_exchange

    return {plain_name(name): name for name in basis_set_exchange.get_all_basis_names()}
