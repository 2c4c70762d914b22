"""The sums over age within one step in time."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cells import Cells, When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.gathering import Gathering
from fem_epi.engines.cohort.discretisation.sums import AgeSum
from fem_epi.engines.cohort.stepping.passage import PATTERNS
from fem_epi.engines.program import Bound
from fem_epi.kernels.compiling.schedule import Calls, Schedule, as_cells


class StepSums:
    """Those that some formulas `read`, by their keys there, on the cells and at the time that it was last given.

    Unless they `are_compiled`, they are gathered by products of matrices.
    """

    def __init__(self, cohorts: Cohorts, read: set[object], repeats: bool, extinction: float | None) -> None:
        model, self._cohorts, self._repeats, self._extinction = cohorts.model, cohorts, repeats, extinction
        self._keys = {key: name for name in model.integrals for key in (name, ("infectious", name)) if key in read}
        self.names = list(dict.fromkeys(self._keys.values()))
        self._whole = cache(lambda name, cells: cohorts.age_sum(name, cells, When(0)))
        self._fixed = cache(lambda name, cells, phase: self._whole(name, cells).at([phase]))
        self._timed = {name for name in self.names if model.integrals[name].weights_follow_time}
        self.are_compiled = not (extinction or self._timed) and Gathering.pays(
            {name: self._whole(name, cohorts.grid.cells) for name in self.names}
        )
        self._sums: dict[str, AgeSum] = {}
        self._counted: dict[str, Array] = {}
        # By the identity of the contents, which each one keeps alive.
        self._gatherings: dict[int, Gathering] = {}
        self._pattern = cache(lambda each: each.weights.astype(bool).tobytes())
        self._schedule = lru_cache(PATTERNS)(self._made_schedule)

    def take(self, cells: Cells, step: int, when: When) -> None:
        cohorts, grid = self._cohorts, self._cohorts.grid
        for name in self.names:
            if name not in self._timed:
                self._sums[name] = self._fixed(name, cells, step % grid.stride)
                self._sums[name].form = self._sums[name].form.during(when)
            elif self._repeats and cells is grid.cells:
                self._sums[name] = cohorts.sums[name].at([step % grid.phases])
            else:
                self._sums[name] = cohorts.age_sum(name, cells.at([step % grid.stride]), when)

    def given(self, totals: Mapping[str, Array]) -> dict[Any, Array]:
        return {key: totals[name] for key, name in self._keys.items()}

    def totals(self, contents: Array, is_held: Array, filling: Bound | None = None) -> dict[Any, Array]:
        """Of (compartments, slots, nodes). With `filling` they have one slot, which that fills for each in turn."""
        model = self._cohorts.model
        if not self.are_compiled:
            named = dict(zip(model.compartments, contents[:, None], strict=True))
            if self._extinction:
                self._counted = {name: 1.0 * (named[name].sum(axis=1) >= self._extinction) for name in model.infected}
            return {
                key: self._sums[name].gathered(named, self._counted if key != name else None)
                for key, name in self._keys.items()
            }
        if not self.names:
            return {}
        if id(contents) not in self._gatherings:
            rows = dict(zip(model.compartments, contents[:, :, None, None], strict=True))
            self._gatherings[id(contents)] = Gathering(dict(self._sums), rows, 1, {})
        gathering = self._gatherings[id(contents)]
        pattern = b""
        for name, each in self._sums.items():
            gathering.weights[name][:] = each.weights
            pattern += self._pattern(each)
        gathering.totals[:] = 0
        self._schedule(gathering, filling, is_held.tobytes(), pattern)()
        return {name: self._sums[name].gathered(each) for name, each in gathering.bands(gathering.totals).items()}

    def on_cells(self, totals: Mapping[Any, Array]) -> dict[Any, Any]:
        counted: dict[Any, Any] = {("infectious", name): each for name, each in self._counted.items()}
        return counted | {key: self._sums[name].scattered(totals[key]) for key, name in self._keys.items()}

    def at_birth(self, totals: Mapping[Any, Array]) -> dict[Any, Any]:
        return {key: self._sums[name].at_birth(totals[key]) for key, name in self._keys.items()}

    def _made_schedule(self, gathering: Gathering, filling: Bound | None, held: bytes, pattern: bytes) -> Schedule:
        """The `pattern` of the weights that are not 0 only tells the schedules apart."""
        slots = np.frombuffer(held, bool).nonzero()[0]
        first = [Calls(filling, slots, as_cells(0, 0, slots))] if filling else []
        rest = gathering.calls(slots, as_cells(0 if filling else slots, 0, slots))
        return Schedule([*first, *rest], len(self._cohorts.place))
