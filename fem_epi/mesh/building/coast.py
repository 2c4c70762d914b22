"""Takes the short edges and sharp capes out of a simplified coast."""

from typing import Any

import numpy as np
import shapely

from fem_epi.core.arrays import Array
from fem_epi.mesh.building.simplify import AREA_CHANGE

SHARP_CAPE = np.radians(35)


def without_short_edges(land: Any, shortest: float, area: float, notes: list[str]) -> Any:
    """The land with fewer corners, as far as its pieces stay apart and it stays within the promised 1 % of `area`."""
    for spacing in shortest * 0.7 ** np.arange(8):
        parts, lost = [], 0
        for part in shapely.get_parts(shapely.orient_polygons(land)):
            shell, *holes = rings = [_thinned(ring, spacing, area) for ring in shapely.get_rings(part)]
            lost += sum(ring is None for ring in rings)
            if shell is not None:
                thinned = shapely.Polygon(shell, [hole for hole in holes if hole is not None])
                parts.append(shapely.make_valid(thinned, method="structure", keep_collapsed=False))
        thinned = shapely.union_all(parts)
        if abs(thinned.area - area) <= 1.8 * AREA_CHANGE * area and shapely.get_num_geometries(thinned) >= len(parts):
            notes += [f"smoothed away {lost} islets or lakes far smaller than one triangle"] if lost else []
            return thinned
    return land


def _thinned(ring: Any, spacing: float, area: float) -> Array | None:
    """Drops, from each short edge, the end that holds less area. None for a ring that is too small to matter."""
    corners = shapely.get_coordinates(ring)[:-1]
    while len(corners) >= 3:
        ahead = np.roll(corners, -1, axis=0) - corners
        behind, lengths = np.roll(ahead, 1, axis=0), np.linalg.norm(ahead, axis=1)
        held = np.abs(ahead[:, 0] * behind[:, 1] - ahead[:, 1] * behind[:, 0])
        doomed = (lengths < spacing) | (np.roll(lengths, 1) < spacing)
        if not doomed.any():
            return _blunted(corners, 0.6 * spacing)
        # No two neighbours go at once.
        rank = np.argsort(np.argsort(np.where(doomed, held, np.inf), kind="stable"))
        corners = corners[~(doomed & (rank < np.roll(rank, 1)) & (rank < np.roll(rank, -1)))]
    return None if shapely.Polygon(ring).area <= 0.4 * AREA_CHANGE * area else _thinned(ring, 0.7 * spacing, area)


def _blunted(corners: Array, width: float) -> Array:
    """Cuts each sharp cape off where it has this width, since refinement would fill its tip with tiny triangles.

    The land lies to the left.
    """
    ahead, behind = np.roll(corners, -1, axis=0) - corners, np.roll(corners, 1, axis=0) - corners
    angles = np.arctan2(ahead[:, 0] * behind[:, 1] - ahead[:, 1] * behind[:, 0], (ahead * behind).sum(axis=1))
    kept = list(corners[:, None])
    for k in np.flatnonzero((angles > 0) & (angles < SHARP_CAPE)):
        sides = np.array([behind[k], ahead[k]])
        lengths, reach = np.linalg.norm(sides, axis=1, keepdims=True), width / 2 / np.sin(angles[k] / 2)
        # A side that the cut would leave too short goes whole.
        kept[k] = (corners[k] + reach * sides / lengths)[lengths[:, 0] > reach + width]
    blunt = np.vstack(kept)
    return blunt if len(blunt) >= 3 else corners
