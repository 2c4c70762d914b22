"""What an earlier state offers as a start: the totals that its searches ended at, and its densities by age."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.engines.cohort.discretisation.cells import Cells
from fem_epi.engines.cohort.stepping.snapshot import overlaps
from fem_epi.models.compartments import Compartments


def stored(stage: str, totals: Array, periods: int) -> dict[str, Array]:
    """For a solution's state."""
    return {f"start_{stage}": totals.ravel(), f"start_{stage}_shape": np.array([*totals.shape, max(periods, 1)])}


def recalled(
    state: Mapping[str, Any] | None, stage: str, shape: tuple[int, ...], periods: int, points: Array | None = None
) -> Array | None:
    """The totals of that stage, at other phases or on a mesh of other `points` too; None if they do not fit."""
    if not state or f"start_{stage}" not in state:
        return None
    *old, old_periods = state[f"start_{stage}_shape"]
    totals, periods = np.reshape(state[f"start_{stage}"], old), max(periods, 1)
    if points is not None and old[2] == len(state.get("start_points", ())) and old[2] != len(points) == shape[2]:
        totals, old[2] = totals[..., KDTree(state["start_points"]).query(points)[1]], len(points)
    # An orbit of one period is no start for a longer one, since it is a solution already.
    if tuple(old[1:]) != shape[1:] or (old_periods != periods and stage == "state") or not totals.any():
        return None
    places = (np.arange(shape[0]) + 0.5) * periods / shape[0] * old[0] / old_periods - 0.5
    before, share = np.floor(places).astype(int), (places % 1)[:, None, None]
    return (1 - share) * totals[before % old[0]] + share * totals[(before + 1) % old[0]]


def carried_contents(state: Mapping[str, Any], model: Compartments, cells: Cells) -> Array:
    """(compartments, slots, nodes): the result's first densities, in the first of the phases of those cells."""
    if "age_edges" not in state or not set(model.compartments) <= set(state):
        raise InputError(
            "that result has other compartments, or no ages; start from one of this model", "initial.result"
        )
    slots = cells.width[0].nonzero()[0]
    edges, old = np.append(cells.lower[0, slots, 0], cells.upper[0, slots[-1], 0]), np.asarray(state["age_edges"])
    contents = np.zeros((len(model.compartments), cells.width.shape[1], state["hosts"].shape[-1]))
    for content, name in zip(contents, model.compartments, strict=True):
        content[slots] = overlaps(old, edges) @ (state[name][0] * np.diff(old)[:, None])
    return contents
