"""The pictures that are drawn with matplotlib alone."""

import numpy as np
from matplotlib.figure import Figure

from fem_epi.core.arrays import ratio
from fem_epi.plots.maps import COLOURS, colour_limits, label, shown_values
from fem_epi.results.contents import Contents

MOST_ROWS = 400


def totals(figure: Figure, result: Contents, name: str) -> None:
    series = result.series
    apart = [each for each in ("prevalence", "lyapunov") if each in series and np.isfinite(series[each]).any()]
    panels = figure.subplots(1 + len(apart), sharex=True, squeeze=False)[:, 0]
    style = "o-" if len(series["time"]) < 30 else "-"
    for column in series:
        if column not in ("time", "front_position", "prevalence", "lyapunov"):
            panels[0].plot(series["time"], series[column], style, label=label(column), markersize=3)
    panels[0].set(ylabel="total", ylim=(0, None))
    panels[0].legend(ncols=1 + len(series) // 8)
    for axes, column in zip(panels[1:], apart, strict=True):
        axes.plot(series["time"], series[column], "k" + style, markersize=3)
        axes.set_ylabel("Lyapunov functional" if column == "lyapunov" else column)
    panels[-1].set_xlabel("time")


def by_age(figure: Figure, result: Contents, name: str) -> None:
    state = result.state
    hosts, infected = state["hosts"] @ state["mass"], state["infected"] @ state["mass"]
    prevalence = np.where(hosts > 0, ratio(infected, hosts), np.nan)
    if len(prevalence) == 1:
        axes = figure.add_subplot(xlabel="age", ylabel="prevalence")
        axes.plot(state["ages"], prevalence[0])
        axes.set_ylim(0, None)
        return
    axes = figure.add_subplot(xlabel="age", ylabel="time in the period")
    image = axes.pcolormesh(state["ages"], state["times"], prevalence, cmap=COLOURS, clim=colour_limits(prevalence))
    figure.colorbar(image, label="prevalence")


def history(figure: Figure, result: Contents, name: str) -> None:
    table = result.tables["history"]
    above, below = figure.subplots(2, sharex=True)
    for side in ("upper", "lower"):
        above.plot(table["sweep"], table[side], label=f"{side} iterates")
    above.set_ylabel("prevalence")
    above.legend()
    below.semilogy(table["sweep"], table["gap"], "k")
    below.set(xlabel="sweep", ylabel="gap")


def space_time(figure: Figure, result: Contents, name: str) -> None:
    assert result.mesh is not None
    order = np.argsort(result.mesh.points[:, 0])
    frames = result.frames[:: 1 + len(result.frames) // MOST_ROWS]
    values = np.array([shown_values(frame.fields, name, result.mesh)[order] for frame in frames])
    axes = figure.add_subplot(xlabel="x", ylabel="time")
    grid = result.mesh.points[order, 0], [frame.time for frame in frames]
    image = axes.pcolormesh(*grid, values, cmap=COLOURS, clim=colour_limits(values), shading="gouraud", rasterized=True)
    figure.colorbar(image, label=label(name))


def front(figure: Figure, result: Contents, name: str) -> None:
    time, position = result.series["time"], result.series["front_position"]
    axes = figure.add_subplot(xlabel="time", ylabel="front position")
    axes.plot(time, position, label="simulated")
    known = np.flatnonzero(np.isfinite(position))
    if speed := result.summary.get("minimal_speed"):
        start, end = result.summary.get("speed_window") or time[known[[0, -1]]]
        middle, heading = (start + end) / 2, 1 if position[known[-1]] >= position[known[0]] else -1
        known = known[time[known] <= 1.5 * end]
        theory = np.interp(middle, time[known], position[known]) + heading * speed * (time[known] - middle)
        axes.plot(time[known], theory, "k--", linewidth=1, label=f"slope of the minimal speed, {speed:.4g}")
    axes.legend()


def dispersion(figure: Figure, result: Contents, name: str) -> None:
    table, speed = result.tables["dispersion"], result.summary["minimal_speed"]
    axes = figure.add_subplot(xlabel="decay rate λ", ylabel="speed of the tail exp(−λx)", ylim=(0, 3 * speed))
    axes.plot(table["decay_rate"], table["speed"])
    axes.plot(result.decay_rate, speed, "ko", label=f"minimal speed {speed:.5g} at λ = {result.decay_rate:.4g}")
    axes.legend()


def _busy(result: Contents) -> tuple[float, float]:
    """The stretch of a profile where anything can be seen to change."""
    z, *columns = result.tables["profile"].values()
    moving = [
        (np.abs(each - each[0]) > 2e-3 * np.ptp(each)) & (np.abs(each - each[-1]) > 2e-3 * np.ptp(each))
        for each in columns
    ]
    seen = z[np.any(moving, axis=0)]
    return seen.min() - 0.1 * np.ptp(seen), seen.max() + 0.1 * np.ptp(seen)


def profile(figure: Figure, result: Contents, name: str) -> None:
    table, several = result.tables["profile"], len(result.summary.get("groups", ())) > 1
    axes = figure.add_subplot(
        xlabel="z = x − ct", ylabel="density", title=f"speed {result.speed:.5g}", xlim=_busy(result)
    )
    for column, values in table.items():
        if column != "z" and not column.startswith("incidence") and (not several or "_" in column):
            axes.plot(table["z"], values, label=label(column))
    axes.legend()


def profile_by_age(figure: Figure, result: Contents, name: str) -> None:
    axes = figure.add_subplot(xlabel="z = x − ct", ylabel="age of infection", xlim=_busy(result))
    values = result.state["infected_by_age"].sum(axis=0)
    image = axes.pcolormesh(
        result.tables["profile"]["z"], result.state["ages"], values, cmap=COLOURS, shading="gouraud"
    )
    figure.colorbar(image, label="infected")
