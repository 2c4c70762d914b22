"""Which pictures a result has, by what it holds; and drawing them to the screen or to its folder."""

import contextlib
import re
from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from fem_epi.core.arrays import digest
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.populations import of_population
from fem_epi.plots import curves, fronts, maps, sensitivity
from fem_epi.plots.animation import animation
from fem_epi.plots.choices import Choices
from fem_epi.plots.fields import field_name
from fem_epi.plots.painter import Painter, can_render
from fem_epi.plots.sheet import Page, as_file, attempt, into
from fem_epi.plots.sheet import on_screen as on_screen
from fem_epi.plots.sheet import to_file as to_file
from fem_epi.results.contents import Contents
from fem_epi.results.folder import Folder
from fem_epi.results.frames import mesh_of, nearest_frame
from fem_epi.results.units import Units

FALLBACK = (
    "pyvista cannot render here, so matplotlib drew the maps; on Debian, libegl1 and libgl1-mesa-dri give it OpenGL"
)
ANIMATION = "animation"
MAPS = ("map", "local-r0", "arrival", "sensitivity", "mesh", ANIMATION)
LIMITS = ("vmin", "vmax")
CURVE = (*LIMITS, "log")
COLOURED = (*CURVE, "cmap", "colorbar")


class Picture(NamedTuple):
    """`takes` names the choices that it has a use for."""

    paint: Callable[[Page, Contents, Choices], None]
    takes: tuple[str, ...] = ()


def available(result: Contents) -> dict[str, Picture]:
    """The main one first."""
    mesh, tables, frames = result.mesh, result.tables, len(result.frames)
    flat, wave, moved = mesh is not None and mesh.dimension == 2, "profile" in tables, maps.front_moved(result)
    ages = curves.populations_with_age(result)
    is_linear = result.task in ("threshold", "sensitivity")
    pictures: dict[str, tuple[object, Picture]] = {
        "elasticities": (result.summary.get("elasticities"), Picture(sensitivity.elasticities)),
        "profile": (wave, Picture(fronts.profile, ("field", *CURVE))),
        "map": (frames and not wave, Picture(maps.field_map, ("field", "time", *COLOURED))),
        "local-r0": (frames and "local_r0" in result.fields, Picture(maps.local_r0_map, COLOURED)),
        "sensitivity": (sensitivity.sensitivity_fields(result), Picture(sensitivity.by_place, ("field", *COLOURED))),
        "sensitivity-ages": ("sensitivity_ages" in tables, Picture(sensitivity.by_age, ("field", *LIMITS))),
        "sensitivity-phases": ("sensitivity_phases" in tables, Picture(sensitivity.by_phase, ("field", *LIMITS))),
        "arrival": (flat and moved and "arrival_time" in result.fields, Picture(maps.arrival_map, COLOURED)),
        "space-time": (not flat and frames > 2, Picture(maps.space_time, ("field", *COLOURED))),
        "totals": (len(result.series.get("time", ())) > 1, Picture(curves.totals, ("field", *CURVE))),
        "ages": (
            ages and not is_linear,
            Picture(curves.by_age, ("field", *COLOURED)),
        ),
        "shares": (ages and curves.compartments_in(result, ages[0]), Picture(curves.shares_by_age, ("field", *CURVE))),
        "infection-ages": (wave and "infected_by_age" in result.state, Picture(fronts.profile_by_age, COLOURED)),
        "history": ("history" in tables, Picture(curves.history, CURVE)),
        "front": (moved, Picture(fronts.front, LIMITS)),
        "dispersion": ("dispersion" in tables, Picture(fronts.dispersion, LIMITS)),
        "mesh": (flat, Picture(maps.result_mesh)),
    }
    for name in Units.of(result).populations:
        shown = [*[of_population("prevalence", name)] * (not curves.is_all_infected(result, name)), name]
        if field := not wave and not is_linear and next((each for each in shown if each in result.fields), None):
            pictures[f"map-{name}"] = True, Picture(partial(maps.field_map, usual=field), ("time", *COLOURED))
        if name in ages[1:]:
            by_age, shares = (partial(each, population=name) for each in (curves.by_age, curves.shares_by_age))
            pictures[f"ages-{name}"] = not is_linear, Picture(by_age, ("field", *COLOURED))
            pictures[f"shares-{name}"] = True, Picture(shares, ("field", *CURVE))
    return {name: picture for name, (wanted, picture) in pictures.items() if wanted}


def _is_map(name: str) -> bool:
    return name in MAPS or name.startswith("map-")


def _chosen(pictures: dict[str, Picture], name: str | None, choices: Choices) -> Picture:
    """Without a name, the first that has a use for the choices."""
    made = choices.made()
    if name is None:
        name = next(
            (name for name, each in pictures.items() if set(made) <= set(each.takes)), next(iter(pictures), None)
        )
    if not isinstance(name, str) or name not in pictures:
        raise InputError(f"the result has no picture {'to draw' if name is None else name}; {suggest(name, pictures)}")
    for key in [key for key in made if key not in pictures[name].takes]:
        takes = ", ".join(pictures[name].takes) or "no choices"
        raise InputError(f"has no effect on the picture {name}, which takes {takes}; leave it out", key)
    return pictures[name]


def show(result: Contents, name: str | None, choices: Choices, ax: Any) -> Figure:
    picture = _chosen(available(result), name, choices)
    return into(ax, lambda sheet: picture.paint(sheet, result, choices))


def draw_all(
    result: Contents,
    folder: Folder,
    choices: Choices | None = None,
    suffix: str = "png",
    only: str | None = None,
    painter: Painter | None = None,
) -> list[str]:
    """Writes `pictures/`, and returns notes on what went otherwise than planned.

    The choices are for the `only` picture, or without one for those that show a field on the mesh. A `painter` has
    been given the order for the maps, so they come last.
    """
    choices, pictures = choices or Choices(), _with_animation(result)
    if only is not None:
        wanted = {only: choices}
        _chosen(pictures, only, choices)
    else:
        wanted = _shared_out(result, pictures, choices)
    on_mesh = [
        name for name in wanted if _is_map(name) and "mesh" in pictures and (name == ANIMATION or suffix == "png")
    ]
    notes: list[str] = []
    if choices.time is not None:
        frame, notes = nearest_frame(result, choices.time)
        wanted = {name: own if own.time is None else replace(own, time=frame.time) for name, own in wanted.items()}

    def content(name: str, file: str) -> bytes:
        ready = painter.delivered().get(file) if painter and name in on_mesh else None
        return ready or _content(
            name, pictures[name], result, wanted[name], suffix, name in on_mesh and can_render(painter)
        )

    for name in sorted(wanted, key=lambda name: bool(painter) and name in on_mesh):
        file = _file_name(name, wanted[name], suffix)
        notes += attempt(folder, file, partial(content, name, file), bool(wanted[name].made()))
    return [FALLBACK] * bool(on_mesh and not can_render(painter)) + notes


def map_files(result: Contents, leaving_out: Container[str]) -> dict[str, bytes]:
    """What `draw_all` would render with pyvista, by file name. One that fails is left for it to report."""
    files = {}
    for name, picture in _with_animation(result).items():
        if _is_map(name) and (file := _file_name(name, Choices(), "png")) not in leaving_out:
            with contextlib.suppress(Exception):
                files[file] = _content(name, picture, result, Choices(), "png", True)
    return files


def _with_animation(result: Contents) -> dict[str, Picture]:
    pictures = available(result)
    moves = "mesh" in pictures and len(result.frames) > 2
    return pictures | ({ANIMATION: Picture(maps.field_map, ("field", *COLOURED))} if moves else {})


def _shared_out(result: Contents, pictures: dict[str, Picture], choices: Choices) -> dict[str, Choices]:
    wanted = dict.fromkeys(pictures, Choices())
    if choices.made():
        mesh_of(result)
        field_name(result, choices.field)
        main = "map" if "map" in pictures else "profile"
        _chosen(pictures, main, choices)
        # In 1D the colours are those of the picture over space and time.
        is_curve = "space-time" in pictures and choices.time is None
        wanted[main] = replace(choices, cmap=None) if is_curve else choices
        if choices.time is None:
            wanted |= {name: choices for name in ("space-time", ANIMATION) if name in pictures}
    return wanted


def _variant(choices: Choices) -> str:
    """So that a picture of another field or time has a file of its own."""
    field = ""
    if choices.field is not None:
        plain = re.sub(r"[^\w.-]", "_", choices.field)[:80]
        field = f"-{plain}" if plain == choices.field else f"-{plain}-{digest(list(choices.field.encode()))[:6]}"
    return field if choices.time is None else f"{field}-t{choices.time:g}"


def _file_name(name: str, choices: Choices, suffix: str) -> str:
    return f"pictures/{name}{_variant(choices)}.{'gif' if name == ANIMATION else suffix}"


def _content(name: str, picture: Picture, result: Contents, choices: Choices, suffix: str, rendered: bool) -> bytes:
    if name == ANIMATION:
        return animation(result, choices, rendered)
    return as_file(lambda figure: picture.paint(Page(figure, rendered=rendered), result, choices), suffix)
