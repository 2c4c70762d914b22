"""Lays out fields with their colour bars: as maps, as curves over x, and as heat maps."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.populations import population_of
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.canvas import NO_VALUE, Canvas, bounds_of, mark_on_line, sides_of, with_borders
from fem_epi.plots.choices import COLOURS, ROUND_OFF, Choices
from fem_epi.plots.fields import Shown, scale_of
from fem_epi.plots.labels import field_label, label
from fem_epi.plots.rendering import Scene
from fem_epi.plots.sheet import SCREEN_DPI, Page, legend
from fem_epi.results.contents import Contents
from fem_epi.results.frames import mesh_of
from fem_epi.results.landmarks import Landmarks
from fem_epi.results.units import SENSITIVITY, Units

# The longer side in inches of a map on its own and of one among several.
ALONE, AMONG_OTHERS = 5.2, 3.2


def is_wide(mesh: Mesh) -> bool:
    width, height = sides_of(mesh, 1)
    return width > 2 * height


@contextmanager
def canvases(
    sheet: Page, mesh: Mesh, landmarks: Landmarks, unit: str, count: int = 1, bars: int = 1, dpi: int = SCREEN_DPI
) -> Iterator[list[Canvas]]:
    """Sizes the figure for that many maps, and for `bars` colour bars: none, one for all, or one for each."""
    wide, longer = is_wide(mesh), ALONE if count == 1 or is_wide(mesh) else AMONG_OTHERS
    width, height = sides_of(mesh, longer)
    columns = 1 if wide else count if count < 4 or (count == 4 and height > 1.5 * width) else 2 if count == 4 else 3
    rows = -(-count // columns)
    across, up = max(width, 1.3) + 0.25 + 0.6 / columns, max(height, 0.4) + 0.4 + 0.5 / rows
    across += 0 if wide else 1.1 * (1 if bars > 1 else bars / columns)
    up += 0.8 * (1 if bars > 1 else bars / rows) if wide else 0
    if not sheet.given:
        sheet.figure.set_layout_engine("compressed")
    panels, landmarks = sheet.grid(count, columns, (across, up)), with_borders(mesh, landmarks)
    with closing(Scene(mesh, bounds_of(mesh), round(dpi * longer))) if sheet.rendered else nullcontext() as scene:
        drawn = [Canvas(axes, mesh, landmarks, unit, scene) for axes in panels]
        for number, axes in enumerate(panels):
            if number % columns:
                axes.set_ylabel("")
                axes.tick_params(labelleft=False)
            if number + columns < len(panels):
                axes.set_xlabel("")
                axes.tick_params(labelbottom=False)
        yield drawn


def add_key(sheet: Page, axes: Axes, missing: str = "") -> None:
    """Names the barriers, and what grey means, under a figure that is ours."""
    handles = axes.get_legend_handles_labels()[0] + [Patch(color=NO_VALUE, label=missing)] * bool(missing)
    if handles and not sheet.given:
        sheet.figure.set_figheight(sheet.figure.get_figheight() + 0.35)
        sheet.figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def _grey(name: str, values: Array, units: Units) -> str:
    nobody = f"no {population_of(name, units.populations)}"
    meaning = "not reached" if name == "arrival_time" else nobody if name.startswith("prevalence") else "no value"
    return "" if np.isfinite(values).all() else meaning


def _title(shown: Shown) -> str:
    """The one colour of an even field is hard to read from a bar."""
    values = shown.values
    is_even = np.ptp(values) <= ROUND_OFF * np.abs(values).max()
    return ": ".join(filter(None, [shown.title, f"{values[0] + 0.0:.3g} everywhere" if is_even else ""]))


def paint_maps(
    sheet: Page, result: Contents, panels: Sequence[Shown], choices: Choices, one_scale: bool = True
) -> list[Canvas]:
    mesh, units, everything = mesh_of(result), Units.of(result), np.array([each.values for each in panels])
    bars = 0 if choices.colorbar is False else 1 if one_scale else len(panels)
    shared = scale_of(panels[0].name, everything, choices) if one_scale else None
    scales = [shared or scale_of(each.name, each.values, choices) for each in panels]
    with canvases(sheet, mesh, result._landmarks(), units.length, len(panels), bars) as drawn:
        for canvas, each, scale in zip(drawn, panels, scales, strict=False):
            shown = canvas.paint(each.values, scale)
            canvas.axes.set_title(each.title if sheet.given or len(drawn) > 1 else _title(each))
            if not one_scale or canvas is drawn[-1]:
                beside = [other.axes for other in drawn] if one_scale and len(drawn) > 1 else canvas.axes
                where = {"location": "bottom", "aspect": 35} if is_wide(mesh) else {}
                words = (
                    field_label(each.name, units) if one_scale or len(drawn) == 1 else label(units.of_field(each.name))
                )
                sheet.colour_bar(shown, beside, words, scale, choices, **where)
    add_key(sheet, drawn[0].axes, _grey(panels[0].name, everything, units))
    return drawn


def plot_along(axes: Axes, result: Contents, curves: Sequence[Shown], choices: Choices) -> None:
    """In 1D. Several curves are of one field at several times."""
    mesh, units, name = mesh_of(result), Units.of(result), curves[0].name
    if len(curves) == 1 and choices.cmap is not None:
        raise InputError("has no effect on one curve, which is what a map in 1D is; leave it out", "cmap")
    order, colours = np.argsort(mesh.points[:, 0]), colormaps.get_cmap(choices.cmap or COLOURS)
    for share, each in zip(np.linspace(0, 0.85, len(curves)), curves, strict=True):
        style: dict[str, Any] = {"color": colours(share), "label": each.title} if len(curves) > 1 else {}
        axes.plot(mesh.points[order, 0], each.values[order], **style)
    axes.set(xlabel=label("x", units.length), ylabel=field_label(name, units, 30), xlim=mesh.points[order[[0, -1]], 0])
    choices.set_vertical(axes)
    if name.startswith(SENSITIVITY) and not choices.log:
        axes.axhline(0, color="gray", linewidth=0.5)
    mark_on_line(axes, mesh, result._landmarks())
    if len(curves) == 1:
        axes.set_title(curves[0].title, loc="right" if axes.get_legend_handles_labels()[0] else "center")
    legend(axes)


def heat_map(sheet: Page, axes: Axes, x: Any, y: Any, values: Array, name: str, units: Units, choices: Choices) -> None:
    """A cell for each value, about its point; or between edges, where those are given."""
    scale = scale_of(name, values, choices)
    edges = [
        np.asarray(each) if len(each) > size else np.r_[each[0], np.convolve(each, [0.5, 0.5], "valid"), each[-1]]
        for each, size in zip((x, y), values.shape[::-1], strict=True)
    ]
    # What has no logarithm is below the scale, and not missing.
    values = np.maximum(values, scale.norm.vmin / 2) if choices.log else values
    colours = scale.colours.with_extremes(bad=NO_VALUE)
    shown = axes.pcolormesh(*edges, values, norm=scale.norm, cmap=colours, rasterized=values.size > 20_000)
    shown.set(edgecolor="none" if shown.get_rasterized() else "face", linewidth=0.1)
    sheet.colour_bar(shown, axes, field_label(name, units), scale, choices)
