"""A raster's mean, or its count per area, over the cell of each node."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.data.maps.pixel_codes import SURE_FILL, PixelSurvey, as_typed
from fem_epi.data.maps.pixel_sums import side_integrals, side_weights, with_running_sums
from fem_epi.data.maps.raster_file import STRIP_PIXELS, RasterFile, Window, open_raster
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.dual import NO_NODE, Walls, walls
from fem_epi.mesh.gis.crs import Placement
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import locate

# A share of a node's cell below this is round-off in the sums round it.
TRACE = 1e-7
# A smaller share of the domain without data is the usual ragged coast, and no news.
NOTEWORTHY_GAP = 0.01
# A fill value up to this size costs the sums no digit that matters.
HARMLESS_FILL = 1e5
ROUND_OFF = 1e-11
NEAREST = "nearest"


@dataclass(frozen=True)
class RasterKeys:
    """How a raster is read. `missing` is a number or `NEAREST`, and an empty `nodata` says that every value is real."""

    band: int | None = None
    crs: str | None = None
    counts: bool = False
    missing: float | str | None = None
    nodata: tuple[float, ...] | None = None
    classes: tuple[float, ...] | None = None
    variable: str | None = None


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
    survey: PixelSurvey
    classes_found: set[float]

    @cached_property
    def trace(self) -> Array:
        return TRACE * np.maximum(self.area, np.median(self.area))

    @cached_property
    def gap(self) -> Array:
        return np.where(self.area - self.with_data > self.trace, self.area - self.with_data, 0)

    @property
    def exact_total(self) -> Array:
        """The sums round an empty cell cancel only to round-off, and it must come out as 0 exactly."""
        return np.where(np.maximum(self.positive, self.negative) > self.trace, self.total, 0)

    def is_solid(self, area: Array) -> Array:
        """Whether a mean over so much of each cell is more than round-off."""
        return area > 1e3 * self.trace


@dataclass(frozen=True)
class NodeValues:
    """A raster on a mesh, with the warnings about it and what its pixels looked like."""

    values: Array
    notes: list[str]
    survey: PixelSurvey
    has_palette: bool


def on_nodes(path: Path, mesh: Mesh, keys: RasterKeys) -> NodeValues:
    """A pixel counts by its part inside the outline."""
    if mesh.dimension != 2:
        raise InputError("a raster needs a 2D mesh; on an interval, use an expression in x")
    with open_raster(path, keys.band, keys.crs, mesh.placement, keys.variable) as raster:
        cells = walls(mesh)
        sums = _cell_sums(raster, cells, len(mesh.points), keys)
        sums, keys = _checked_for_fills(raster, cells, sums, keys)
        _check_coverage(mesh, sums, keys, raster.notes)
        if absent := [each for each in keys.classes or () if each not in sums.classes_found]:
            _note_absent(absent, sums.survey.few_codes, raster.notes)
        if keys.missing == NEAREST:
            values = _means_of_data(raster, mesh, cells, sums, keys)
        else:
            values = _with_gaps_filled(mesh, sums, keys.counts, float(keys.missing or 0))
        return NodeValues(values, [f"{path.name} {note}" for note in raster.notes], sums.survey, raster.has_palette)


@dataclass(frozen=True)
class LikeBands:
    """Reads the bands of a file that have data on the same pixels as one of them. Their values at the nodes are then
    one linear map of the pixels, which is worked out once.

    It gives each node the `weights` times the pixels and their running sums, and the `rest` for the pixels without
    data. A node that has no data of its own takes those of its `source`: a node, or after those a pixel.
    """

    path: Path
    placement: Placement
    keys: RasterKeys
    window: Window
    known: Array
    largest: float
    weights: sparse.csr_array
    rest: Array
    source: Array

    @classmethod
    def of(cls, path: Path, mesh: Mesh, keys: RasterKeys) -> "LikeBands | None":
        """None if the mesh spans too many pixels to hold."""
        with open_raster(path, keys.band, keys.crs, mesh.placement, keys.variable) as raster:
            cells, nodes = walls(mesh), len(mesh.points)
            pixels = raster.pixel_coordinates(cells.points)
            window, *others = raster.windows(pixels)
            if others or window.pixels > STRIP_PIXELS:
                return None
            sums, keys = _checked_for_fills(raster, cells, _cell_sums(raster, cells, nodes, keys), keys)
            stored, is_nearest = raster.stored(window, keys.nodata or ()), keys.missing == NEAREST
            areas, known = sums.with_data if is_nearest else sums.area, ~np.isnan(stored)
            solid, numbers = sums.is_solid(areas), np.arange(nodes)
            source = numbers if keys.counts or not solid.any() else _means(mesh, 1.0 * numbers, np.ones(nodes), solid)
            if is_nearest and (bare := sums.is_solid(sums.area) & ~solid).any():
                places = np.where(known, nodes + np.arange(known.size).reshape(known.shape), np.nan)
                source[bare] = _nearest_pixels(raster, cells, mesh.points[bare], lambda strip: places)
        ends = pixels[cells.ends.T] - [window.left - window.shift, window.top]
        signs = (
            np.tile([1.0, -1.0], len(cells.sides)),
            (cells.sides.ravel() - NO_NODE, np.arange(cells.sides.size) // 2),
        )
        weights = sparse.csr_array(signs, (nodes + 1, len(cells.sides)))[1:] @ side_weights(known.shape, *ends)
        # Rows usually run south, which turns the cells over.
        sign = np.sign((weights @ with_running_sums(np.ones((1, *known.shape)))).sum())
        scale = 1 / assemble(mesh).mass if keys.counts else ratio(1.0 * solid, areas)
        rest = scale * sums.gap * (0.0 if is_nearest else float(keys.missing or 0))
        largest = float(np.abs(stored[known]).max(initial=0))
        weights = sparse.csr_array(sparse.diags_array(sign * scale) @ weights)
        return cls(path, mesh.placement, keys, window, known, largest, weights, rest, source.astype(int))

    def read(self, first: int, ahead: bool) -> dict[int, Array]:
        """That band, and some `ahead` of it, by number. Those that differ, or may hold a fill value, are left out."""
        keys, count = self.keys, max(1, ahead * STRIP_PIXELS // max(self.window.pixels, len(self.rest)))
        with open_raster(self.path, first, keys.crs, self.placement, keys.variable) as raster:
            bands = list(range(first, min(first + count, raster.dataset.count + 1)))
            stored = raster.stored(self.window, keys.nodata or (), bands)
            values = _as_asked(raster.scaled(stored, bands), keys)
        is_like = (np.isnan(stored) != self.known).all(axis=(1, 2))
        is_like &= np.fmax.reduce(np.abs(stored), (1, 2), initial=0) < max(SURE_FILL / 11, 5 * self.largest)
        low, high = (extreme.reduce(values, (1, 2), initial=np.nan) for extreme in (np.fmin, np.fmax))
        is_like &= (low >= 0) | (not keys.counts)
        if isinstance(keys.missing, float) and self.rest.any() or keys.missing == 0:
            low, high = np.minimum(low, keys.missing), np.maximum(high, keys.missing)  # type: ignore[arg-type]
        found = self.weights @ with_running_sums(np.nan_to_num(values)) + self.rest[:, None]
        # The sums round an empty cell cancel only to round-off, and it must come out as 0 exactly.
        found[np.abs(found) < ROUND_OFF * np.abs(found).max(axis=0)] = 0
        found = np.maximum(found, 0) if keys.counts else np.clip(found, low, high)
        found = np.vstack([found, values.reshape(len(bands), -1).T])[self.source].T
        return {band: each.copy() for band, each, like in zip(bands, found, is_like, strict=True) if like}


def _checked_for_fills(
    raster: RasterFile, cells: Walls, sums: CellSums, keys: RasterKeys
) -> tuple[CellSums, RasterKeys]:
    """Refuses fill values that nobody declared, if they lie on the domain. Elsewhere they are no-data."""
    fills = [] if keys.nodata == () else [each for each in sums.survey.fills if each not in (keys.classes or ())]
    declared, on_domain = keys.nodata or (), {}
    for fill in fills:
        masked = replace(keys, nodata=(*(keys.nodata or ()), fill))
        without = _cell_sums(raster, cells, len(sums.area), masked)
        covered = sums.with_data - without.with_data
        if (covered > sums.trace).any():
            on_domain[fill] = covered.sum() / sums.area.sum()
        else:
            # The running sums along the rows pass over pixels off the domain too, and lose digits to a large one.
            keys = masked
            sums = without if abs(fill) > HARMLESS_FILL else replace(sums, survey=without.survey)
    if on_domain:
        listed = ", ".join(map(as_typed, [*declared, *on_domain]))
        warning = (
            f"holds {' and '.join(map(as_typed, on_domain))} on {100 * sum(on_domain.values()):.3g}% of the domain, "
            "far beyond its other values; if that stands for no data, give "
            f"nodata = {f'[{listed}]' if ',' in listed else listed}, and if it is real, give nodata = []"
        )
        if max(map(abs, on_domain)) >= SURE_FILL:
            raise InputError(f"the raster {warning}")
        raster.notes.append(warning)
    return sums, keys


def _check_coverage(mesh: Mesh, sums: CellSums, keys: RasterKeys, notes: list[str]) -> None:
    if (sums.within_raster <= sums.trace).all():
        raise InputError("the raster does not reach the mesh; it must cover it, so check both CRSs")
    beyond, lacking = 1 - sums.within_raster.sum() / sums.area.sum(), sums.gap.sum() / sums.area.sum()
    if sums.gap.any() and keys.missing is None and not keys.counts:
        where = locate(mesh.points[np.argsort(-sums.gap)[:1]])
        raise InputError(
            f"the raster has no data on {lacking:.2%} of the domain, at {where}; give the value to use there as "
            f'`missing`, or missing = "{NEAREST}" for a map that ends at the coast'
        )
    if keys.counts and (negative := sums.negative > sums.trace).any():
        raise InputError(
            f"the raster has negative counts, down to {sums.least:g}, at {locate(mesh.points[negative], 1)}; "
            "if that stands for no data, give it as `nodata`"
        )
    if beyond > 1e-3:
        taken = "the nearest value" if keys.missing == NEAREST else f"{keys.missing or 0:g}"
        notes.append(f"does not reach {beyond:.1%} of the domain, where it is taken as {taken}")
    elif lacking > NOTEWORTHY_GAP and keys.missing is None:
        notes.append(f"has no data on {lacking:.1%} of the domain, where it is taken as 0; `missing = 0` confirms that")


def _note_absent(classes: list[float], codes: list[float], notes: list[str]) -> None:
    present = f"; the values there are {', '.join(map(as_typed, codes))}" if codes else "; check `classes`"
    notes.append(f"has no pixel of the class {' or '.join(map(as_typed, classes))} near the mesh{present}")


def _with_gaps_filled(mesh: Mesh, sums: CellSums, counts: bool, missing: float) -> Array:
    total = sums.exact_total + missing * sums.gap
    if counts:
        return np.maximum(total, 0) / assemble(mesh).mass
    limits = [sums.least, sums.greatest, *([missing] if sums.gap.any() else [])]
    return np.clip(_means(mesh, total, sums.area, sums.is_solid(sums.area)), np.nanmin(limits), np.nanmax(limits))


def _means_of_data(raster: RasterFile, mesh: Mesh, cells: Walls, sums: CellSums, keys: RasterKeys) -> Array:
    """Over the part of each cell that has data. A cell with none takes the nearest pixel that has."""
    has_data = sums.is_solid(sums.with_data)
    if not has_data.any():
        raise InputError("the raster has no data anywhere on the domain; check its band, its `nodata` and both CRSs")
    means = np.clip(_means(mesh, sums.exact_total, sums.with_data, has_data), sums.least, sums.greatest)
    if (bare := sums.is_solid(sums.area) & ~has_data).any():
        means[bare] = _nearest_pixels(raster, cells, mesh.points[bare], partial(_values_in, raster, keys))
    return means


def _nearest_pixels(raster: RasterFile, cells: Walls, points: Array, read: Callable[[Window], Array]) -> Array:
    """The value of the nearest pixel with data, for points that lie on none."""
    from scipy.ndimage import binary_erosion
    from scipy.spatial import KDTree

    pixels, targets = np.split(raster.pixel_coordinates(np.vstack([cells.points, points])), [len(cells.points)])
    # A pixel in degrees is not square on the ground, so distances are in the mesh's units, by a linear fit.
    to_mesh = np.linalg.lstsq(pixels - pixels.mean(axis=0), cells.points - cells.points.mean(axis=0), rcond=None)[0]
    nearest, distances = np.zeros(len(points)), np.full(len(points), np.inf)
    for strip in (strip for window in raster.windows(pixels) for strip in window.strips()):
        values = read(strip)
        known = ~np.isnan(values)
        rows, columns = np.nonzero(known & ~binary_erosion(known))
        if len(rows):
            centres = np.column_stack([columns + strip.left - strip.shift, rows + strip.top]) + 0.5
            distance, found = KDTree(centres @ to_mesh).query(targets @ to_mesh)
            nearest = np.where(distance < distances, values[rows[found], columns[found]], nearest)
            distances = np.minimum(distance, distances)
    return nearest


def _values_in(raster: RasterFile, keys: RasterKeys, window: Window) -> Array:
    return _as_asked(raster.scaled(raster.stored(window, keys.nodata or ())), keys)


def _as_asked(values: Array, keys: RasterKeys) -> Array:
    """With `classes`, 1 in those and 0 in the others."""
    return values if keys.classes is None else np.where(np.isnan(values), np.nan, np.isin(values, keys.classes))


def _means(mesh: Mesh, total: Array, area: Array, on_land: Array) -> Array:
    """A node whose whole cell lies in a bay that simplifying filled takes the nearest mean."""
    from scipy.spatial import KDTree

    means = total / np.where(on_land, area, 1)
    if not on_land.all():
        means[~on_land] = means[on_land][KDTree(mesh.points[on_land]).query(mesh.points[~on_land])[1]]
    return means


def _cell_sums(raster: RasterFile, cells: Walls, nodes: int, keys: RasterKeys) -> CellSums:
    pixels = raster.pixel_coordinates(cells.points)
    windows = raster.windows(pixels)
    raster.require_held(windows)
    tails, heads = pixels[cells.ends[:, 0]], pixels[cells.ends[:, 1]]
    low, high = np.minimum(tails[:, 1], heads[:, 1]), np.maximum(tails[:, 1], heads[:, 1])
    along, least, greatest = np.zeros((5, len(tails))), np.nan, np.nan
    survey, classes = PixelSurvey(), set[float]()
    for strip in (strip for window in windows for strip in window.strips()):
        survey.add(stored := raster.stored(strip, keys.nodata or ()))
        values, corner = raster.scaled(stored), [strip.left - strip.shift, strip.top]
        classes |= {each for each in set(keys.classes or ()) - classes if (values == each).any()}
        values = _as_asked(values, keys)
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
    return CellSums(total, sign * area, areas[0], areas[1], areas[2], areas[3], least, greatest, survey, classes)
