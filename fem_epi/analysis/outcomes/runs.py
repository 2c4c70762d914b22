"""The outcomes of a run in time, and how its count of cases passes through a checkpoint."""

from typing import cast

import numpy as np

from fem_epi.analysis.outcomes.quantities import (
    AgeStructure,
    chosen,
    columns_of,
    derived,
    fields_of,
    is_all_infected,
    mean_figures,
    summary_of,
)
from fem_epi.core.arrays import Array
from fem_epi.core.extremes import Discontinuities, highest
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.populations import HOSTS, of_population
from fem_epi.core.solution import Solution, Table
from fem_epi.engines.snapshots import Counter, Run
from fem_epi.solvers.marching import Stepper
from fem_epi.solvers.options import Job

# Events closer than this share of a step are simultaneous.
SAME_TIME = 2e-6
OTHER_START = (
    "the saved run began from a different state than this case does, so its figures do not belong together; "
    "run it afresh with overwrite"
)


class RunOutcomes:
    """The stepper that is marched: an engine's run, with the columns, fields and figures that follow from it."""

    def __init__(self, run: Run, job: Job, observer: Observer) -> None:
        self._run, self._stepper, self._makeup = run, cast(Stepper, run), run.makeup
        self._job, self._observer, self._has_other_start = job, observer, False
        self.advance = self._stepper.advance

    def totals(self, step: int) -> dict[str, float]:
        return columns_of(self._makeup, self._stepper.totals(step))

    def fields(self, step: int) -> dict[str, Array]:
        fields = fields_of(self._makeup, self._run.state_snapshot(step), self._job.output.age_bands)
        return fields | self._makeup.folded(self._stepper.fields(step))

    def snapshot(self) -> Snapshot:
        snapshot, counter = self._stepper.snapshot(), self._run.counter
        if counter is None or self._has_other_start:
            return snapshot
        kept = {"cases": counter.cases, "breaks": np.array(counter.breaks), "divided": np.array(counter.divided)}
        return {**snapshot, **kept}

    def restore(self, snapshot: Snapshot) -> None:
        counter = self._run.counter
        if counter and "cases" in snapshot:
            counter.cases, counter.divided = snapshot["cases"], int(snapshot["divided"])
            counter.breaks = list(snapshot["breaks"])
        elif counter and self._makeup.hosts:
            self._count_again(counter, snapshot["series"])
        self._stepper.restore(snapshot)

    def describe(self, solution: Solution, step: int) -> None:
        run, makeup, series = self._run, self._makeup, solution.tables["series"]
        figures = mean_figures(
            makeup, {name: series[name][-1:] for name in makeup.compartments(makeup.species)}, np.ones(1)
        )
        if counter := run.counter:
            solution.breaks, solution.divided = self._breaks(counter, series), counter.divided / max(step, 1)
        if len(run.blurs):
            solution.breaks = (solution.breaks or Discontinuities(np.zeros(0), {}, {}))._replace(blurs=run.blurs)
        if counter and makeup.hosts:
            for name, cases in zip(makeup.members, np.atleast_2d(counter.cases), strict=True):
                column = of_population("prevalence", name)
                is_flat = is_all_infected(makeup, name)
                peak = float(series[column].max()) if is_flat else highest(series, column, solution.breaks)
                figures[name] |= {"prevalence_max": peak, "cases": float(cases @ run.mass)}
        if self._has_other_start:
            solution.warnings.append(OTHER_START)
            figures[HOSTS]["cases"] = float(np.trapezoid(series["incidence"], series["time"]))
        solution.figures |= summary_of(makeup, figures)
        self._stepper.describe(solution, step)
        if not self._job.is_auxiliary:
            AgeStructure(makeup, run.mass, [series["time"][-1]], solution).add(run.state_snapshot(step))

    def _count_again(self, counter: Counter, series: Array) -> None:
        """An older checkpoint has no count of the cases, so its steps are taken again."""
        first = np.array(list(chosen(self._makeup.species, self._stepper.totals(0)).values()))
        self._has_other_start = np.abs(series[0, 1 : len(first) + 1] - first).max() > 0.01 * first.sum()
        for step, time in enumerate(() if self._has_other_start else series[:-1, 0].tolist()):
            counter.advance(time)
            self._observer.progress("counting the earlier cases", step + 1, len(series) - 1)
            self._observer.interruptible()

    def _breaks(self, counter: Counter, series: Table) -> Discontinuities | None:
        """Of events at one time, the first has what came before and the last what came after."""
        if not counter.breaks:
            return None
        rows, names = np.array(counter.breaks), [*self._makeup.species, *self._makeup.incidences]
        names = names if np.isfinite(rows).all() else list(self._makeup.species)
        apart = np.diff(rows[:, 0, 0]) > SAME_TIME * series["time"][1]
        sides = rows[np.append(True, apart), 0], rows[np.append(apart, True), 1]
        before, after = (derived(self._makeup, dict(zip(names, each[:, 1:].T, strict=False))) for each in sides)
        return Discontinuities(sides[0][:, 0], before, after)
