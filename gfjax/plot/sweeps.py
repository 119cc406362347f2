"""Figures of a sweep. Cost is gradients plus Hessian products; a run that failed has none."""

import collections
import functools
import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError
from gfjax.plot import labels
from gfjax.plot.convergence import new_figure, save_figure
from gfjax.plot.labels import PARTS, distinct, varying
from gfjax.sweeps.sweep_folder import SKIPPED, Sweep, load_sweep, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COST = "gradients + Hessian products"
_COLOURS, _MARK = 10, "red"
_STYLES = ("-", "--", ":", "-.")
_MOST_PANELS = 12
_MOST_LABELS = 60


def plot_sweep(sweep: Sweep | str | os.PathLike[str]) -> "dict[str, Figure]":
    """The figures of a sweep. Cost is gradients plus Hessian products, and GF-EX is marked.

    Args:
        sweep: What `sweep` returned, or its folder.

    Returns:
        Matplotlib figures by name: "convergence", "costs", "profiles" and, if a kind of flow has
        two parameters that vary, "parameters".

    Example:
        >>> import gfjax
        >>> config = {"molecule": "H2", "problem": {"basis": "3-21g", "xc": "hf"}}
        >>> list(gfjax.plot_sweep(gfjax.sweep(config, "h2", overwrite=True)))
        ['convergence', 'costs', 'profiles']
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
        self.flows, flow_of = distinct(rows, columns["flow"])
        self.problems, problem_of = distinct(rows, columns["problem"] + columns["solver"])
        self.rows: dict[tuple[int, int], dict[str, Any]] = {}
        for index, row in enumerate(rows):
            self.rows.setdefault((flow_of[index], problem_of[index]), row)  # a repeat is drawn once
        self.costs = np.full((len(self.flows), len(self.problems)), np.inf)
        for place, row in self.rows.items():
            if row["converged"]:
                self.costs[place] = row["gradient_evaluations"] + row["hessian_products"]
        self.ratios = performance_ratios(self.costs)

        # A family is the flows whose parts have the same names.
        self.families: dict[tuple[Any, ...], list[int]] = {}
        for index, flow in enumerate(self.flows):
            self.families.setdefault(tuple(map(flow.get, PARTS)), []).append(index)
        self.rules = list(dict.fromkeys(family[1:] for family in self.families))
        self.gf_ex = [index for index, flow in enumerate(self.flows) if labels.is_gf_ex(flow)]
        named = [index for index, flow in enumerate(self.flows) if labels.own_name(flow)]
        best = map(self.best, self.families.values())
        self.featured = sorted({*best, *self.gf_ex, *(named if len(named) <= _COLOURS else ())})
        self.caption = _text(labels.shared_settings(self.problems))

    def best(self, members: Sequence[int]) -> int:
        """The flow that fails least often and, among those, has the least geometric mean cost."""

        def badness(flow: int) -> tuple[int, float]:
            solved = np.isfinite(self.ratios[flow])
            return int(np.sum(~solved)), float(np.sum(np.log(self.ratios[flow, solved])))

        return min(members, key=badness)

    def parameters(self, flow: int) -> list[str]:
        """Those that vary within the flow's family."""
        family = self.families[tuple(map(self.flows[flow].get, PARTS))]
        names = [name for name in self.flows[flow] if name not in ("flow", "scheme")]
        return varying([self.flows[member] for member in family], names)

    def flow_label(self, flow: int) -> str:
        return self._flow_labels[flow]

    @functools.cached_property
    def _flow_labels(self) -> list[str]:
        names = [labels.flow_label(x, self.parameters(n)) for n, x in enumerate(self.flows)]
        return self._told_apart(names, axis=0)

    def problem_labels(self) -> list[str]:
        return self._told_apart(labels.problem_labels(self.problems), axis=1)

    def _told_apart(self, names: list[str], axis: int) -> list[str]:
        """Labels that read alike, as shortened paths may, get their first row in the table."""
        numbers = {id(row): number for number, row in enumerate(self.sweep.rows, 1)}
        first = {place[axis]: numbers[id(row)] for place, row in reversed(self.rows.items())}
        counts = collections.Counter(names)
        return [
            _text(name if counts[name] == 1 else f"{name} (row {first[index]})")
            for index, name in enumerate(names)
        ]

    def line(self, flow: int) -> dict[str, Any]:
        """A colour for each featured flow or, if those are many, for each mapping."""
        if flow in self.gf_ex:
            return {"color": "black", "linewidth": 2.4, "zorder": 3}
        family = tuple(map(self.flows[flow].get, PARTS))
        others = [each for each in self.featured if each not in self.gf_ex]
        if len(others) <= _COLOURS:
            kin = [each for each in (flow, *self.families[family]) if each in others]
            return {"color": f"C{others.index(kin[0])}" if kin else "grey", "linewidth": 1.5}
        mappings = list(dict.fromkeys(each[0] for each in self.families))
        style = _STYLES[self.rules.index(family[1:]) % len(_STYLES)]
        return {"color": f"C{mappings.index(family[0])}", "linestyle": style, "linewidth": 1.5}


def _convergence(grid: _Grid) -> "Figure":
    count = min(len(grid.problems), _MOST_PANELS)
    columns = 2 if count > 4 or count == 3 else 1
    figure, panels = _panels(count, 3.2, 2.6, below=0.6 + 0.2 * len(grid.featured) / columns)
    lines = {}
    for problem, (panel, label) in enumerate(zip(panels, grid.problem_labels(), strict=False)):
        for flow in grid.featured:
            if (row := grid.rows.get((flow, problem))) is None or row["steps"] is None:
                continue
            history = grid.sweep.history(row["key"])
            cost = history["gradient_evaluations"] + history["hessian_products"]
            lines[grid.flow_label(flow)] = panel.plot(
                cost,
                np.fmin.accumulate(np.maximum(history["gradient_norm"], 1e-17)),
                **grid.line(flow),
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
    _title(figure, f"Each kind of flow at its best parameters{first}", grid)
    figure.supylabel("least gradient norm so far", fontsize="medium")
    style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
    figure.legend(lines.values(), lines, ncols=columns, **style)
    return figure


def _profiles(grid: _Grid) -> "Figure":
    """A panel for each step policy and direction, all against the same least costs."""
    rules = grid.rules[:_MOST_PANELS]
    figure, panels = _panels(len(rules), 5.5, 4.6)
    end = 2 * np.max(grid.ratios, where=np.isfinite(grid.ratios), initial=1)
    fractions = np.arange(len(grid.problems) + 1) / len(grid.problems)
    for panel, rule in zip(panels, rules, strict=True):
        for family, members in grid.families.items():
            for flow in members if family[1:] == rule else ():
                ratios = np.sort(grid.ratios[flow][np.isfinite(grid.ratios[flow])])
                heights = fractions[: len(ratios) + 1]
                faint = {"linewidth": 0.8, "alpha": 0.3}
                style = {"label": grid.flow_label(flow)} if flow in grid.featured else faint
                steps = [0.9, *ratios, end], [*heights, heights[-1]]
                panel.step(*steps, where="post", **(grid.line(flow) | style))
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set(xlim=(0.9, end), ylim=(-0.02, 1.02), xlabel="cost over that of the best flow")
        panel.set_title(_text(labels.family_label((None, *rule))), fontsize="medium")
        panel.grid(alpha=0.25)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False, fontsize=8)
    figure.supylabel("share of problems solved within that cost", fontsize="medium")
    _title(figure, "Bold: best parameters; faint: the others", grid)
    return figure


def _costs(grid: _Grid) -> "Figure":
    order = [
        flow
        for rule in grid.rules
        for family, members in grid.families.items()
        for flow in (members if family[1:] == rule else ())
    ]
    names = [grid.flow_label(flow) for flow in order]
    height, width = (min(size, _MOST_LABELS) for size in grid.costs.shape)
    figure = new_figure(2.5 + 0.065 * max(map(len, names)) + 0.5 * max(width, 5), 3 + 0.21 * height)
    panel = figure.subplots()
    image = _heat_map(panel, grid.costs[order], names, grid.problem_labels(), grid.costs)
    for flow in grid.gf_ex:
        _mark(panel, -0.5, order.index(flow), len(grid.problems))
    _title(figure, "Cost of each flow; × did not converge, or has not run", grid)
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
        (xs, x_of), (ys, y_of) = distinct(flows, [first]), distinct(flows, rest)
        values = np.full((len(ys), len(xs)), np.inf)
        values[y_of, x_of] = means[members]
        ticks = ([_text(labels.pairs(x, list(x))) or "default" for x in a] for a in (ys, xs))
        image = _heat_map(panel, values, next(ticks), next(ticks), means[sum(families, [])])
        for place in (members.index(flow) for flow in grid.gf_ex if flow in members):
            _mark(panel, x_of[place] - 0.5, y_of[place], 1)
            name = {"ha": "center", "va": "top", "size": 7, "color": "white", "weight": "bold"}
            panel.text(x_of[place], y_of[place] - 0.42, "GF-EX", backgroundcolor=_MARK, **name)
        family = labels.family_label(tuple(map(flows[0].get, PARTS)))
        panel.set_title(_text(family, 40), fontsize="small")
    figure.colorbar(image, ax=panels, label=_COST, aspect=30)
    _title(figure, "Geometric mean over the problems; × failed on one that another solved", grid)
    return figure


def _title(figure: "Figure", title: str, grid: _Grid) -> None:
    width = int(12 * figure.get_figwidth())
    lines = [textwrap.fill(line, width) for line in (title, grid.caption) if line]
    figure.suptitle("\n".join(lines), fontsize=9)


def _mark(panel: Any, left: float, row: int, width: int) -> None:
    """A frame round the cells of GF-EX."""
    from matplotlib.patches import Rectangle

    style: dict[str, Any] = {"fill": False, "color": _MARK, "linewidth": 2, "clip_on": False}
    panel.add_patch(Rectangle((left, row - 0.5), width, 1, **style))


def _heat_map(
    panel: Any,
    values: Float[np.ndarray, "rows columns"],
    rows: Sequence[str],
    columns: Sequence[str],
    scale: Float[np.ndarray, "..."],
) -> Any:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import FixedFormatter

    known = scale[np.isfinite(scale)]
    norm = LogNorm(known.min(), 1.01 * known.max()) if known.size else LogNorm(1, 10)
    image = panel.imshow(np.ma.masked_invalid(values), norm=norm, cmap="viridis_r", aspect="auto")
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    for axis, ticks, style in ((panel.yaxis, rows, {}), (panel.xaxis, columns, slanted)):
        stride = math.ceil(len(ticks) / _MOST_LABELS)
        axis.set_ticks(range(0, len(ticks), stride))
        # Giving `set_ticks` the labels would swap the warning filters of the whole process.
        axis.set_major_formatter(FixedFormatter(ticks[::stride]))
        for label in axis.get_ticklabels():
            label.set(fontsize=8, **style)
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


def _text(label: str, width: int | None = None) -> str:
    text = printable(label).replace("$", r"\$")  # or matplotlib would read it as mathematics
    return text if width is None else textwrap.fill(text, width)
