"""From the `pseudo` setting to a potential for each element."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gfjax._support.errors import InputError, suggestion
from gfjax._support.held import HeldFile, held
from gfjax._support.warn import warn
from gfjax.dft.pseudo.gth import load_pseudopotential, table_for
from gfjax.dft.pseudo.made_for import is_made_for
from gfjax.dft.pseudo.potential import Pseudopotential
from gfjax.dft.pseudo.upf import parse_upf
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import ATOMIC_NUMBERS

SHIPPED = Path(__file__).parent / "data"
_GTH_TABLES = ("gth-pade", "gth-pbe", "gth-blyp", "gth-bp")
_NAMES = ("gth", "tm", *_GTH_TABLES)


@dataclasses.dataclass(frozen=True)
class Potentials:
    by_element: dict[str, Pseudopotential]  # in alphabetical order
    label: str  # differs whenever the potentials do, and holds no path


def choose_potentials(pseudo: Any, symbols: Iterable[str], functional: Functional) -> Potentials:
    """`pseudo` is a name, UPF files, or either by element. Elements left out of a table get GTH."""
    elements = sorted(set(symbols))
    sources = _sources(held(dict(pseudo) if isinstance(pseudo, Mapping) else pseudo), elements)
    by_element, labels, foreign = {}, {}, {}
    for element in elements:
        potential, label, made_for = _load(sources.get(element), element, functional)
        by_element[element], labels[element] = potential, label
        if made_for is not None and not is_made_for(made_for, functional):
            foreign[element] = made_for
    if foreign:
        listed = ", ".join(f"{element} for {name[:60]}" for element, name in foreign.items())
        warn(
            f"The functional is {functional.pyscf_name or functional.description}, but these "
            f"pseudopotentials were made for another: {listed}. Match xc and pseudo."
        )
    if len(set(labels.values())) == 1:
        return Potentials(by_element, labels[elements[0]])
    return Potentials(by_element, ", ".join(f"{key}: {text}" for key, text in labels.items()))


def _sources(pseudo: Any, elements: list[str]) -> dict[str, Any]:
    if pseudo is None or isinstance(pseudo, str):
        return dict.fromkeys(elements, pseudo)
    if isinstance(pseudo, dict):
        pairs = [(_element(key), source) for key, source in pseudo.items()]
    else:
        files = pseudo if isinstance(pseudo, list | tuple) else [pseudo]
        if len(files) == 1 and isinstance(files[0], str):
            return dict.fromkeys(elements, files[0])
        if not all(isinstance(file, HeldFile) for file in files):
            raise InputError(
                f"pseudo is {str(pseudo)[:80]}; give a name such as 'tm', UPF files, or a table "
                "such as {'C': 'C.upf', 'H': 'tm'}."
            )
        pairs = [(parse_upf(file.text, file.name).symbol, file) for file in files]
        if missing := [element for element in elements if element not in dict(pairs)]:
            raise InputError(
                f"pseudo has files for {', '.join(dict(pairs)) or 'nothing'}, and none for "
                f"{', '.join(missing)}; add one, or give a table {{element: file}} to leave "
                "other elements to GTH."
            )
    named = [element for element, _ in pairs]
    if twice := [element for element in elements if named.count(element) > 1]:
        raise InputError(f"pseudo has more than one potential for {twice[0]}; keep one.")
    return dict(pairs)


def _element(key: Any) -> str:
    symbol = str(key).strip().capitalize()
    if symbol not in ATOMIC_NUMBERS:
        raise InputError(f"pseudo has the key {key!r}; give element symbols, such as 'C'.")
    return symbol


def _load(
    source: Any, element: str, functional: Functional
) -> tuple[Pseudopotential, str, str | None]:
    """The potential, its label, and the functional that it was made for if the user chose it."""
    if isinstance(source, HeldFile):
        potential = parse_upf(source.text, source.name)
        if potential.symbol != element:
            raise InputError(
                f"{source.name!r} is a potential for {potential.symbol}, and is given for "
                f"{element}; give a file for {element}."
            )
        return potential, f"UPF sha256:{source.digest[:12]}", potential.functional
    name = "gth" if source is None else str(source).strip().lower()
    if name == "gth":
        table = table_for(functional.pyscf_name, functional.needs_gradient)
        return load_pseudopotential(table, element), table, None
    if name in _GTH_TABLES:
        return load_pseudopotential(name, element), name, name.removeprefix("gth-").upper()
    if name != "tm":
        cause = "a folder" if os.path.isdir(str(source)) else "neither a file nor a known name"
        raise InputError(
            f"The pseudopotential {str(source)[:80]!r} is {cause}; give UPF files or one of "
            f"{', '.join(_NAMES)}.{suggestion(name, _NAMES)}"
        )
    path = SHIPPED / f"{element}.pz-tm.UPF"
    if not path.exists():
        raise InputError(
            f"The shipped Troullier-Martins potentials are for H, C, N and O, not {element}; give "
            "a table such as {'C': 'tm'}, which leaves other elements to GTH, or UPF files."
        )
    potential = parse_upf(path.read_text(encoding="ascii"), path.name)
    return potential, "tm", potential.functional
