"""Pictures of observations by region: with a fitted curve, and under the fans of scenarios."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import Calendar
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.populations import CASES
from fem_epi.core.solution import Table
from fem_epi.plots.labels import mark_dates
from fem_epi.plots.sheet import Page

WHOLE = "all"
# Of more regions, those with the most are shown.
MOST_CURVES, MOST_FANS = 30, 12


def has_curves(rows: Table) -> bool:
    return bool(_panels(rows))


def draw_curves(figure: Figure, rows: Table, calendar: Calendar | None, regions: Sequence[str] | None = None) -> None:
    """A panel for each quantity and place, over time or else over age. `rows` are the residuals of a fit."""
    panels = _chosen(_panels(rows), regions)
    sizes = {name: float(np.abs(own["predicted"]).sum()) for name, own in panels.items()}
    shown = _largest(panels, sizes, len(panels) if regions else MOST_CURVES)
    for axes, name in zip(_grid(figure, len(shown), len(panels)), shown, strict=True):
        own = panels[name]
        is_timed = _is_timed(own)
        bands = list(_split(own, ["age_from", "age_to"] if is_timed else ["time", "from"]).values())
        for number, band in enumerate(bands):
            x, factors = (_times(band), _to_usual(band)) if is_timed else (_ages(band), np.ones(len(band["row"])))
            order, colour = np.argsort(x, kind="stable"), f"C{number % 10}"
            x, mean, sd = x[order], (band["predicted"] * factors)[order], (band["sd"] * factors)[order]
            floor = 0 if band["observed"].min() >= 0 else -np.inf
            words = _band_label(band) if is_timed and len(bands) > 1 else ""
            axes.plot(x, mean, color=colour, label=words or "fitted")
            if len(bands) == 1:
                low, high = np.maximum(mean - 2 * sd, floor), mean + 2 * sd
                axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0, label="± 2 sd of an observation")
            _dots(
                axes, x, {key: each[order] for key, each in band.items()}, factors[order], colour if words else "0.15"
            )
        _finish(axes, name, calendar if is_timed else None, "time" if is_timed else "age", _usual(own))
    _legend(figure)


def draw_fans(
    figure: Figure, forecast: Table, rows: Table | None, calendar: Calendar | None, regions: Sequence[str] | None = None
) -> None:
    """The median and the 50 % and 95 % bands of each scenario, for the whole and by region. `rows` are the data."""
    data = {} if rows is None else _split(rows, ["quantity", "region"])
    observed = {quantity for quantity, _ in data} & set(forecast["count"].tolist())
    panels = _split(forecast, ["count", "region"])
    panels = {name: own for name, own in panels.items() if name[0] in (observed or [CASES])}
    parts, panels = len(set(forecast["region"].tolist())) - 1, _chosen(panels, regions)
    sizes = {name: math.inf if name[1] == WHOLE else float(own["median"].sum()) for name, own in panels.items()}
    shown = _largest(panels, sizes, len(panels) if regions else MOST_FANS)
    for axes, name in zip(_grid(figure, len(shown), len(panels)), shown, strict=True):
        for number, ((scenario,), own) in enumerate(_split(panels[name], ["scenario"]).items()):
            x, factors, colour = _times(own), _to_usual(own), f"C{number % 10}"
            for low, high, alpha in (("low", "high", 0.16), ("lower_quartile", "upper_quartile", 0.25)):
                axes.fill_between(x, own[low] * factors, own[high] * factors, color=colour, alpha=alpha, linewidth=0)
            axes.plot(
                x, own["median"] * factors, color=colour, label=scenario.replace("$", r"\$"), zorder=3 - number / 100
            )
        if seen := _seen_in(data, name[0], name[1], parts):
            _dots(axes, _times(seen), seen, _to_usual(seen, _usual(own)), "0.1")
        _finish(axes, name, calendar, "time", _usual(own))
    _legend(figure)
    bands = "The bands hold 50 % and 95 % of the parameters' uncertainty.\nThey leave out the model's, and the noise."
    figure.supxlabel(bands.replace("\n", " ") if len(shown) > 1 else bands, fontsize="small", color="0.3")


def _seen_in(data: dict[Any, Table], quantity: str, region: str, regions: int) -> Table | None:
    """The observations of a panel, added up over ages; and for the whole over the regions, where all have a row."""
    own = [rows for (name, place), rows in data.items() if name == quantity and (place or WHOLE) == region]
    parts = own or [rows for (name, _), rows in data.items() if name == quantity and region == WHOLE]
    if not parts or not (own or len(parts) == regions) or not {"time", "from"} & set(parts[0]):
        return None
    rows = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    series, groups = len(_split(rows, ["region", "age_from"])), _split(rows, ["time", "from", "to"]).values()
    if series == 1 or not (whole := [each for each in groups if len(each["row"]) == series]):
        return rows if series == 1 else None
    first = {name: np.array([each[name][0] for each in whole]) for name in rows if name not in ("at_least", "at_most")}
    return first | {"observed": np.array([each["observed"].sum() for each in whole])}


def _panels(rows: Table) -> dict[Any, Table]:
    panels = _split(rows, ["quantity", "region", "table"])
    return {name: own for name, own in panels.items() if _is_timed(own) or _varies(_ages(own))}


def _split(rows: Table, names: Sequence[str]) -> dict[Any, Table]:
    """By the values of those columns, as text, in the order in which they come."""
    count, groups = len(next(iter(rows.values()))), dict[Any, list[int]]()
    labels = zip(*(map(str, rows[name].tolist()) if name in rows else [""] * count for name in names), strict=True)
    for k, label in enumerate(labels):
        groups.setdefault(label, []).append(k)
    return {label: {name: each[own] for name, each in rows.items()} for label, own in groups.items()}


def _column(rows: Table, name: str) -> Array:
    return rows[name] if name in rows else np.full(len(next(iter(rows.values()))), np.nan)


def _times(rows: Table) -> Array:
    """A count stands at the middle of its interval."""
    middles = (_column(rows, "from") + _column(rows, "to")) / 2
    return np.where(np.isnan(_column(rows, "time")), middles, _column(rows, "time"))


def _ages(rows: Table) -> Array:
    low, high = _column(rows, "age_from"), _column(rows, "age_to")
    return np.where(np.isfinite(high), (low + high) / 2, low)


def _varies(values: Array) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def _is_timed(rows: Table) -> bool:
    """Surveys of many ages at a few times are drawn over age."""
    times, ages = (len(np.unique(each[np.isfinite(each)])) for each in (_times(rows), _ages(rows)))
    return times > 1 and (times >= ages or "counted_for" in rows)


def _usual(rows: Table) -> float:
    """The length of most rows' intervals, or NaN if they are no counts of a flow."""
    lengths = _column(rows, "counted_for")
    return float(np.median(lengths[np.isfinite(lengths)])) if np.isfinite(lengths).any() else math.nan


def _to_usual(rows: Table, usual: float | None = None) -> Array:
    """So that a pooled or a short interval makes no spike."""
    return np.nan_to_num((usual or _usual(rows)) / _column(rows, "counted_for"), nan=1.0)


def _band_label(rows: Table) -> str:
    low, high = _column(rows, "age_from")[0], _column(rows, "age_to")[0]
    return "all ages" if np.isnan(low) else f"age {low:g}+" if np.isinf(high) else f"age {low:g} to {high:g}"


def _dots(axes: Axes, x: Array, rows: Table, factors: Array, colour: str) -> None:
    is_censored, heights = ~np.isnan(_column(rows, "at_most")), rows["observed"] * factors
    style = {"linestyle": "none", "color": colour, "markersize": 3.5 if len(x) < 40 else 2.2, "zorder": 4}
    axes.plot(x[~is_censored], heights[~is_censored], marker="o", label="observed", **style)
    if is_censored.any():
        low, high = ((rows[name] * factors)[is_censored] for name in ("at_least", "at_most"))
        low, high = np.where(np.isfinite(low), low, 0), np.where(np.isfinite(high), high, 1.2 * low)
        axes.vlines(x[is_censored], low, high, colour, linewidth=2, alpha=0.35, label="censored, within this range")


def _chosen(panels: dict[Any, Table], regions: Sequence[str] | None) -> dict[Any, Table]:
    known = dict.fromkeys(name[1] or WHOLE for name in panels)
    regions = [regions] if isinstance(regions, str) else regions
    for region in [region for region in regions or () if region not in known]:
        raise InputError(f"there is no region {region!r}; {suggest(region, known)}", "regions")
    return {name: own for name, own in panels.items() if not regions or (name[1] or WHOLE) in regions}


def _largest(panels: dict[Any, Table], sizes: dict[Any, float], most: int) -> list[Any]:
    kept = set(sorted(panels, key=lambda name: -sizes[name])[:most])
    return [name for name in panels if name in kept]


def _grid(figure: Figure, count: int, total: int) -> list[Axes]:
    if count < total:
        figure.text(0.005, 0.002, f"The {count} largest of {total} series", fontsize="small", color="0.3")
    columns = count if count < 4 else min(math.ceil(math.sqrt(count + 1)), 5) - (count == 4)
    return Page(figure).grid(
        count, columns, (6.4, 4.4) if count == 1 else (4.2, 3.1) if count in (2, 4) else (3.0, 2.25)
    )


def _finish(axes: Axes, name: Sequence[str], calendar: Calendar | None, across: str, usual: float) -> None:
    axes.set_xlabel(across)
    mark_dates(axes.xaxis, calendar)
    if calendar:
        axes.set_xlabel("")
    length, unit = (usual / calendar.day, " days") if calendar else (usual, "")
    words = {1: "a day", 7: "a week", 30: "a month", 31: "a month", 365: "a year"} if calendar else {}
    per = "" if math.isnan(usual) else f" in {words.get(round(length), f'{length:.3g}{unit}')}"
    axes.set_ylabel(
        name[0] + (per if calendar or math.isnan(usual) else f" in a time of {usual:.3g}"), parse_math=False
    )
    axes.set_title(name[1], parse_math=False, fontsize="medium")
    axes.tick_params(labelsize="small")
    axes.xaxis.get_offset_text().set_fontsize("small")
    if axes.dataLim.y0 >= 0:
        axes.set_ylim(bottom=0)


def _legend(figure: Figure) -> None:
    entries = {
        words: handle for axes in figure.axes for handle, words in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=min(len(entries), 5),
        frameon=False,
        fontsize="small",
    )
