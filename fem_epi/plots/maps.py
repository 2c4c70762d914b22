"""Pictures of fields: maps in 2D, and curves over x in 1D."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_epi.core.arrays import Array
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.canvas import Canvas, mark_on_line
from fem_epi.plots.choices import Choices
from fem_epi.plots.fields import Shown, chosen_field, field_name, shown_values
from fem_epi.plots.labels import label, mark_dates, time_label
from fem_epi.plots.painter import can_render
from fem_epi.plots.panels import add_key, canvases, heat_map, paint_maps, plot_along
from fem_epi.plots.sheet import Page
from fem_epi.results.contents import Contents
from fem_epi.results.frames import frame_times, is_cycle, mesh_of, period_of
from fem_epi.results.landmarks import Landmarks
from fem_epi.results.units import Units

# The times at which a front is shown before the end, as shares of the time that it travelled.
COURSE = (0.15, 0.45, 0.75)
MOST_ROWS = 400


def front_moved(result: Contents) -> bool:
    return bool(np.isfinite(result.series.get("front_position", [])).sum() > 1)


def field_map(sheet: Page, result: Contents, choices: Choices, usual: str | None = None) -> None:
    """Unless a field or a time is chosen, a front is shown on its way too. `usual` replaces the main field."""
    mesh, last = mesh_of(result), chosen_field(result, replace(choices, field=usual) if usual else choices)
    on_its_way = choices.field is None and choices.time is None and front_moved(result)
    panels = [*(_course(result, last.name) if on_its_way else ()), last]
    if mesh.dimension == 1:
        plot_along(sheet.axes(), result, panels, choices)
        return
    panels = [last] if sheet.given else panels
    canvas = paint_maps(sheet, result, panels, choices)[0]
    if last.name == "arrival_time":
        _mark_arrivals(canvas, result, last.values, 10)
    elif on_its_way and len(panels) == 1 and "arrival_time" in result.fields:
        _mark_arrivals(canvas, result, result.fields["arrival_time"], 5, "t = {:g}")


def _mark_arrivals(canvas: Canvas, result: Contents, arrival: Array, count: int, words: str = "{:g}") -> None:
    """About so many contours, with their dates if there is a calendar."""
    levels, calendar = _round_times(arrival, count), Units.of(result).calendar
    if calendar is None:
        return canvas.contours(arrival, levels, words.format)
    days = np.unique(np.round(levels / calendar.day)) * calendar.day
    return canvas.contours(arrival, days, lambda time: f"{calendar.moment(time + calendar.day / 2):%Y-%m-%d}")


def local_r0_map(sheet: Page, result: Contents, choices: Choices) -> None:
    """With the line beyond which the infection could not last by itself."""
    panel = Shown("local_r0", result.fields["local_r0"], "if nothing moved")
    if mesh_of(result).dimension == 1:
        plot_along(axes := sheet.axes(), result, [panel], choices)
        axes.axhline(1, color="0.5", linestyle=":")
        return
    canvas = paint_maps(sheet, result, [panel], choices)[0]
    canvas.contours(panel.values, np.ones(1), "{:g}".format)


def _round_times(arrival: Array, count: int) -> Array:
    latest = np.fmax.reduce(arrival, initial=0)
    levels = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(0, latest)
    return levels[levels < 0.98 * latest]


def _course(result: Contents, name: str) -> list[Shown]:
    times, units = frame_times(result), Units.of(result)
    travelled = np.fmax.reduce(result.fields.get("arrival_time", times), initial=0) or times[-1]
    numbers = sorted({int(np.abs(times - share * travelled).argmin()) for share in COURSE} - {len(times) - 1})
    frames = [result.frames[number] for number in numbers]
    return [
        Shown(name, shown_values(each.fields, name, mesh_of(result)), time_label(each.time, units)) for each in frames
    ]


def arrival_map(sheet: Page, result: Contents, choices: Choices) -> None:
    times = result.fields["arrival_time"]
    _mark_arrivals(paint_maps(sheet, result, [Shown("arrival_time", times, "")], choices)[0], result, times, 10)


def space_time(sheet: Page, result: Contents, choices: Choices) -> None:
    mesh, units, name = mesh_of(result), Units.of(result), field_name(result, choices.field)
    order, count = np.argsort(mesh.points[:, 0]), len(result.frames)
    frames = [result.frames[k] for k in np.unique(np.linspace(0, count - 1, MOST_ROWS).round().astype(int))]
    values = np.array([shown_values(frame.fields, name, mesh)[order] for frame in frames])
    times, words = [each.time for each in frames], "time"
    if is_cycle(result):
        times, values, words = [*times, period_of(result)], np.vstack([values, values[:1]]), "time in the period"
    axes = sheet.axes(xlabel=label("x", units.length), ylabel=label(words, units.time))
    mark_dates(axes.yaxis, units.calendar)
    heat_map(sheet, axes, mesh.points[order, 0], times, values, name, units, choices)
    mark_on_line(axes, mesh, result._landmarks(), "white")


def draw_mesh(sheet: Page, mesh: Mesh, landmarks: Landmarks, unit: str) -> None:
    if mesh.dimension == 1:
        sheet.axes(xlabel=label("x", unit), yticks=[]).plot(mesh.points[:, 0], np.zeros(len(mesh.points)), "k|")
        return
    bad = assemble(mesh).bad_edges
    with canvases(sheet, mesh, landmarks, unit, bars=0) as (canvas,):
        canvas.wireframe(bad)
    canvas.axes.set_title(f"{len(mesh.points)} nodes" + f", {len(bad)} bad edges in red" * bool(len(bad)))
    add_key(sheet, canvas.axes)


def mesh_map(figure: Figure, mesh: Mesh) -> None:
    draw_mesh(Page(figure, rendered=mesh.dimension == 2 and can_render()), mesh, {}, "km" if mesh.centre else "")


def result_mesh(sheet: Page, result: Contents, choices: Choices) -> None:
    assert result.mesh is not None
    draw_mesh(sheet, result.mesh, result._landmarks(), Units.of(result).length)
