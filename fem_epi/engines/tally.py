"""What a run keeps besides its densities, and how that passes through a checkpoint."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.extremes import Discontinuities
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.solvers.marching import Stepper

# Events closer than this share of a step are simultaneous.
SAME_TIME = 2e-6
OTHER_START = (
    "the saved run began from a different state than this case does, so its figures do not belong together; "
    "run it afresh with overwrite"
)


class Species(Protocol):
    @property
    def species(self) -> Sequence[str]: ...

    @property
    def infected(self) -> Sequence[str]: ...

    @property
    def has_hosts(self) -> bool: ...


class Counting(Protocol):
    """Has its `cases` so far by node, and so many steps `divided` into substeps.

    Each of its `breaks` is two rows, before and after an event: the time, each species' total, and the incidence.
    """

    mass: Array
    cases: Array
    divided: int
    breaks: list[Array]

    def advance(self, time: float) -> None: ...


class Tally:
    """The stepper: the `tracker` of some `species`, with their cases and their totals at each jump and pulse."""

    def __init__(self, tracker: Stepper, species: Counting, system: Species, observer: Observer) -> None:
        self._tracker, self._species, self._system, self._observer = tracker, species, system, observer
        self.advance, self.totals, self.fields = tracker.advance, tracker.totals, tracker.fields
        self._has_other_start = False

    def snapshot(self) -> Snapshot:
        species = self._species
        kept = {"cases": species.cases, "breaks": np.array(species.breaks), "divided": np.array(species.divided)}
        return {**self._tracker.snapshot(), **({} if self._has_other_start else kept)}

    def restore(self, snapshot: Snapshot) -> None:
        """An older checkpoint has none of this, so its steps are taken again to find it."""
        species, series = self._species, snapshot["series"]
        if "cases" in snapshot:
            species.cases, species.divided = snapshot["cases"], int(snapshot["divided"])
            species.breaks = list(snapshot["breaks"])
        elif self._system.has_hosts:
            first = np.array([self.totals(0)[name] for name in self._system.species])
            self._has_other_start = np.abs(series[0, 1 : len(first) + 1] - first).max() > 0.01 * first.sum()
            for step, time in enumerate(() if self._has_other_start else series[:-1, 0].tolist()):
                species.advance(time)
                self._observer.progress("counting the earlier cases", step + 1, len(series) - 1)
                self._observer.interruptible()
        self._tracker.restore(snapshot)

    def describe(self, solution: Solution, step: int) -> None:
        species, series = self._species, solution.tables["series"]
        if species.breaks:
            rows = np.array(species.breaks)
            # Of events at one time, the first has what came before and the last what came after.
            apart = np.diff(rows[:, 0, 0]) > SAME_TIME * series["time"][1]
            before, after = rows[np.append(True, apart), 0], rows[np.append(apart, True), 1]
            solution.breaks = Discontinuities(before[:, 0], self._columns(before[:, 1:]), self._columns(after[:, 1:]))
        solution.divided = species.divided / max(step, 1)
        if self._has_other_start:
            solution.warnings.append(OTHER_START)
            solution.figures["cases"] = float(np.trapezoid(series["incidence"], series["time"]))
        elif self._system.has_hosts:
            solution.figures["cases"] = float(species.cases @ species.mass)
        else:
            solution.figures["totals"] = {name: float(series[name][-1]) for name in self._system.species}
        self._tracker.describe(solution, step)

    def _columns(self, totals: Array) -> dict[str, Array]:
        names = self._system.species
        columns = dict(zip(names, totals.T, strict=False))
        if self._system.has_hosts:
            hosts, infected = totals[:, :-1].sum(axis=1), np.sum([columns[k] for k in self._system.infected], axis=0)
            columns |= {"hosts": hosts, "prevalence": ratio(infected, hosts), "incidence": totals[:, -1]}
        return columns
