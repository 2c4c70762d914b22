"""Follows the counts of cohorts through the steps of a run or of a cycle."""

from collections.abc import Callable, Mapping

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.populations import HOSTS
from fem_epi.engines.cohort.stepping.counts import CohortCounts, Slots
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.snapshots import Watcher


class CohortCounting:
    """The first of the stepper's own counts must be the hosts' cases. A cycle has the `totals` of its sums by step."""

    def __init__(
        self,
        stepper: CohortStepper,
        counts: CohortCounts,
        totals: Callable[[int], Mapping[str, Array] | None] = lambda step: None,
    ) -> None:
        self._stepper, self._counts, self._totals = stepper, counts, totals
        self._step, self._is_stepping = 0, False
        self._counted, self.cases = np.zeros_like(counts.step), np.zeros_like(stepper.counts)
        stepper.count_in(counts)

    def report_to(self, watcher: Watcher) -> None:
        self._counts.report_to(watcher)
        self._counted = np.zeros_like(self._counts.step)
        self._stepper.count_in(self._counts)

    @property
    def counted(self) -> Array:
        cases = np.atleast_2d(self.cases)[0]
        if self._is_stepping:
            return self._counts.with_cases(self._counted + self._counts.step, cases + self._stepper.counts_so_far[0])
        return self._counts.with_cases(self._counted, cases)

    @counted.setter
    def counted(self, values: Array) -> None:
        self._counted = values

    def contents(self) -> Array:
        stepper, counts, found = self._stepper, self._counts, []
        if self._is_stepping or counts.edges is None:
            for name, each in stepper.contents.items():
                cells = stepper.community.of[name].grid.cells
                found.append(counts.in_bands(name, each, Slots(cells, self._step % len(cells.width))))
            return np.array(found)
        shown = stepper.snapshot(self._step).shown()
        for name in stepper.contents:
            values = np.atleast_2d(shown.values[name])
            is_host = stepper.community.model.home(name).name == HOSTS
            found.append(shown.ages[HOSTS].in_bands(values, counts.edges) if is_host else values.sum(0, keepdims=True))
        return np.array(list(map(counts.padded, found)))

    def advance(self, time: float) -> None:
        step = round(time / (self._stepper.community.dt or 1.0))
        self._counts.step[:], self._is_stepping = 0, True
        try:
            self._take(step)
        finally:
            self._is_stepping = False
        self._step, self._counted = step + 1, self._counted + self._counts.step
        self.cases = self.cases + self._stepper.counts.reshape(self.cases.shape)

    def _take(self, step: int) -> None:
        self._stepper.advance(step, self._totals(step))
