"""Pictures of fronts and waves."""

import numpy as np

from fem_epi.plots.choices import Choices
from fem_epi.plots.curves import by_size, chosen_column, draw_curves
from fem_epi.plots.labels import as_text, label, mark_dates
from fem_epi.plots.panels import heat_map
from fem_epi.plots.sheet import Page, legend
from fem_epi.results.contents import Contents
from fem_epi.results.report import singular
from fem_epi.results.units import Units

# A profile is at rest where it is within this share of its range from an end's value.
AT_REST = 2e-3


def _speed(value: float, units: Units) -> str:
    return as_text(f"{value:.4g} {units.speed}".strip())


def front(sheet: Page, result: Contents, choices: Choices) -> None:
    time, position, units = result.series["time"], result.series["front_position"], Units.of(result)
    axes = sheet.axes(xlabel=label("time", units.time), ylabel=label("front position", units.length))
    raw, window = result.summary.get("raw_speed"), result.summary.get("speed_window")
    axes.plot(time, position, label="simulated" + (f", with a slope of {_speed(raw, units)}" if raw else ""))
    known = np.flatnonzero(np.isfinite(position))
    # Under a drift the front is the one that runs with it, or the one against it.
    speeds = [each for name in ("minimal_speed", "minimal_speed_upstream") if (each := result.summary.get(name))]
    if speed := min(speeds, key=lambda each: abs(each - raw) if raw else 0, default=None):
        start, end = window or time[known[[0, -1]]]
        middle, heading = (start + end) / 2, 1 if position[known[-1]] >= position[known[0]] else -1
        theory = np.interp(middle, time[known], position[known]) + heading * abs(speed) * (time - middle)
        # Only a slope is known, so the line stays where the front has been.
        within = (theory >= position[known].min()) & (theory <= position[known].max())
        words = f"slope of the minimal speed of linear theory, {_speed(speed, units)}"
        axes.plot(time[within], theory[within], "k--", linewidth=1, label=words)
    if window:
        axes.axvspan(*window, color="0.92", zorder=0, label="times over which the speed is measured")
    axes.set_xlim(time[0], time[-1])
    mark_dates(axes.xaxis, units.calendar)
    choices.set_vertical(axes, from_zero=bool(position[known].min() < np.ptp(position[known])))
    legend(axes)


def dispersion(sheet: Page, result: Contents, choices: Choices) -> None:
    table, units, speed = result.tables["dispersion"], Units.of(result), result.minimal_speed
    axes = sheet.axes(
        xlabel=label("decay rate λ", units.length and f"per {singular(units.length)}"),
        ylabel=label("speed of the tail exp(−λx)", units.speed),
    )
    axes.plot(table["decay_rate"], table["speed"])
    if speed and result.decay_rate:
        words = f"minimal speed {_speed(speed, units)}, at λ = {result.decay_rate:.4g}"
        axes.plot(result.decay_rate, speed, "ko", label=words)
        axes.set_ylim(0, 3 * speed)
    axes.set_xlim(0, None)
    choices.set_vertical(axes, from_zero=False)
    legend(axes)


def _busy(result: Contents) -> tuple[float, float]:
    """The stretch of a profile where anything can be seen to change."""
    z, *columns = result.tables["profile"].values()
    moving = [np.minimum(np.abs(each - each[0]), np.abs(each - each[-1])) > AT_REST * np.ptp(each) for each in columns]
    seen = z[np.any(moving, axis=0)]
    return max(z.min(), seen.min() - 0.1 * np.ptp(seen)), min(z.max(), seen.max() + 0.1 * np.ptp(seen))


def _moving_frame(result: Contents, units: Units) -> str:
    return f"{label('z = x − ct', units.length)}, for a wave of speed c = {_speed(result.speed, units)}"


def profile(sheet: Page, result: Contents, choices: Choices) -> None:
    table, units, several = result.tables["profile"], Units.of(result), len(result.summary.get("groups", ())) > 1
    columns = {name: values for name, values in table.items() if name != "z"}
    if choices.field is not None:
        name = chosen_column(choices.field, columns)
        groups = [(label(name), [name])]
    else:
        columns = {
            name: values
            for name, values in columns.items()
            if name in units.densities or (not name.startswith("incidence") and (not several or "_" in name))
        }
        groups = [("density", names) for names in by_size(columns, 1 if sheet.given or choices.log else 2)]
    panels = sheet.stack(len(groups))
    draw_curves(panels, table["z"], columns, groups, choices)
    panels[-1].set(xlabel=_moving_frame(result, units), xlim=_busy(result))


def profile_by_age(sheet: Page, result: Contents, choices: Choices) -> None:
    units, z, (left, right) = Units.of(result), result.tables["profile"]["z"], _busy(result)
    axes = sheet.axes(xlabel=_moving_frame(result, units), ylabel=label("age of infection", units.time))
    values, ages, seen = result.state["infected_by_age"].sum(axis=0), result.state["ages"], (z >= left) & (z <= right)
    lasting = np.flatnonzero(values.max(axis=1) > AT_REST * values.max())[-1] + 2
    heat_map(
        sheet, axes, z[seen], ages[:lasting], values[:lasting, seen], "infected, per unit of age", Units(), choices
    )
