"""Which pictures a result has, and drawing them to the screen or to its folder."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from fem_epi.core.errors import InputError, suggest
from fem_epi.plots import curves, maps
from fem_epi.plots.rendering import can_render
from fem_epi.results.contents import Contents
from fem_epi.results.folder import Folder

Painter = Callable[[Figure, Contents, str], None]
FALLBACK = (
    "pyvista cannot render here, so matplotlib drew the maps; on Debian, libegl1 and libgl1-mesa-dri give it OpenGL"
)


def available(result: Contents) -> dict[str, Painter]:
    """The main one first."""
    mesh, tables, frames = result.mesh, result.tables, len(result.frames)
    flat, wave = mesh is not None and mesh.dimension == 2, "profile" in tables
    moved = np.isfinite(result.series.get("front_position", [])).sum() > 1
    choices: dict[str, tuple[object, Painter]] = {
        "profile": (wave, curves.profile),
        "map": (frames and not wave, maps.field_map),
        "arrival": (flat and frames and moved, maps.arrival_map),
        "space-time": (not flat and frames > 2, curves.space_time),
        "totals": (len(result.series.get("time", ())) > 1, curves.totals),
        "ages": ("ages" in tables and result.task != "threshold", curves.by_age),
        "infection-ages": (wave and result.model == "infection-age", curves.profile_by_age),
        "history": ("history" in tables, curves.history),
        "front": (moved, curves.front),
        "dispersion": ("dispersion" in tables, curves.dispersion),
        "mesh": (flat, maps.result_mesh),
    }
    return {name: painter for name, (wanted, painter) in choices.items() if wanted}


def _field(result: Contents, field: str | None) -> str:
    names = list(result.fields)
    if field is not None and field not in names:
        raise InputError(f"the result has no field {field!r}; {suggest(field, names)}")
    favourites = [field, "leading_mode", "prevalence", result.summary.get("tracked"), "infected"]
    return next((name for name in favourites if name in names), None) or ""


def on_screen(draw: Callable[[Figure], None]) -> Figure:
    """Through pyplot, so that `plt.show()` finds it. A notebook shows the figure that is returned, and only once."""
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    draw(figure)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def to_file(folder: Folder, name: str, draw: Callable[[Figure], None]) -> list[str]:
    """A picture that fails costs only a note."""

    def write() -> None:
        figure = Figure(layout="constrained")
        draw(figure)
        with folder.writing(name) as path:
            figure.savefig(path, dpi=200)

    return _attempt(name, write)


def _attempt(name: str, write: Callable[[], None]) -> list[str]:
    try:
        write()
    except Exception as error:
        return [f"{name} could not be drawn ({type(error).__name__}: {error})"]
    return []


def show(result: Contents, picture: str | None, field: str | None) -> Figure:
    painters = available(result)
    if (picture or next(iter(painters), "")) not in painters:
        raise InputError(f"the result has no picture {picture or 'to draw'}; {suggest(picture, painters)}")
    painter, name = painters[picture or next(iter(painters))], _field(result, field)
    return on_screen(lambda figure: painter(figure, result, name))


def draw_all(result: Contents, folder: Folder, field: str | None = None, suffix: str = "png") -> list[str]:
    """Writes `pictures/`, and returns notes on what went otherwise than planned."""
    name, painters = _field(result, field), available(result)
    notes = [FALLBACK] if "mesh" in painters and not can_render() else []
    for title, painter in painters.items():
        notes += to_file(
            folder, f"pictures/{title}.{suffix}", partial(lambda draw, figure: draw(figure, result, name), painter)
        )

    def animation() -> None:
        with folder.writing("pictures/animation.gif") as path:
            maps.animate(path, result, name)

    if "mesh" in painters and len(result.frames) > 2:
        notes += _attempt("pictures/animation.gif", animation)
    return notes
