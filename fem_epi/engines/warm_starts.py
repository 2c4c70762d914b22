"""Warm starts: what a solve keeps in its result for a nearby job, which may have other nodes and other phases.

Each is an array whose last axis is the nodes. One that spans several periods is kept flat, beside its shape.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.options import Job

# Where the nodes are, and the key that `age-sis` once had for that.
POINTS, FORMER_POINTS = "start_points", "warm_start_points"
SHAPE = "{}_shape"


def stored(name: str, values: Array, periods: int) -> dict[str, Array]:
    """For a solution's state, from (phases, rows, nodes) over so many periods."""
    return {name: values.ravel(), SHAPE.format(name): np.array([*values.shape, max(periods, 1)])}


class WarmStarts:
    """Those of a job's `guess`, and then of the user's earlier result, for those `nodes` of a mesh with those `points`.

    Without `nodes` the arrays span the mesh, or the one place that stands for it.
    """

    def __init__(self, job: Job, points: Array | None, nodes: Array | None = None) -> None:
        self._job, self._points, self._nodes = job, points, nodes

    def read(
        self,
        name: str,
        shape: tuple[int, ...],
        periods: int = 1,
        *,
        checkpoint: Array | None = None,
        carried: bool = True,
        stretch: bool = True,
    ) -> list[Array]:
        """Those that fit the shape, after the iterate of a `checkpoint`.

        Only if it may `stretch` them are they taken from another number of periods.
        """
        found = [] if checkpoint is None else [checkpoint]
        for state in (self._job.guess, self._job.carried if carried else None):
            if not state or name not in state:
                continue
            values, share = np.asarray(state[name]), None
            if SHAPE.format(name) in state:
                *old, old_periods = state[SHAPE.format(name)]
                values, share = values.reshape(old), max(periods, 1) / old_periods
                if not values.any() or (share != 1 and not stretch):
                    continue
            if values.ndim != len(shape):
                continue
            values = self._on_nodes(state, values, shape[-1])
            found.append(values if share is None else at_phases(values, shape[0], share, 0.5))
        return [each for each in found if each.shape == shape and np.isfinite(each).all()]

    def _on_nodes(self, state: Mapping[str, Any], values: Array, count: int) -> Array:
        points, nodes = self._points, self._nodes
        if points is None or (nodes is None and count != len(points)):
            return values
        nearest = nearest_nodes(state, points) if values.shape[-1] == len(_points_of(state)) else None
        values = values if nearest is None else values[..., nearest]
        if nodes is None:
            return values
        return values[..., nodes] if values.shape[-1] == len(points) else np.empty(0)


def nearest_nodes(state: Mapping[str, Any], points: Array, among: Array | None = None) -> Array | None:
    """For each point, a node of that state, from those `among` a mask. None if it does not say where they are."""
    if (old := _points_of(state)).shape[1:] != points.shape[1:]:
        return None
    if np.array_equal(old, points):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    chosen = np.arange(len(old)) if among is None else np.flatnonzero(among)
    return np.asarray(chosen[KDTree(old[chosen]).query(points)[1]])


def at_phases(values: Array, count: int, cycles: float = 1.0, offset: float = 0.0) -> Array:
    """By straight lines round the cycle on the first axis, in `count` steps that span so many `cycles` of it.

    Values stand at that `offset` within their steps.
    """
    places = (np.arange(count) + offset) * cycles * len(values) / count - offset
    before, share = np.floor(places).astype(int), (places % 1).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray((1 - share) * values[before % len(values)] + share * values[(before + 1) % len(values)])


def _points_of(state: Mapping[str, Any]) -> Array:
    return np.asarray(state.get(POINTS, state.get(FORMER_POINTS, ())))
