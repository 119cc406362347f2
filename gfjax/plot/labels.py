"""Words for the flows and problems of a sweep's table, which read without its config."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

Settings = Mapping[str, Any]

PARTS = ("mapping", "step", "direction")
# A part that is not here goes by its own name, as a user's class does.
_TITLES = {
    "current": "current iterate",
    "linear": "implicit linear",
    "approximate-midpoint": "approximate midpoint",
    "cayley-extrapolated": "Cayley-extrapolated",
    "verlet": "Verlet",
    "chebyshev": "Chebyshev",
    "fixed": "fixed step",
    "zeta": "ζ rule",
    "bb": "Barzilai-Borwein",
    "learned": "learned step",
    "gradient": "",
    "lbfgs": "L-BFGS",
}
_SCHEMES = {
    "gf-ex": "GF-EX",
    "gf-cn": "GF-CN",
    "gf-cayley": "GF-Cayley",
    "gf-verlet": "GF-Verlet",
    "gf-chebyshev": "GF-Chebyshev",
    "gf-midpoint": "GF, implicit midpoint",
    "gf-approximate-midpoint": "GF, approximate midpoint",
    "preconditioned": "preconditioned Barzilai-Borwein",
}
_WORDS = {"alpha": "α", "eta": "η", "theta": "θ", "initial": "first dt", "tol": "tolerance"}
_DEFINING = ("mapping_m", "mapping_alpha", "mapping_sweeps", "mapping_stages", "step_dt")
_GF_EX_PARTS = ("extrapolated", "zeta", "gradient")
_GF_EX = {"mapping_m": 0.5, "step_initial": 0.1, "step_eta": 1e-4, "step_theta": 0.8}  # defaults
_GEOMETRY = ("problem", "molecule", "frame", "formula")
_MODEL = ("xc", "basis", "ecut", "spacing")


def is_gf_ex(flow: Settings) -> bool:
    """Whether this is the paper's flow, however the sweep spelt it."""
    has_its_numbers = all(flow.get(name) in (None, value) for name, value in _GF_EX.items())
    is_plain = tuple(map(flow.get, PARTS)) == _GF_EX_PARTS and not flow.get("step_backtracking")
    return is_plain and has_its_numbers


def own_name(flow: Settings) -> str | None:
    """The label that the user gave a flow, or the name of its scheme."""
    scheme = flow.get("scheme")
    return flow.get("flow") or (scheme and (_SCHEMES.get(scheme) or _TITLES.get(scheme, scheme)))


def flow_label(flow: Settings, parameters: Sequence[str]) -> str:
    """`parameters` are those that tell it from other flows with the same parts."""
    shown = [name for name in flow if name in parameters or name in _DEFINING]
    numbers = [pairs(flow, [name for name in shown if name.startswith(part)]) for part in PARTS]
    label = own_name(flow) or family_label(tuple(map(flow.get, PARTS)), numbers)
    return f"GF-EX: {label}" if is_gf_ex(flow) and "GF-EX" not in label else label


def family_label(parts: Sequence[str | None], numbers: Sequence[str] = ("", "", "")) -> str:
    titles = ((_TITLES.get(part, part), x) for part, x in zip(parts, numbers, strict=True) if part)
    return ", ".join(f"{title} ({x})" if x else title for title, x in titles if title)


def problem_labels(problems: Sequence[Settings]) -> list[str]:
    """The name of each, with its model unless all share it, and whatever else tells it apart."""
    needed = varying(problems, _MODEL)
    for name in problems[0]:
        fewer = distinct(problems, [*_GEOMETRY, *needed])[0]
        if len(distinct(problems, [*_GEOMETRY, *needed, name])[0]) > len(fewer):
            needed.append(name)
    paths = {str(each.get("molecule")) for each in problems}
    labels = []
    for each in problems:
        path = str(each.get("molecule"))
        namesakes = sum(os.path.basename(other) == os.path.basename(path) for other in paths)
        name = (path if namesakes > 1 else os.path.basename(path))[-30:]
        if each.get("frame") is not None:
            name = f"{each.get('formula')} ({name}, frame {each['frame']})"
        is_labelled = each.get("problem") is not None
        settings = pairs(each, [x for x in needed if not (is_labelled and x in _MODEL)])
        labels.append(", ".join(filter(None, (each.get("problem") or name, settings))))
    return labels


def shared_settings(problems: Sequence[Settings]) -> str:
    names = [name for name in (*_MODEL, "tol") if name in problems[0]]
    return pairs(problems[0], [name for name in names if name not in varying(problems, names)])


def pairs(settings: Settings, names: Sequence[str]) -> str:
    def pair(name: str, value: Any) -> str:
        part, _, rest = name.partition("_")
        word = rest if part in PARTS and rest else name
        word = _WORDS.get(word, word.replace("_", " "))
        if isinstance(value, bool):
            return word if value else f"no {word}"
        shown = f"{value:.4g}" if isinstance(value, float) else str(value)
        if name in ("xc", "basis"):
            return shown if name == "basis" else re.sub("^HF$", "Hartree-Fock", shown.upper())
        return f"{word} = {shown}" + {"ecut": " Ha", "spacing": " bohr"}.get(name, "")

    return ", ".join(pair(name, settings[name]) for name in names if settings[name] is not None)


def distinct(rows: Sequence[Settings], names: Sequence[str]) -> tuple[list[Settings], list[int]]:
    """The different values that the rows have under these names, and which one each row has."""
    seen: dict[tuple[Any, ...], int] = {}
    indices = [seen.setdefault(tuple(map(row.get, names)), len(seen)) for row in rows]
    return [dict(zip(names, values, strict=True)) for values in seen], indices


def varying(rows: Sequence[Settings], names: Sequence[str]) -> list[str]:
    return [name for name in names if len({row.get(name) for row in rows}) > 1]
