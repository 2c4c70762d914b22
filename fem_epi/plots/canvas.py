"""A mesh on labelled axes, with its coast, borders and barriers, and a field painted on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.choices import Scale
from fem_epi.plots.labels import label
from fem_epi.plots.rendering import Scene
from fem_epi.results.landmarks import Landmarks, borders_on

# Over this share of a colour scale, a blend of two colours is still on the scale.
WIDEST_BLEND = 1 / 12
# As a share of the map's width, a triangle too small for its blend to be seen.
SMALLEST = 1 / 400
# Just below the scale, for a value that has no logarithm.
BELOW = -0.01
# A triangle's four quarters, among its corners 0 to 2 and the middles 3 to 5 of the edges that start at them.
QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
NO_VALUE = "lightgray"
NAMES = {"barriers": "barrier", "walls": "wall", "drift": "drift"}
# In inches, the width of axes below which lines get thinner.
FULL_WIDTH = 2.5
# As shares of the map's width.
MARGIN, LABEL_WIDTH = 0.02, 0.05


def shares_of_scale(norm: Normalize, values: Array) -> Array:
    return np.ma.filled(np.ma.masked_invalid(norm(values)).astype(float), BELOW)


class ShadedField(TriMesh):
    """Gouraud shading blends colours and not values, so it would show colours that the colour bar does not have.

    Steep triangles are therefore quartered whenever this is drawn, for the scale that it has by then.
    """

    def get_rasterized(self) -> bool:
        # SVG has no shaded triangles, and matplotlib's imitation of them is huge.
        return super().get_rasterized() or self.figure.canvas.get_default_filetype() == "svg"

    @allow_rasterization
    def draw(self, renderer: Any) -> None:
        if not self.get_visible():
            return
        grid = self._triangulation
        nodes = np.column_stack([grid.x, grid.y, shares_of_scale(self.norm, self.get_array())])
        triangles = _quartered(nodes[grid.triangles], SMALLEST * np.ptp(nodes[:, :2], axis=0).max())
        colours = self.cmap(triangles[..., 2], alpha=self.get_alpha())
        context = renderer.new_gc()
        self._set_gc_clip(context)
        renderer.draw_gouraud_triangles(context, triangles[..., :2], colours, self.get_transform().frozen())
        context.restore()
        self.stale = False


def _quartered(triangles: Array, smallest: float) -> Array:
    """`triangles` is (triangles, corners, 3), with x, y and the share of the scale."""
    finished = []
    while len(triangles):
        steep = np.ptp(np.clip(triangles[..., 2], 0, 1), axis=1) > WIDEST_BLEND
        steep &= np.ptp(triangles[..., :2], axis=1).max(axis=1) > smallest
        finished.append(triangles[~steep])
        corners = triangles[steep]
        triangles = np.hstack([corners, (corners + np.roll(corners, -1, axis=1)) / 2])[:, QUARTERS].reshape(-1, 3, 3)
    return np.concatenate(finished)


def bounds_of(mesh: Mesh) -> tuple[float, float, float, float]:
    """Left, right, bottom and top."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    margin = MARGIN * (high - low).max()
    return low[0] - margin, high[0] + margin, low[1] - margin, high[1] + margin


def sides_of(mesh: Mesh, longer: float) -> tuple[float, float]:
    left, right, bottom, top = bounds_of(mesh)
    unit = longer / max(right - left, top - bottom)
    return unit * (right - left), unit * (top - bottom)


def with_borders(mesh: Mesh, landmarks: Landmarks) -> Landmarks:
    return landmarks if "borders" in landmarks else landmarks | {"borders": borders_on(mesh)}


def _style(kind: str, weight: float) -> dict[str, Any]:
    """Each line is both light and dark, so that it shows on every colour."""
    if kind == "barriers":
        return {"color": "black", "linewidth": 1.1 * weight, "dashes": (3, 1.5), "gapcolor": "white"}
    styles = {"walls": ("black", 1.3, "white"), "borders": ("white", 0.4, "#0006"), "drift": ("white", 0.8, "#0009")}
    colour, width, halo = styles[kind]
    stroke = withStroke(linewidth=2 * width * weight, foreground=halo)
    return {"color": colour, "linewidth": width * weight, "path_effects": [stroke]}


def _joined(segments: Array) -> Array:
    """x and y of one line with gaps, which is quick to draw and carries its dashes round corners."""
    points = np.concatenate([np.full_like(segments[:, :1], np.nan), segments], axis=1)
    starts = np.append(True, (segments[1:, 0] != segments[:-1, 1]).any(axis=1))
    return points[np.column_stack([starts, starts, np.ones_like(starts)])].T


def from_neighbours(values: Array, mesh: Mesh) -> Array:
    """Each NaN beside a known value becomes the mean of those."""
    known = np.isfinite(values)
    sums, counts = (
        np.bincount(mesh.cells.ravel(), np.repeat(each[mesh.cells].sum(axis=1), mesh.dimension + 1), len(values))
        for each in (np.where(known, values, 0), 1.0 * known)
    )
    return np.where(known, values, np.where(counts > 0, ratio(sums, counts), np.nan))


def mark_on_line(axes: Axes, mesh: Mesh, landmarks: Landmarks, colour: str = "black") -> None:
    """In 1D, each landmark is a vertical line, but for a drift, whose arrows run along the top."""
    for kind, segments in with_borders(mesh, landmarks).items():
        if kind == "drift":
            for tail, tip in segments[:, :, 0]:
                place, arrow = (
                    axes.get_xaxis_transform(),
                    {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0},
                )
                axes.annotate("", (tip, 0.97), (tail, 0.97), xycoords=place, textcoords=place, arrowprops=arrow)
            continue
        style = {"borders": (0.5, ":"), "barriers": (1.1, "--"), "walls": (1.3, "-")}[kind]
        for number, x in enumerate(segments[:, 0, 0]):
            name = "" if number else NAMES.get(kind, "")
            axes.axvline(x, color=colour, linewidth=style[0], linestyle=style[1], label=name)


class Canvas:
    """With a `scene`, pyvista paints the field. `lines` are those drawn over it."""

    def __init__(self, axes: Axes, mesh: Mesh, landmarks: Landmarks, unit: str, scene: Scene | None = None) -> None:
        self.axes, self._mesh, self._scene = axes, mesh, scene
        self._grid = Triangulation(*mesh.points.T, mesh.cells)
        weight = float(np.clip(axes.bbox.width / axes.figure.dpi / FULL_WIDTH, 0.6, 1))
        self.lines = axes.plot(*_joined(mesh.points[mesh.outer_facets]), color="black", linewidth=0.5, zorder=3)
        for kind, segments in reversed(with_borders(mesh, landmarks).items()):
            if len(segments):
                self.lines += axes.plot(
                    *_joined(segments),
                    zorder=3 + (kind != "borders"),
                    label=NAMES.get(kind, ""),
                    gid=kind,
                    **_style(kind, weight),
                )
        axes.set(xlabel=label("x", unit), ylabel=label("y", unit), aspect="equal")
        axes.axis(bounds_of(mesh))
        self.painted: list[Any] = []

    def paint(self, values: Array, scale: Scale) -> ScalarMappable:
        """Grey where there is no value."""
        for artist in self.painted:
            artist.remove()
        missing = ~np.isfinite(values)
        if missing.any():
            values = np.nan_to_num(from_neighbours(values, self._mesh), nan=scale.norm.vmin)
        if self._scene:
            image = self._scene.field(shares_of_scale(scale.norm, values), scale.colours)
            self.painted, shown = [self._show(image)], ScalarMappable(scale.norm, scale.colours)
        else:
            shown = ShadedField(self._grid, array=values, norm=scale.norm, cmap=scale.colours)
            self.painted = [self.axes.add_collection(shown, autolim=False)]
        if missing.any():
            self.painted.append(self.axes.tricontourf(self._grid, 1.0 * missing, [0.5, 2], colors=NO_VALUE))
            self.axes.axis(bounds_of(self._mesh))
        return shown

    def contours(self, values: Array, levels: Array, words: Callable[[float], str]) -> None:
        """Labelled, where there are values."""
        known = np.isfinite(values)
        hidden = ~known[self._mesh.cells].all(axis=1)
        if hidden.all() or not len(levels := levels[(levels > values[known].min()) & (levels < values[known].max())]):
            return
        grid = Triangulation(*self._mesh.points.T, self._mesh.cells, hidden)
        lines = self.axes.tricontour(grid, np.where(known, values, 0), levels, colors="white", linewidths=0.8)
        lines.set_path_effects([withStroke(linewidth=1.4, foreground="#0005")])
        self.axes.axis(bounds_of(self._mesh))
        places = _label_places(lines.allsegs, self._mesh)
        for level, place in zip(levels, places, strict=True):
            if place is not None:
                box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none"}
                self.axes.text(*place, words(level), fontsize="small", ha="center", va="center", bbox=box, zorder=5)

    def wireframe(self, marked: Array) -> None:
        for line in self.lines:
            if line.get_gid() == "borders":
                line.set(color="C0", linewidth=0.8, path_effects=[])
        if self._scene:
            self._show(self._scene.edges(marked))
            return
        self.axes.triplot(self._grid, color="gray", linewidth=0.3)
        if len(marked):
            self.axes.plot(*_joined(self._mesh.points[marked]), color="red", linewidth=1.2, zorder=4)

    def _show(self, image: Array) -> Any:
        return self.axes.imshow(image, extent=bounds_of(self._mesh))


def _label_places(contours: list[list[Array]], mesh: Mesh) -> list[Array | None]:
    """For each level, its point that is furthest from the coast and from the other labels, if it has any room."""
    from scipy.spatial import KDTree

    coast, width = KDTree(mesh.points[mesh.outer_facets[:, 0]]), np.ptp(mesh.points, axis=0).max()
    places: list[Array | None] = []
    for pieces in contours:
        points = np.concatenate([np.empty((0, 2)), *pieces])
        apart = np.full(len(points), np.inf)
        for earlier in places:
            apart = apart if earlier is None else np.minimum(apart, np.linalg.norm(points - earlier, axis=1))
        room = np.where(apart > LABEL_WIDTH * width, np.minimum(coast.query(points)[0], apart / 2), -1)
        places.append(points[room.argmax()] if len(points) and room.max() >= 0 else None)
    return places
