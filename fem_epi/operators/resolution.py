"""Warns of a feature of a rate that is narrower than the mesh, by sampling within the cells."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import COORDINATES
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.mesh.quality import locate
from fem_epi.operators.space import Space

# Samples in all, and the bounds on those in one cell.
SAMPLES, FEWEST, MOST = 40_000, 6, 512
# A rate's other variables are held at these shares of their ranges, which fall on no round number.
SHARES = (0.137, 0.471, 0.829)
# A feature counts if it changes the rate there by this share, and by this share of the rate's largest value.
NOTABLE_LOCALLY, NOTABLE_OVERALL = 0.1, 1e-3
# A node on a plain jump lies about half the range from the mean around it, and a node on a thin line nearly all of it.
LONELY = 0.75
# Steps of the additive recurrences that cover a square and a line most evenly: from the plastic and golden numbers.
EVEN_STEPS = {2: (0.7548776662, 0.5698402910), 1: (0.6180339887,)}


def narrow_features(space: Space, rates: Iterable[Coefficient], **ends: float) -> list[str]:
    """A warning for each rate with a strip or a spot that the nodes miss, or take for a whole cell.

    `ends` gives the range of other variables, as in `a=max_age, t=period`; it is 1 where not given. Maps are averaged
    over the cells as they are read, so only what a rate makes of the coordinates is sampled. A belt whose jumps were
    found has its mean, and needs no warning.
    """
    samples, warnings = _Samples(space), []
    for rate in rates:
        if set(rate.names) & set(COORDINATES) and len(places := samples.narrow_places(rate, ends)):
            warnings.append(
                f"{rate.key} has a feature narrower than the mesh (size {space.mesh.size:.3g}) at {locate(places)}, "
                "which is missed or taken for a whole cell; use a smaller size"
                + (", or give a river or a fence under [mesh] barriers" if "diffusion" in rate.key else "")
            )
    return list(dict.fromkeys(warnings))


class _Samples:
    """The nodes, and after them the same number of points in each cell."""

    def __init__(self, space: Space) -> None:
        self._space, self._cells = space, space.mesh.cells
        self._coordinates: dict[str, Array] = {}

    @cached_property
    def _weights(self) -> Array:
        """(cells, samples, corners). Each cell's points are shifted at random, so that no line slips past them all."""
        cells, dimension = len(self._cells), self._space.mesh.dimension
        steps = np.outer(np.arange(np.clip(SAMPLES // cells, FEWEST, MOST)), EVEN_STEPS[dimension])
        inner = (np.random.default_rng(0).random((cells, 1, dimension)) + steps) % 1
        inner = np.where(inner.sum(axis=2, keepdims=True) > 1, 1 - inner, inner)
        return np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2)

    def _coordinate(self, name: str) -> Array:
        if name not in self._coordinates:
            at_nodes = self._space.sites.coordinate(name)[:, 0]
            corners = at_nodes[self._cells]
            inside = np.einsum("csk,ck->cs", self._weights, corners)
            if name == "lon":
                # A cell on the antimeridian does not span the globe.
                inside = np.where(np.ptp(corners, axis=1, keepdims=True) > 180, corners[:, :1], inside)
            self._coordinates[name] = np.append(at_nodes, inside)[:, None]
        return self._coordinates[name]

    def narrow_places(self, rate: Coefficient, ends: dict[str, float]) -> Array:
        space, others = self._space, sorted(rate.variables - {"x"})
        for turn in range(len(SHARES) if others else 1):
            at = {
                name: np.full((1, 1), SHARES[(turn + k) % len(SHARES)] * ends.get("a" if name == "b" else name, 1.0))
                for k, name in enumerate(others)
            }
            try:
                at |= {name: self._coordinate(name) for name in rate.names if name in COORDINATES}
                maps = {name: datum for name, datum in rate.data.items() if isinstance(datum, Map)}
                at |= {name: datum.on(space.sites).mean(keepdims=True) for name, datum in maps.items()}
                values = rate.unchecked(None, **at)[:, 0]
            except InputError:
                continue  # What is wrong with it is refused where it is used.
            if len(values) > 1 and np.abs(values).max() < 1e300:
                at_nodes, inside = values[: space.nodes], values[space.nodes :].reshape(len(self._cells), -1)
                floor = NOTABLE_OVERALL * np.abs(values).max()
                is_cut = self._is_cut(rate)
                places = np.vstack([self._peaks(sign * at_nodes, sign * inside, floor, is_cut) for sign in (1, -1)])
                if len(places):
                    return places
        return np.zeros((0, space.mesh.dimension))

    def _is_cut(self, rate: Coefficient) -> Array:
        """Whether each node's cell has several pieces."""
        found = rate.switches and rate.switches.pieces(self._space.sites)
        return np.bincount(found[0].sites if found else [], minlength=self._space.nodes) > 1

    def _peaks(self, at_nodes: Array, inside: Array, floor: float, is_cut: Array) -> Array:
        """Where the values have a narrow peak, between the nodes or on them."""
        cells, points = self._cells, self._space.mesh.points

        def notable(high: Array, low: Array) -> Array:
            return high - low > np.maximum(floor, NOTABLE_LOCALLY * np.maximum(np.abs(high), np.abs(low)))

        # A smooth peak or a jump's corner rises above the nodes around it by less than they differ.
        highest, lowest = (sign * self._nearby(sign * at_nodes)[cells].max(axis=1) for sign in (1, -1))
        peak = inside.max(axis=1)
        missed = notable(peak, highest) & (peak - highest > highest - lowest) & ~is_cut[cells].any(axis=1)

        counts = np.bincount(cells.ravel())
        mean = np.bincount(cells.ravel(), np.repeat(inside.mean(axis=1), cells.shape[1])) / counts
        top, bottom = np.maximum(self._at_corners(peak), at_nodes), -self._at_corners(-inside.min(axis=1))
        lonely = notable(at_nodes, mean) & (at_nodes - mean > LONELY * (top - bottom)) & ~is_cut
        if lonely.any():
            # The corner of a wide plateau is lonely too, but the plateau is near.
            plateau = self._nearby(self._nearby(np.where(lonely, -np.inf, at_nodes)))
            lonely &= at_nodes - plateau > (at_nodes - mean) / 2
        return np.vstack([points[cells[missed]].mean(axis=1), points[lonely]])

    def _at_corners(self, on_cells: Array) -> Array:
        """The largest value of the cells at each node."""
        largest = np.full(self._space.nodes, -np.inf)
        np.maximum.at(largest, self._cells.ravel(), np.repeat(on_cells, self._cells.shape[1]))
        return largest

    def _nearby(self, at_nodes: Array) -> Array:
        """The largest value of each node and its neighbours."""
        return self._at_corners(at_nodes[self._cells].max(axis=1))
