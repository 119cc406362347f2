"""Figures of a sweep. Cost is gradients plus Hessian products; a run that failed has none."""

import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError
from gfjax.plot.convergence import new_figure, save_figure
from gfjax.sweeps.sweep_folder import SKIPPED, Sweep, load_sweep, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Settings = Mapping[str, Any]

_COST = "gradients + Hessian products"
_PARTS = ("mapping", "step", "direction")
_STYLES = ("-", "--", ":", "-.")
_MOST_PANELS = 12
_MOST_LABELS = 60


def plot_sweep(sweep: Sweep | str | os.PathLike[str]) -> "dict[str, Figure]":
    """The figures of a sweep, or of its folder, by name.

    They are "convergence", "costs", "profiles" and, if a kind of flow has two parameters that
    vary, "parameters".
    """
    grid = _Grid(sweep if isinstance(sweep, Sweep) else load_sweep(sweep))
    figures = {
        "convergence": _convergence(grid),
        "costs": _costs(grid),
        "parameters": _parameters(grid),
        "profiles": _profiles(grid),
    }
    return {name: figure for name, figure in figures.items() if figure is not None}


def save_figures(sweep: Sweep, like: Path | None = None, overwrite: bool = False) -> list[Path]:
    """As NAME.png in the sweep's folder, or as out-NAME.pdf if `like` is out.pdf."""
    figures = plot_sweep(sweep)
    paths = [sweep.folder / f"{name}.png" for name in figures]
    if like is not None:
        paths = [like.parent / f"{like.stem}-{name}{like.suffix}" for name in figures]
        if not overwrite and (taken := [path for path in paths if os.path.lexists(path)]):
            raise InputError(f"'{taken[0]}' exists; replace it with --overwrite, or give another.")
    for figure, path in zip(figures.values(), paths, strict=True):
        save_figure(figure, path)
    return paths


def performance_ratios(
    costs: Float[np.ndarray, "flows problems"],
) -> Float[np.ndarray, "flows problems"]:
    """Each cost over the least on its problem (Dolan and Moré, Math. Program. 91, 201, 2002)."""
    solved = np.isfinite(costs)
    return np.divide(costs, costs.min(axis=0), out=np.full(costs.shape, np.inf), where=solved)


class _Grid:
    """A sweep's rows by flow and by problem. Another stopping rule makes another problem."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        rows = [row for row in sweep.rows if row["status"] != SKIPPED]
        if all(row["steps"] is None for row in rows):
            raise InputError(f"No task in '{sweep.folder}' has been solved; resume the sweep.")
        columns = sweep._columns
        self.flows, flow_of = _distinct(rows, columns["flow"])
        self.problems, problem_of = _distinct(rows, columns["problem"] + columns["solver"])
        self.rows = dict(zip(zip(flow_of, problem_of, strict=True), rows, strict=True))
        self.costs = np.full((len(self.flows), len(self.problems)), np.inf)
        for place, row in self.rows.items():
            if row["converged"]:
                self.costs[place] = row["gradient_evaluations"] + row["hessian_products"]
        self.ratios = performance_ratios(self.costs)

        # A family is the flows whose parts have the same names.
        self.families: dict[tuple[Any, ...], list[int]] = {}
        for index, flow in enumerate(self.flows):
            self.families.setdefault(tuple(map(flow.get, _PARTS)), []).append(index)
        self.mappings = list(dict.fromkeys(family[0] for family in self.families))
        self.rules = list(dict.fromkeys(family[1:] for family in self.families))
        self.named_parts = [*_PARTS[:2], *_varying(self.flows, _PARTS[2:])]

    def best(self, members: Sequence[int]) -> int:
        """The flow that fails least often and, among those, has the least geometric mean cost."""

        def badness(flow: int) -> tuple[int, float]:
            solved = np.isfinite(self.ratios[flow])
            return int(np.sum(~solved)), float(np.sum(np.log(self.ratios[flow, solved])))

        return min(members, key=badness)

    def parameters(self, flow: int) -> list[str]:
        """Those that vary within the flow's family."""
        family = self.families[tuple(map(self.flows[flow].get, _PARTS))]
        return _varying([self.flows[member] for member in family], list(self.flows[flow]))

    def flow_label(self, flow: int) -> str:
        settings = self.flows[flow]
        if settings.get("scheme"):
            return _text(settings["scheme"])
        names = ", ".join(str(settings.get(part)) for part in self.named_parts)
        return _text(f"{names}  {_pairs(settings, self.parameters(flow))}".strip())

    def problem_labels(self) -> list[str]:
        always = ("molecule", "frame", "formula", "discretisation")
        others = [name for name in self.problems[0] if name not in always]
        needed: list[str] = []  # to tell the problems of one geometry apart
        for name in others:
            fewer = _distinct(self.problems, [*always[:3], *needed])[0]
            if len(_distinct(self.problems, [*always[:3], *needed, name])[0]) > len(fewer):
                needed.append(name)
        labels = []
        for each in self.problems:
            name = os.path.basename(str(each.get("molecule")))[-30:]
            if sum(name == os.path.basename(str(p.get("molecule"))) for p in self.problems) > 1:
                name = str(each.get("molecule"))[-30:]
            if each.get("frame") is not None:
                name += f" {each['frame']} ({each.get('formula')})"
            labels.append(_text(f"{name} {_pairs(each, needed)}".strip()))
        return labels


def _convergence(grid: _Grid) -> "Figure":
    count = min(len(grid.problems), _MOST_PANELS)
    figure, panels = _panels(count, 3.2, 2.6, below=0.3 + 0.08 * len(grid.families))
    lines = {}
    for problem, (panel, label) in enumerate(zip(panels, grid.problem_labels(), strict=False)):
        for family, members in grid.families.items():
            flow = grid.best(members)
            if (row := grid.rows.get((flow, problem))) is None or row["steps"] is None:
                continue
            history = grid.sweep.history(row["key"])
            cost = history["gradient_evaluations"] + history["hessian_products"]
            lines[grid.flow_label(flow)] = panel.plot(
                cost,
                np.fmin.accumulate(np.maximum(history["gradient_norm"], 1e-17)),
                color=f"C{grid.mappings.index(family[0])}",
                linestyle=_STYLES[grid.rules.index(family[1:]) % len(_STYLES)],
                linewidth=1.2,
                marker="o",
                markersize=3,
                markevery=[-1],
            )[0]
        if any(np.isfinite(line.get_ydata()).any() for line in panel.lines):
            panel.set(xscale="log", yscale="log")
            panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.set_title(textwrap.fill(label, 36), fontsize="small")
        panel.set_xlabel(_COST, fontsize="small")
        panel.grid(alpha=0.25)
    first = f", on the first {count} problems" if count < len(grid.problems) else ""
    figure.suptitle(f"Each kind of flow at its best parameters{first}", fontsize="medium")
    figure.supylabel("least gradient norm so far", fontsize="medium")
    style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
    figure.legend(lines.values(), lines, ncols=min(count, 3), **style)
    return figure


def _profiles(grid: _Grid) -> "Figure":
    """A panel for each step policy and direction, all against the same least costs."""
    rules = grid.rules[:_MOST_PANELS]
    figure, panels = _panels(len(rules), 5.5, 4.6)
    end = 2 * np.max(grid.ratios, where=np.isfinite(grid.ratios), initial=1)
    fractions = np.arange(len(grid.problems) + 1) / len(grid.problems)
    for panel, rule in zip(panels, rules, strict=True):
        for family, members in grid.families.items():
            best = grid.best(members)
            for flow in members if family[1:] == rule else ():
                ratios = np.sort(grid.ratios[flow][np.isfinite(grid.ratios[flow])])
                heights = fractions[: len(ratios) + 1]
                bold = {"linewidth": 2, "label": grid.flow_label(flow)}
                panel.step(
                    [0.9, *ratios, end],
                    [*heights, heights[-1]],
                    where="post",
                    color=f"C{grid.mappings.index(family[0])}",
                    **(bold if flow == best else {"linewidth": 0.8, "alpha": 0.3}),
                )
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set(xlim=(0.9, end), ylim=(-0.02, 1.02), xlabel="cost over that of the best flow")
        panel.set_title(_text(", ".join(map(str, rule))), fontsize="medium")
        panel.grid(alpha=0.25)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False, fontsize=8)
    figure.supylabel("share of problems solved within that cost", fontsize="medium")
    figure.suptitle("Bold: best parameters; faint: the others", fontsize="medium")
    return figure


def _costs(grid: _Grid) -> "Figure":
    order = [
        flow
        for rule in grid.rules
        for family, members in grid.families.items()
        for flow in (members if family[1:] == rule else ())
    ]
    height, width = (min(size, _MOST_LABELS) for size in grid.costs.shape)
    figure = new_figure(5.5 + 0.5 * width, 2.6 + 0.21 * height)
    panel = figure.subplots()
    labels = [grid.flow_label(flow) for flow in order]
    image = _heat_map(panel, grid.costs[order], labels, grid.problem_labels(), grid.costs)
    panel.set_title("× did not converge, or has not run", fontsize="small", loc="right")
    figure.colorbar(image, label=_COST, aspect=30)
    return figure


def _parameters(grid: _Grid) -> "Figure | None":
    """The first parameter that varies against the others, averaged over the problems."""
    families = [m for m in grid.families.values() if len(grid.parameters(m[0])) > 1][:_MOST_PANELS]
    if not families:
        return None
    solvable = np.isfinite(grid.costs).any(axis=0)
    means = np.exp(np.log(grid.costs[:, solvable] if solvable.any() else grid.costs).mean(axis=1))
    figure, panels = _panels(len(families), 3.6, 2.8, below=0.4)
    for panel, members in zip(panels, families, strict=True):
        flows = [grid.flows[member] for member in members]
        first, *rest = grid.parameters(members[0])
        (xs, x_of), (ys, y_of) = _distinct(flows, [first]), _distinct(flows, rest)
        values = np.full((len(ys), len(xs)), np.inf)
        values[y_of, x_of] = means[members]
        labels = ([_text(_pairs(each, list(each))) or "default" for each in a] for a in (ys, xs))
        image = _heat_map(panel, values, next(labels), next(labels), means[sum(families, [])])
        names = ", ".join(str(flows[0].get(part)) for part in grid.named_parts)
        panel.set_title(_text(names), fontsize="small")
    figure.colorbar(image, ax=panels, label=_COST, aspect=30)
    figure.suptitle(
        "Geometric mean over the problems\n× failed on one that another flow solved", fontsize=9
    )
    return figure


def _heat_map(
    panel: Any,
    values: Float[np.ndarray, "rows columns"],
    rows: Sequence[str],
    columns: Sequence[str],
    scale: Float[np.ndarray, "..."],
) -> Any:
    from matplotlib.colors import LogNorm

    known = scale[np.isfinite(scale)]
    norm = LogNorm(known.min(), 1.01 * known.max()) if known.size else LogNorm(1, 10)
    image = panel.imshow(np.ma.masked_invalid(values), norm=norm, cmap="viridis_r", aspect="auto")
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    for axis, labels, style in ((panel.yaxis, rows, {}), (panel.xaxis, columns, slanted)):
        stride = math.ceil(len(labels) / _MOST_LABELS)
        axis.set_ticks(range(0, len(labels), stride), labels[::stride], fontsize=8, **style)
    if max(values.shape) <= _MOST_LABELS:
        for (y, x), value in np.ndenumerate(values):
            text = f"{value:.0f}" if np.isfinite(value) else "×"
            colour = "white" if np.isfinite(value) and norm(value) > 0.5 else "black"
            panel.text(x, y, text, ha="center", va="center", color=colour, size=7, in_layout=False)
    return image


def _panels(
    count: int, width: float, height: float, below: float = 0
) -> "tuple[Figure, list[Any]]":
    across = count if count <= 3 else 2 if count == 4 else 4
    down = math.ceil(count / across)
    figure = new_figure(max(across * width, 5.5), down * height + below)
    return figure, [figure.add_subplot(down, across, n + 1) for n in range(count)]


def _distinct(rows: Sequence[Settings], names: Sequence[str]) -> tuple[list[Settings], list[int]]:
    """The different values that the rows have under these names, and which one each row has."""
    seen: dict[tuple[Any, ...], int] = {}
    indices = [seen.setdefault(tuple(map(row.get, names)), len(seen)) for row in rows]
    return [dict(zip(names, values, strict=True)) for values in seen], indices


def _varying(rows: Sequence[Settings], names: Sequence[str]) -> list[str]:
    return [name for name in names if len({row.get(name) for row in rows}) > 1]


def _pairs(settings: Settings, names: Sequence[str]) -> str:
    def pair(name: str, value: Any) -> str:
        part, _, rest = name.partition("_")
        shown = f"{value:.4g}" if isinstance(value, float) else value
        return f"{rest if part in _PARTS and rest else name}={shown}"

    return " ".join(pair(name, settings[name]) for name in names if settings[name] is not None)


def _text(label: str) -> str:
    return printable(label).replace("$", r"\$")  # or matplotlib would read it as mathematics
