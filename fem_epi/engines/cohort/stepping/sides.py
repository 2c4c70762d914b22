"""The totals of a run just before and just after each jump and pulse within one step of the cohorts."""

from collections.abc import Callable

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.grid import SLIVER

BEFORE, AFTER = 0, 1


class StepSides:
    """`totals` gives the columns by node, with the rates of a time. Without it nothing is kept.

    `contents` gives the first of those columns, which are the compartments.

    Hosts come of age and leave in two lumps, as the step opens and as it closes. Between those the totals are shifted
    back by what has not yet happened, which keeps them of order 2.
    """

    def __init__(
        self, totals: Callable[[float], Array] | None, contents: Callable[[], Array], start: float, dt: float
    ) -> None:
        self._totals, self._contents, self._start, self._dt = totals, contents, start, dt
        self._sides: dict[float, list[Array | float]] = {}
        self._shifts: list[Array | float] = [0.0, 0.0]

    def add(self, time: float, weight: float, *sides: int) -> None:
        """From one of the step's alternatives, which has that weight."""
        if self._totals:
            # A pulse and a jump at one time keep an entry each, which the run's outcomes then join.
            kept = self._sides.setdefault(time + SLIVER * self._dt * (len(sides) == 1) / 2, [0.0, 0.0])
            for side in sides:
                kept[side] = kept[side] + weight * self._totals(max(time + (2 * side - 1) * SLIVER * self._dt, 0.0))

    def shift(self, end: int, weight: float) -> None:
        """Beside the step's opening, `end` 0, or its closing. The weight is negative on the side within the step."""
        if self._totals:
            self._shifts[end] = self._shifts[end] + weight * self._contents()

    def rows(self, mass: Array) -> list[Array]:
        """For each event in order, two rows of the time and the totals."""
        rows = []
        for time, sides in sorted(self._sides.items()):
            share, totals = (time - self._start) / self._dt, np.array(sides)
            shift = np.asarray((1 - share) * self._shifts[0] + share * self._shifts[1])
            totals[:, : len(shift)] += shift
            rows.append(np.column_stack([[time, time], totals @ mass]))
        return rows
