"""A piecewise linear field as a matplotlib mappable, drawn as vector graphics."""

from typing import Any

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.collections import TriMesh
from matplotlib.colors import Normalize

from fem_epi.core.arrays import Array

# Over this share of a colour scale, a blend of two colours is still on the scale.
WIDEST_BLEND = 1 / 12
# As a share of the map's width, a triangle too small for its blend to be seen.
SMALLEST = 1 / 400
# Just below the scale, for a value that has no logarithm.
BELOW = -0.01
# A triangle's four quarters, among its corners 0 to 2 and the middles 3 to 5 of the edges that start at them.
QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]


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
