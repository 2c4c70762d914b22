"""The state of an earlier result, as a start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.populations import of_population
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.stepping.snapshot import BY_SINCE, overlaps


def carried_contents(state: Mapping[str, Any], community: Community) -> dict[str, Array]:
    """The result's first densities, as (slots, nodes) at phase 0. A stay of another length is stretched to fit."""
    return {name: _carried(state, each, name) for each in community.blocks for name in each.block.compartments}


def _carried(state: Mapping[str, Any], cohorts: Cohorts, name: str) -> Array:
    block, grid = cohorts.block, cohorts.grid
    key, ages = BY_SINCE.format(name) if block.clock else name, of_population("age_edges", block.population.name)
    if key not in state or (ages in state) != bool(block.population.max_age) or (BY_SINCE.format(key) in state):
        fault = "that result has other compartments, ages or stays; start from one of this model"
        raise InputError(fault, "initial.result")
    values = np.asarray(state[key][0])
    if not block.max_age:
        return values[None]
    cells = grid.instants if isinstance(grid, CohortGrid) else grid.cells
    slots = cells.width[0].nonzero()[0]
    edges = np.append(cells.lower[0, slots, 0], cells.upper[0, slots[-1], 0])
    old = np.linspace(0, edges[-1], len(values) + 1) if block.clock else np.asarray(state[ages])
    contents = np.zeros((grid.size, values.shape[-1]))
    contents[slots] = overlaps(old, edges) @ (values if block.clock else values * np.diff(old)[:, None])
    return contents
