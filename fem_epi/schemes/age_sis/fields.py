"""Densities summed over all ages and over bands, and the state that a result keeps."""

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.schemes.age_sis.grid import Grid

MOST_BANDS = 200


class AgeSums:
    def __init__(self, grid: Grid, bands: int | list[float]) -> None:
        oldest = grid.dt * grid.steps
        if (bands if isinstance(bands, int) else len(bands)) > MOST_BANDS:
            raise InputError(f"asks for more than {MOST_BANDS} bands; use age_grid = true instead", "output.age_bands")
        if isinstance(bands, int):
            edges = np.linspace(0, oldest, bands + 1)
        else:
            edges = np.array([0, *(edge for edge in bands if 0 < edge < oldest * (1 - 1e-9)), oldest])
        lower, upper = grid.cells
        overlaps = np.minimum(upper, edges[1:, None]) - np.maximum(lower, edges[:-1, None])
        self._weights = np.vstack([grid.weights, np.where(overlaps > 1e-9 * grid.dt, overlaps, 0)])
        self._suffixes = ["", *(f"_age_{low:g}_to_{high:g}" for low, high in zip(edges, edges[1:], strict=False))]

    def fields(self, hosts: Array, infected: Array) -> dict[str, Array]:
        """From arrays of (ages, nodes)."""
        fields: dict[str, Array] = {}
        for suffix, v, i in zip(self._suffixes, self._weights @ hosts, self._weights @ infected, strict=True):
            fields |= {f"hosts{suffix}": v, f"infected{suffix}": i, f"prevalence{suffix}": ratio(i, v)}
        return fields


def keep_state(solution: Solution, grid: Grid, mass: Array, times: Array, hosts: Array, infected: Array) -> None:
    """`hosts` and `infected` are (times, ages, nodes). Adds the table by age, in the mean over the times."""
    solution.state |= {
        "times": times,
        "ages": grid.ages,
        "age_weights": grid.weights,
        "mass": mass,
        "hosts": hosts,
        "infected": infected,
    }
    v, i = (hosts @ mass).mean(axis=0), (infected @ mass).mean(axis=0)
    solution.tables["ages"] = {"age": grid.ages, "hosts": v, "infected": i, "prevalence": ratio(i, v)}
