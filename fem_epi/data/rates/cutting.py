"""Cuts what the sites stand for into the pieces on which a rate has no jump.

The cells of the mesh are scanned on a lattice. Those with a jump are refined, and then split where bisection finds it.
That is exact for straight edges, and gives a curved one as a fine polygon.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.extents import SIDES, Extents, Simplices

# Values in a scan, if the mesh is not too large for that, and the most that are worked out at once.
SCANNED, CHUNK = 20_000, 500_000
# The cells with a jump are refined evenly, by their dimension at most so many times, and up to so many simplices.
EVEN_LEVELS, EVEN_SIMPLICES = {1: 6, 2: 2}, 40_000
# Triangles on an edge are refined further, so that a small disc is as round as a large one.
EDGE_LEVELS, EDGE_TRIANGLES = 8, 400
# Halvings that place a jump to round-off, and that tell it from a slope.
TO_PLACE, TO_TELL = 40, 12
# A smooth function's change halves with the interval. One that keeps this share of it may be a jump.
PERSISTS = 0.8
SMALLEST_JUMP = 1e-6
# Corners are read this share of the way inwards, so that one on an edge takes the side of its simplex.
INSET = 1e-7
MOST_SPLITS, MOST_PIECES, SLIVER = 8, 12, 1e-9
CHILDREN = {1: [[0, 2], [2, 1]], 2: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]}


@dataclass(frozen=True)
class Signal:
    """A function from (points, coordinates) to (points, `width`) that jumps where the rate may.

    One that `is_stepped` is constant between its jumps. One that is not an `edge` marks only where the distance to an
    edge turns, as at the centre of a disc; a cut there brings out a feature too small for the scan.
    """

    read: Callable[[Array], Array]
    is_stepped: bool = True
    is_edge: bool = True
    width: int = 1

    def __call__(self, points: Array) -> Array:
        """With any leading axes."""
        flat = points.reshape(-1, points.shape[-1])
        values = np.broadcast_to(self.read(flat) if len(flat) else 0.0, (len(flat), self.width))
        return np.where(np.isfinite(values), values, 0.0).reshape(*points.shape[:-1], self.width)

    def jumps(self, points: Array, pairs: Array, halvings: int = 0) -> Array:
        """How far along a jump lies between those pairs of the (rows, points, coordinates); NaN where there is none."""
        values, found = self(points), np.full((len(points), len(pairs)), np.nan)
        rows, pair = np.nonzero((values[:, pairs[:, 0]] != values[:, pairs[:, 1]]).any(axis=2))
        ends = [each[rows, pairs[pair, k]] for each in (points, values) for k in (0, 1)]
        found[rows, pair] = self._bisected(*ends, halvings or TO_TELL * (not self.is_stepped))  # type: ignore[call-arg, arg-type]
        return found

    def _bisected(self, start: Array, end: Array, low: Array, high: Array, halvings: int) -> Array:
        found, live, along = np.full(len(start), np.nan), np.arange(len(start)), np.zeros(len(start))
        step, scale = end - start, np.maximum(np.abs(low), np.abs(high)) + 1e-300
        change = (np.abs(high - low) / scale).max(axis=1)
        for turn in range(1, halvings + 1):
            if not len(live):
                break
            middle = self(start + (along + 0.5**turn)[:, None] * step)
            with np.errstate(over="ignore"):
                before, after = ((np.abs(middle - each) / scale).max(axis=1) for each in (low, high))
            onwards = after > before
            along = along + 0.5**turn * onwards
            low, high = np.where(onwards[:, None], middle, low), np.where(onwards[:, None], high, middle)
            if not self.is_stepped:
                before, change = change, np.maximum(before, after)
                kept = (change > PERSISTS * before) & (change > SMALLEST_JUMP)
                live, start, step, along, low, high, scale, change = (
                    each[kept] for each in (live, start, step, along, low, high, scale, change)
                )
        found[live] = along + 0.5 ** (halvings + 1)
        return found


@dataclass(frozen=True)
class Pieces:
    """Of the sites that a jump passes through, in their order: each piece's site, its share, and a point in it."""

    sites: Array
    shares: Array
    points: Array

    def of(self, sites: Array) -> "Pieces":
        """Those of some sites, which are numbered anew."""
        firsts, lasts = (np.searchsorted(self.sites, sites, side) for side in ("left", "right"))  # type: ignore[call-overload]
        rows = np.repeat(np.arange(len(sites)), lasts - firsts)
        chosen = firsts[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        return Pieces(rows, self.shares[chosen], self.points[chosen])

    def means(self, values: Array, harmonic: bool = False) -> Array:
        """For each site that has pieces, which run down the last axis but one. None leaves the range of its values."""
        firsts, shares = np.flatnonzero(np.diff(self.sites, prepend=-1)), self.shares[:, None]
        with np.errstate(all="ignore"):
            sums = np.add.reduceat(shares / values if harmonic else shares * values, firsts, -2)
            bounds = (each.reduceat(values, firsts, -2) for each in (np.minimum, np.maximum))
            return np.clip(1 / sums if harmonic else sums, *bounds)


def cut(extents: Extents, coordinates: Array, signals: Sequence[Signal]) -> Pieces | None:
    """`coordinates` are those that the signals read, at the nodes. None if every site can keep its point value."""
    near = np.zeros(len(coordinates), bool)
    for signal in signals:
        near[extents.mesh.cells[_scanned(signal, extents.mesh.cells, coordinates)]] = True
    if not near.any():
        return None
    parts = extents.simplices(np.asarray(near[extents.ends].any(axis=1)), coordinates)
    dimension = parts.corners.shape[1] - 1
    for _ in range(EVEN_LEVELS[dimension]):
        parts = _refined(parts) if len(parts) * 2**dimension <= EVEN_SIMPLICES else parts
    for signal in signals:
        parts = _split(parts, signal)
    return _merged(parts, [each for each in signals if each.is_edge], coordinates[extents.ends].mean(axis=1))


def _scanned(signal: Signal, cells: Array, coordinates: Array) -> Array:
    """Whether each cell has a jump."""
    dimension = cells.shape[1] - 1
    steps = int(np.clip((SCANNED / len(cells) / signal.width**0.5) ** (1 / dimension), 2, 2 ** EVEN_LEVELS[dimension]))
    weights, pairs = _lattice(dimension, steps)
    chunks = np.array_split(cells, min(len(cells), 1 + len(cells) * len(pairs) * signal.width // CHUNK))
    return np.concatenate([~np.isnan(signal.jumps(weights @ coordinates[each], pairs)).all(axis=1) for each in chunks])


@cache
def _lattice(dimension: int, steps: int) -> tuple[Array, Array]:
    """Barycentric points, and the pairs of neighbours among them."""
    points = np.array([each for each in product(range(steps + 1), repeat=dimension + 1) if sum(each) == steps])
    return points / steps, np.argwhere(np.triu(np.abs(points[:, None] - points).sum(axis=2) == 2))


def _refined(parts: Simplices) -> Simplices:
    dimension = parts.corners.shape[1] - 1
    points = np.concatenate([parts.corners, parts.corners[:, SIDES[dimension]].mean(axis=2)], axis=1)
    count, corners = 2**dimension, points[:, CHILDREN[dimension]].reshape(-1, *parts.corners.shape[1:])
    return Simplices(corners, np.repeat(parts.sizes / count, count), np.repeat(parts.sites, count))


def _split(parts: Simplices, signal: Signal) -> Simplices:
    """Into simplices within which the signal does not jump."""
    sides, done = SIDES[parts.corners.shape[1] - 1], []

    def crossings(parts: Simplices, halvings: int = 0) -> Array:
        inset = parts.corners + INSET * (parts.corners.mean(axis=1, keepdims=True) - parts.corners)
        return signal.jumps(inset, sides, halvings)

    for _ in range(EDGE_LEVELS * (len(sides) > 1)):
        is_crossed = ~np.isnan(crossings(parts)).all(axis=1)
        if not 0 < is_crossed.sum() <= EDGE_TRIANGLES:
            break
        done.append(parts[~is_crossed])
        parts = _refined(parts[is_crossed])
    for _ in range(MOST_SPLITS):
        along = crossings(parts, TO_PLACE)
        is_crossed = ~np.isnan(along).all(axis=1)
        if not is_crossed.any():
            break
        done.append(parts[~is_crossed])
        parts, along = parts[is_crossed], along[is_crossed]
        rows, side = np.arange(len(parts)), np.nanargmin(np.abs(along - 0.5), axis=1)
        along, (tails, heads) = along[rows, side], sides[side].T
        before, after = parts.corners.copy(), parts.corners.copy()
        point = before[rows, tails] + along[:, None] * (before[rows, heads] - before[rows, tails])
        before[rows, heads] = after[rows, tails] = point
        sizes, sites = parts.sizes, parts.sites
        parts = Simplices(before, sizes * along, sites) + Simplices(after, sizes * (1 - along), sites)
    return sum(done, parts)


def _merged(parts: Simplices, signals: Sequence[Signal], own_points: Array) -> Pieces | None:
    """The largest simplex of each site takes in all that no jump parts from it, and so on with the rest."""

    def together(one: Array, other: Array) -> Array:
        ends = np.stack([one, other], axis=1)
        return np.all([np.isnan(each.jumps(ends, SIDES[1])[:, 0]) for each in signals], axis=0)

    parts = parts[np.lexsort((-parts.sizes, parts.sites))]
    middles, seeds = parts.corners.mean(axis=1), np.arange(len(parts))
    left = np.arange(len(parts))
    for _ in range(MOST_PIECES):
        firsts = left[np.searchsorted(parts.sites[left], parts.sites[left])]
        joins = together(middles[left], middles[firsts])
        seeds[left[joins]], left = firsts[joins], left[~joins]
        if not len(left):
            break
    sizes, totals = np.bincount(seeds, parts.sizes, len(parts)), np.bincount(parts.sites, parts.sizes)
    kept = np.flatnonzero(sizes > SLIVER * totals[parts.sites])
    sites, inner = parts.sites[kept], middles[kept]
    centres = np.column_stack([np.bincount(seeds, parts.sizes * each)[kept] for each in middles.T]) / sizes[kept, None]
    shares = sizes[kept] / np.bincount(sites, sizes[kept])[sites]
    # A piece that fills its cell is read at the node, so that the mean joins the point value as the jump leaves.
    drawn = centres + ((1 - INSET) * shares**8)[:, None] * (own_points[sites] - centres)
    points = inner
    for better in (centres, drawn):
        points = np.where(together(inner, better)[:, None], better, points)
    is_cut = (shares < 1) | ~together(inner, own_points[sites])
    return Pieces(sites[is_cut], shares[is_cut], points[is_cut]) if is_cut.any() else None
