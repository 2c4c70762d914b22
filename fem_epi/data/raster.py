"""A raster's mean, or its count per area, over the cell of each node."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.pixel_sums import side_integrals
from fem_epi.data.raster_file import RasterFile, open_raster
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.dual import NO_NODE, Walls, walls
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import locate

# A share of a node's cell below this is round-off in the sums round it.
TRACE = 1e-7
# A smaller share of the domain without data is the usual ragged coast, and no news.
NOTEWORTHY_GAP = 0.01


@dataclass(frozen=True)
class CellSums:
    """For each node, in pixels: the raster's integral, and the areas of the cell and of its parts."""

    total: Array
    area: Array
    within_raster: Array
    with_data: Array
    positive: Array
    negative: Array
    least: float
    greatest: float


def on_nodes(
    path: Path, mesh: Mesh, band: int | None, crs: str | None, counts: bool, missing: float | None
) -> tuple[Array, list[str]]:
    """The values, and doubts about them. A pixel counts by its part inside the outline."""
    if mesh.dimension != 2:
        raise InputError("a raster needs a 2D mesh; on an interval, use an expression in x")
    with open_raster(path, band, crs, mesh.placement) as raster:
        sums, notes = _cell_sums(raster, walls(mesh), len(mesh.points)), raster.notes
    trace = TRACE * np.maximum(sums.area, np.median(sums.area))
    gap = np.where(sums.area - sums.with_data > trace, sums.area - sums.with_data, 0)
    if (sums.within_raster <= trace).all():
        raise InputError("the raster does not reach the mesh; it must cover it, so check both CRSs")
    beyond, lacking = 1 - sums.within_raster.sum() / sums.area.sum(), gap.sum() / sums.area.sum()
    if gap.any() and missing is None and not counts:
        raise InputError(
            f"the raster has no data on {lacking:.2%} of the domain, at {locate(mesh.points[np.argsort(-gap)[:1]])}; "
            "give the value to use there as `missing`"
        )
    if counts and (sums.negative > trace).any():
        where = locate(mesh.points[sums.negative > trace], 1)
        raise InputError(
            f"the raster has negative counts, down to {sums.least:g}, at {where}; "
            "if that stands for no-data, declare it so in the file"
        )
    if beyond > 1e-3:
        notes.append(f"does not reach {beyond:.1%} of the domain, where it is taken as {missing or 0:g}")
    elif lacking > NOTEWORTHY_GAP and missing is None:
        notes.append(f"has no data on {lacking:.1%} of the domain, where it is taken as 0; `missing = 0` confirms that")
    # The sums round an empty cell cancel only to round-off, and it must come out as 0 exactly.
    total = np.where(np.maximum(sums.positive, sums.negative) > trace, sums.total, 0) + (missing or 0) * gap
    notes = [f"{path.name} {note}" for note in notes]
    if counts:
        return np.maximum(total, 0) / assemble(mesh).mass, notes
    limits = [sums.least, sums.greatest, *([missing or 0] if gap.any() else [])]
    return np.clip(_means(mesh, total, sums.area, sums.area > 1e3 * trace), np.nanmin(limits), np.nanmax(limits)), notes


def _means(mesh: Mesh, total: Array, area: Array, on_land: Array) -> Array:
    """A node whose whole cell lies in a bay that simplifying filled takes the nearest mean."""
    from scipy.spatial import KDTree

    means = total / np.where(on_land, area, 1)
    if not on_land.all():
        means[~on_land] = means[on_land][KDTree(mesh.points[on_land]).query(mesh.points[~on_land])[1]]
    return means


def _cell_sums(raster: RasterFile, cells: Walls, nodes: int) -> CellSums:
    pixels = raster.pixel_coordinates(cells.points)
    windows = raster.windows(pixels)
    raster.require_held(windows)
    tails, heads = pixels[cells.ends[:, 0]], pixels[cells.ends[:, 1]]
    low, high = np.minimum(tails[:, 1], heads[:, 1]), np.maximum(tails[:, 1], heads[:, 1])
    along, least, greatest = np.zeros((5, len(tails))), np.nan, np.nan
    for strip in (strip for window in windows for strip in window.strips()):
        values, corner = raster.values(strip), [strip.left - strip.shift, strip.top]
        near, known = np.flatnonzero((high > strip.top) & (low < strip.bottom)), ~np.isnan(values)
        least, greatest = np.fmin.reduce(values, None, initial=least), np.fmax.reduce(values, None, initial=greatest)
        layers = [np.where(known, values, 0), np.ones_like(known), known, values > 0, values < 0]
        along[:, near] += side_integrals(layers, tails[near] - corner, heads[near] - corner)

    def round_cells(on_walls: Array) -> Array:
        left, right = (np.bincount(side - NO_NODE, on_walls, nodes + 1)[1:] for side in cells.sides.T)
        return left - right

    area = round_cells(((tails[:, 0] + heads[:, 0]) / 2 - pixels[0, 0]) * (heads[:, 1] - tails[:, 1]))
    # Rows usually run south, which turns the cells over.
    sign = np.sign(np.median(area))
    if (sign * area < -0.01 * np.abs(np.median(area))).any():
        raise InputError(
            "the mesh lies across the edge of the raster's projection; reproject the raster about the mesh"
        )
    total, *areas = (sign * round_cells(each) for each in along)
    return CellSums(total, sign * area, areas[0], areas[1], areas[2], areas[3], least, greatest)
