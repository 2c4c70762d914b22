"""The densities by age of an earlier result, as a start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.engines.cohort.discretisation.cells import Cells
from fem_epi.engines.cohort.stepping.snapshot import overlaps
from fem_epi.models.compartments.system import FlowSystem


def carried_contents(state: Mapping[str, Any], model: FlowSystem, cells: Cells) -> Array:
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
