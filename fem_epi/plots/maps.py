"""Maps on labelled axes. pyvista paints the mesh where there is OpenGL, and matplotlib where there is none."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.rendering import Scene, can_render
from fem_epi.results.contents import Contents

COLOURS, TIME_COLOURS = "viridis", "plasma"
MOST_ANIMATED = 80


def label(name: str) -> str:
    """Users' names are text, not mathematics."""
    return name.replace("_", " ").replace("$", r"\$")


def colour_limits(values: Array) -> tuple[float, float]:
    """A field that is even but for round-off is shown as even."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    return (low, high) if high - low > 1e-5 * abs(high) else (0.0, 2 * high or 1.0)


class Map:
    """Sizes the figure to the mesh. Use it in a `with` block."""

    def __init__(self, figure: Figure, mesh: Mesh, pixels: int = 1400) -> None:
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        low, high = low - 0.02 * (high - low).max(), high + 0.02 * (high - low).max()
        self._figure, self._mesh, self._bounds = figure, mesh, (low[0], high[0], low[1], high[1])
        width, height = 5.2 * (high - low) / (high - low).max()
        self._wide = width > 2 * height
        figure.set_size_inches(
            max(width, 2) + (1 if self._wide else 1.9), max(height, 0.5) + (1.7 if self._wide else 0.9)
        )
        unit = " (km)" if mesh.centre else ""
        self.axes = figure.add_subplot(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")
        self.axes.add_collection(
            LineCollection(mesh.points[mesh.outer_facets], colors="black", linewidths=0.5, zorder=3)
        )
        self._scene = Scene(mesh, self._bounds, pixels) if can_render() else None
        self._painted: Any = None

    def __enter__(self) -> "Map":
        return self

    def __exit__(self, *error: object) -> None:
        if self._scene:
            self._scene.close()

    def key(self, name: str, colours: str, limits: tuple[float, float]) -> None:
        self._colours, self._limits = colours, limits
        scale = ScalarMappable(Normalize(*limits), colours)
        self._figure.colorbar(scale, ax=self.axes, label=label(name), location="bottom" if self._wide else "right")

    def paint(self, values: Array, contours: Array | None = None) -> None:
        """Grey where there is no value."""
        if self._painted is not None:
            self._painted.remove()
        if self._scene:
            self._show(self._scene.field(values, self._colours, self._limits, contours))
            return
        grid, (low, high) = (*self._mesh.points.T, self._mesh.cells), self._limits
        colours = colormaps[self._colours].with_extremes(**{"over": "lightgray"} if np.isnan(values).any() else {})
        values = np.nan_to_num(values, nan=2 * high - low)
        self._painted = self.axes.tripcolor(
            *grid, values, shading="gouraud", cmap=colours, vmin=low, vmax=high, rasterized=True
        )
        if contours is not None:
            self.axes.tricontour(*grid, values, contours, colors="white", linewidths=0.6)
        self.axes.axis(self._bounds)

    def wireframe(self, marked: Array) -> None:
        if self._scene:
            self._show(self._scene.edges(marked))
            return
        self.axes.triplot(*self._mesh.points.T, self._mesh.cells, color="gray", linewidth=0.3)
        self.axes.add_collection(LineCollection(self._mesh.points[marked], colors="red", linewidths=1.2, zorder=4))
        self.axes.axis(self._bounds)

    def _show(self, image: Array) -> None:
        self._painted = self.axes.imshow(image, extent=self._bounds)
        self.axes.axis(self._bounds)


def shown_values(fields: dict[str, Array], name: str, mesh: Mesh) -> Array:
    """Prevalence has no value where there are no hosts, as on a Dirichlet boundary, so it takes its neighbours'."""
    values, hosts = fields[name], fields.get("hosts")
    if not name.startswith("prevalence") or hosts is None or hosts.all():
        return values
    known = 1.0 * (hosts > 0)
    for _ in range(2):
        around = [
            np.bincount(mesh.cells.ravel(), np.repeat(each[mesh.cells].sum(axis=1), mesh.dimension + 1))
            for each in (values, known)
        ]
        values, known = np.where(known, values, ratio(*around)), 1.0 * (around[1] > 0)
    return values


def field_map(figure: Figure, result: Contents, name: str) -> None:
    assert result.mesh is not None
    cyclic = result.task != "evolve"
    frames = result.frames if cyclic else result.frames[-1:]
    values = np.mean([shown_values(frame.fields, name, result.mesh) for frame in frames], axis=0)
    title = f"t = {frames[0].time:.4g}" if not cyclic else "mean over the period" if len(frames) > 1 else ""
    if result.mesh.dimension == 1:
        order = np.argsort(result.mesh.points[:, 0])
        figure.add_subplot(xlabel="x", ylabel=label(name), title=title).plot(
            result.mesh.points[order, 0], values[order]
        )
        return
    with Map(figure, result.mesh) as canvas:
        canvas.key(name, COLOURS, colour_limits(values))
        canvas.paint(values)
        canvas.axes.set_title(title)


def arrival_map(figure: Figure, result: Contents, name: str) -> None:
    assert result.mesh is not None
    times = result.fields["arrival_time"]
    limits = (0.0, colour_limits(times)[1])
    levels = MaxNLocator(10).tick_values(*limits)
    with Map(figure, result.mesh) as canvas:
        canvas.key("arrival_time", TIME_COLOURS, limits)
        canvas.paint(times, levels[(levels > 0) & (levels < 0.98 * limits[1])])
        canvas.axes.set_title("grey: not reached" if np.isnan(times).any() else "")


def mesh_map(figure: Figure, mesh: Mesh) -> None:
    bad = assemble(mesh).bad_edges
    if mesh.dimension == 1:
        figure.add_subplot(xlabel="x", yticks=[]).plot(mesh.points[:, 0], np.zeros(len(mesh.points)), "k|")
        return
    with Map(figure, mesh) as canvas:
        canvas.wireframe(bad)
        canvas.axes.set_title(
            f"{len(mesh.points)} nodes, " + (f"{len(bad)} bad edges in red" if len(bad) else "no bad edges")
        )


def result_mesh(figure: Figure, result: Contents, name: str) -> None:
    assert result.mesh is not None
    mesh_map(figure, result.mesh)


def animate(path: Path, result: Contents, name: str) -> None:
    """A GIF, on one colour scale."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    assert result.mesh is not None
    chosen = np.unique(np.linspace(0, len(result.frames) - 1, MOST_ANIMATED).round().astype(int))
    frames = [
        (frame.time, shown_values(frame.fields, name, result.mesh)) for frame in (result.frames[k] for k in chosen)
    ]
    figure, images = Figure(layout="constrained", dpi=100), []
    paper = FigureCanvasAgg(figure)
    with Map(figure, result.mesh, pixels=640) as canvas:
        canvas.key(name, COLOURS, colour_limits(np.array([values for _, values in frames])))
        for time, values in frames:
            canvas.paint(values)
            canvas.axes.set_title(f"t = {time:.3g}" if time < 100 else f"t = {time:.0f}")
            paper.draw()
            figure.set_layout_engine("none")
            images.append(Image.fromarray(np.array(paper.buffer_rgba())).convert("RGB"))
    # One palette for all frames, so that the colours do not flicker: the colour map, and greys for the lettering.
    palette, greys = Image.new("P", (1, 1)), np.repeat(np.linspace(0, 1, 32), 3)
    colours = np.append(colormaps[COLOURS](np.linspace(0, 1, 224))[:, :3], greys)
    palette.putpalette(np.round(255 * colours).astype(np.uint8).tobytes())
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    first.save(path, save_all=True, append_images=rest, loop=0, duration=int(np.clip(4000 / len(images), 80, 300)))
