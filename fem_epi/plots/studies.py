"""Pictures of a convergence study, of a sweep, of the residuals of a fit, and of the figures of scenarios."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Table
from fem_epi.plots.choices import Choices
from fem_epi.plots.labels import as_text, label
from fem_epi.plots.sheet import Page, legend, line_style

# So that curves which coincide can still be told apart.
MARKERS = "os^vD<>ph*"
REFERENCE_ORDERS = (1, 2)
FREE, FREE_COLOUR = "no disease", "0.88"


def draw_convergence(figure: Figure, runs: Sequence[Mapping[str, Any]], figures: Mapping[str, Any]) -> None:
    """A quantity has one colour and marker in both panels. The legend gives its observed order in each."""
    figure.set_size_inches(9, 4 + 0.22 * ((len(figures) + 1) // 2))
    styles = {name: line_style(k) | {"marker": MARKERS[k % 10], "fillstyle": "none"} for k, name in enumerate(figures)}
    for axes, series, column in zip(figure.subplots(1, 2), ("dt", "mesh"), ("dt", "size"), strict=True):
        steps = np.array([run[column] for run in runs if run["series"] in (series, "both")], float)
        axes.set(xlabel="time or age step" if series == "dt" else "mesh size", ylabel="estimated relative error")
        for name, part in ((name, each[series]) for name, each in figures.items()):
            if part["error"]:
                limit = part["values"][-1] if part["extrapolated"] is None else part["extrapolated"]
                errors = np.abs(np.array(part["values"]) - limit) / (abs(limit) or 1)
                axes.loglog(steps, np.where(errors > 0, errors, np.nan), **styles[name])
        if axes.lines:
            _reference_slopes(axes, steps)
            axes.set_xticks(steps, [f"{step:.3g}" for step in steps])
            axes.set_xticks([], minor=True)
        else:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "no effect on any quantity", ha="center", transform=axes.transAxes)
    handles = [Line2D([], [], label=f"{label(name)}: {_orders(figures[name])}", **styles[name]) for name in figures]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize="small")


def _orders(figure: Mapping[str, Any]) -> str:
    found = [
        f"{part['order']:.2f} in the {words}"
        for words, part in (("step", figure["dt"]), ("mesh", figure["mesh"]))
        if part["order"] is not None
    ]
    return f"order {', '.join(found)}" if found else "no observed order"


def _reference_slopes(axes: Axes, steps: Array) -> None:
    """They fan out from a point below all the curves."""
    errors = np.array([line.get_ydata() for line in axes.lines])
    start = np.nanmin(errors * steps[0] / steps) / 2
    for order in REFERENCE_ORDERS:
        line = start * (steps / steps[0]) ** order
        axes.loglog(steps, line, color="0.5", linestyle=":", linewidth=1)
        place = {"xytext": (-4, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
        axes.annotate(f"order {order}", (steps[-1], line[-1]), color="0.35", fontsize="small", **place)
    axes.set_xlim(steps[-1] * (steps[-1] / steps[0]) ** 0.2, steps[0] * 1.08)


@dataclass(frozen=True)
class Swept:
    """One quantity over a sweep's keys. Each array has an axis for each key, and NaN where there is no number."""

    name: str
    keys: Mapping[str, list[Any]]
    values: Array
    errors: Array
    threshold: str
    r0: Array
    free: Array


def draw_sweep(sheet: Page, swept: Swept) -> None:
    axes, places, orders = sheet.axes(), [], []
    for axis, (key, given) in zip((axes.xaxis, axes.yaxis), swept.keys.items(), strict=False):
        numeric = all(isinstance(value, Real) and np.isfinite(float(value)) for value in given)
        place = np.array(given, float) if numeric else np.arange(len(given))
        orders.append(np.argsort(place))
        places.append(np.sort(place))
        axis.set_label_text(label(key.removeprefix("parameters.").removeprefix("data.")))
        if not numeric:
            names = [Path(each).name if key.endswith(("file", "outline")) else str(each) for each in given]
            axis.set_ticks(place, [as_text(textwrap.fill(name, 18)) for name in names])
    values, errors, r0, free = (each[np.ix_(*orders)] for each in (swept.values, swept.errors, swept.r0, swept.free))
    # Only a quantity that vanishes with the disease is hidden by its absence.
    free = free & (np.nan_to_num(values) == 0)
    # Between two words, or two files, there is nothing to interpolate.
    r0 = r0 if all(place.dtype.kind == "f" for place in places) else np.full(r0.shape, np.nan)
    if len(places) == 1:
        _over_one_key(axes, places[0], values, errors, r0, free, swept)
    else:
        _over_two_keys(sheet, axes, places, values, r0, free, swept)


def _over_one_key(axes: Axes, x: Array, values: Array, errors: Array, r0: Array, free: Array, swept: Swept) -> None:
    # A line from a point without disease to one with it would show disease below the threshold.
    joined = "-" if x.dtype.kind == "f" else "none"
    (line,) = axes.plot(x, np.where(free, np.nan, values), marker="o", linestyle=joined)
    if np.isfinite(errors).any():
        axes.errorbar(x, values, errors, fmt="none", color=line.get_color(), linewidth=1)
    if free.any():
        hollow = {"marker": "o", "linestyle": joined, "color": line.get_color(), "markerfacecolor": "white"}
        axes.plot(x, np.where(free, 0, np.nan), label=FREE, **hollow)
    axes.set_ylabel(label(swept.name))
    for number, k in enumerate(np.flatnonzero((r0[:-1] < 1) & (r0[1:] >= 1) | (r0[:-1] >= 1) & (r0[1:] < 1))):
        crossing = x[k] + (1 - r0[k]) / (r0[k + 1] - r0[k]) * (x[k + 1] - x[k])
        words = "" if number else f"{label(swept.threshold)} = 1, interpolated"
        axes.axvline(crossing, color="black", linestyle="--", linewidth=1, label=words)
    if (failed := np.isnan(values) & ~free).any():
        at_foot = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(x[failed], np.zeros(failed.sum()), "kx", label="no value", **at_foot)
    legend(axes)


def _over_two_keys(
    sheet: Page, axes: Axes, places: list[Array], values: Array, r0: Array, free: Array, swept: Swept
) -> None:
    shown, handles = np.where(free, np.nan, values), []
    scale = Choices().scale(shown, from_zero=bool(free.any()))
    cells = axes.pcolormesh(*places, shown.T, norm=scale.norm, cmap=scale.colours, shading="nearest")
    sheet.colour_bar(cells, axes, label(swept.name), scale, Choices())
    if free.any():
        axes.pcolormesh(*places, np.where(free, 0, np.nan).T, cmap=ListedColormap([FREE_COLOUR]), shading="nearest")
        handles.append(Patch(color=FREE_COLOUR, label=FREE))
    if (failed := np.isnan(values) & ~free).any():
        x, y = np.meshgrid(*places, indexing="ij")
        handles += axes.plot(x[failed], y[failed], "kx", label="no value")
    if (r0 < 1).any() and (r0 > 1).any() and min(values.shape) > 1:
        contour = axes.contour(*places, r0.T, [1], colors="red")
        contour.set_path_effects([withStroke(linewidth=3, foreground="white")])
        handles.append(Line2D([], [], color="red", label=f"{label(swept.threshold)} = 1, interpolated"))
    legend(axes, handles)


def draw_residuals(figure: Figure, residuals: Table) -> None:
    """For each quantity observed against predicted, and then all residuals by row."""
    quantities = list(dict.fromkeys(residuals["quantity"].tolist()))
    figure.set_size_inches(3.4 * (len(quantities) + 1), 3.4)
    *panels, by_row = figure.subplots(1, len(quantities) + 1)
    by_row.axhspan(-2, 2, color="0.92")
    by_row.axhline(0, color="0.4", linewidth=0.8)
    for number, (axes, quantity) in enumerate(zip(panels, quantities, strict=True)):
        own = {name: column[residuals["quantity"] == quantity] for name, column in residuals.items()}
        style = {"color": f"C{number}", "markersize": 3 if len(own["sd"]) < 500 else 1.5}
        bars = 2 * own["sd"] if len(own["sd"]) < 500 else None
        axes.errorbar(own["predicted"], own["observed"], bars, fmt="o", linewidth=0.8, **style)
        middle = float(np.median(own["predicted"]))
        axes.axline((middle, middle), slope=1, color="0.4", linewidth=0.8)
        axes.set(xlabel="predicted", ylabel="observed" if bars is None else "observed ± 2 sd")
        axes.set_title(quantity, parse_math=False)
        by_row.plot(own["row"], own["residual"], "o", **style)
    by_row.set(xlabel="row of the observations", ylabel="residual, in sd")
    by_row.xaxis.get_major_locator().set_params(integer=True)


def draw_intervals(figure: Figure, table: Table, names: Sequence[str]) -> None:
    """For each of those figures, its median and 95 % interval in each scenario."""
    scenarios = list(dict.fromkeys(table["scenario"].tolist()))
    figure.set_size_inches(max(6.4, 1.5 + 3 * len(names)), 1.6 + 0.4 * len(scenarios))
    for axes, name in zip(figure.subplots(1, len(names), sharey=True, squeeze=False)[0], names, strict=True):
        own, rows = {title: each[table["figure"] == name] for title, each in table.items()}, np.arange(len(scenarios))
        colours = [f"C{row % 10}" for row in rows]
        axes.hlines(rows, own["low"], own["high"], colours)
        axes.scatter(own["median"], rows, c=colours)
        axes.set(
            xlabel=label(name), yticks=rows, yticklabels=list(map(as_text, scenarios)), ylim=(len(rows) - 0.5, -0.5)
        )
    words = "The bars hold 95 % of the parameters' uncertainty, and not the model's."
    figure.supxlabel(words, fontsize="small", color="0.3")
