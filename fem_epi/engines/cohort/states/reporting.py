"""The figures, series, fields and state of a steady or periodic solution."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.data.expressions.formula import substitute, symbol
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import WIDTH, new_infections
from fem_epi.engines.cohort.discretisation.grid import DIGITS
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.states.endemic import Endemic
from fem_epi.engines.cohort.stepping.snapshot import AgeSnapshot, keep_state, with_prevalence
from fem_epi.engines.interface import Equilibrium
from fem_epi.solvers.marching import MOST_FRAMES
from fem_epi.solvers.options import Need


class Report:
    """Figures come from the means over the steps, which are right however short a stay. Fields are at instants.

    If one well-mixed place stood for the mesh, `factors` turn its hosts into those of each node.
    """

    def __init__(self, plan: CohortPlan, cohorts: Cohorts, solution: Solution, observer: Observer) -> None:
        self._plan, self._cohorts, self._solution, self._observer = plan, cohorts, solution, observer
        self.factors = plan.place.density / cohorts.place.density if plan.is_even else None
        self._mass = plan.place.mass if self.factors is None else np.array([plan.place.mass @ self.factors])

    def disease_free(self, endemic: Endemic, mode: Array | None, fields: Mapping[str, Array]) -> None:
        """`mode` holds the infected of the leading mode, as (phases, nodes)."""
        contents = endemic.disease_free.contents
        self._solution.figures["population"] = float(sum(self._by_phase(each) for each in contents.values()).mean())  # type: ignore[union-attr]
        extra = {name: each[None] for name, each in fields.items()}
        if mode is not None:
            mode = (mode + np.roll(mode, 1, axis=0)) * (1 if self.factors is None else self.factors)
            extra["leading_mode"] = mode / mode.flat[np.abs(mode).argmax()]
        self._publish(endemic, endemic.totals.gathered(contents), extra)

    def state(self, endemic: Endemic, state: Equilibrium) -> None:
        model, figures = self._cohorts.model, self._solution.figures
        contents = endemic.generation.contents(state.state)
        totals = {name: self._by_phase(each) for name, each in contents.items()}
        hosts = np.sum(list(totals.values()), axis=0)
        prevalence = ratio(np.sum([totals[name] for name in model.infected], axis=0), hosts)
        by_age, at_birth = (each @ self._mass for each in self._incidence(endemic, state.state, contents))
        incidence = by_age.sum() + at_birth.sum()
        figures["prevalence"] = float(prevalence.mean())
        if Need.PERIODIC_STATE in self._plan.job.needs:
            figures |= {"prevalence_min": self._extreme(prevalence, -1), "prevalence_max": self._extreme(prevalence, 1)}
        figures |= {
            "population": float(hosts.mean()),
            "shares": {name: float(ratio(each, hosts).mean()) for name, each in totals.items()},
            "incidence": float(incidence / len(hosts)),
            "mean_age_at_infection": float((by_age * self._cohorts.cells.middle).sum() / incidence)
            if incidence
            else None,
        }
        self._publish(endemic, state.state, {})

    def _by_phase(self, contents: Array) -> Array:
        return np.asarray((contents @ self._mass).sum(axis=1))

    def _incidence(self, endemic: Endemic, totals: Array, contents: Mapping[str, Array]) -> tuple[Array, Array]:
        """In each cell, and among the newborn."""
        model = self._cohorts.model
        densities = {symbol(name): symbol(name) / symbol(WIDTH) for name in model.compartments}
        formulas = substitute([symbol(WIDTH) * new_infections(model)], densities)
        born = endemic.generation.newborn(totals) * endemic.generation.sweep.openness
        infected = np.sum([born[model.compartments.index(name)] for name in model.infected], axis=0)
        return self._cohorts.on_cells(formulas, {**contents, **endemic.totals.scattered(totals)})[0], infected

    def _extreme(self, values: Array, sign: int) -> float:
        cohorts = self._cohorts
        dt, period = cohorts.grid.dt or 1.0, cohorts.model.period or 0.0
        moments = [*cohorts.jumps.phases.jumps, *(each.at for each in cohorts.pulses if each.moment == "phase")]
        breaks = [round((each + k * period) / dt, DIGITS) for each in moments for k in range(cohorts.periods)]
        return extreme(values, breaks, sign)

    def _age_snapshots(self, endemic: Endemic, totals: Array) -> Iterator[AgeSnapshot]:
        """At the instant that opens each phase."""
        model, stepper = self._cohorts.model, endemic.stepper
        if stepper is None:
            contents = endemic.generation.contents(totals)
            by_age, at_birth = self._incidence(endemic, totals, contents)
            by_age[0, 0] += at_birth[0, 0]
            yield AgeSnapshot(
                model, self._cohorts.grid.edges, np.array([each[0] for each in contents.values()]), by_age[0]
            )
            return
        state = endemic.generation.opening(totals)
        for step in range(len(totals)):
            yield stepper.age_snapshot(state, step)
            state = stepper.advanced(
                state, step, {name: totals[[step], ranks] for name, ranks in endemic.totals.ranks.items()}
            )

    def _publish(self, endemic: Endemic, totals: Array, extra: Mapping[str, Array]) -> None:
        job, grid, mass = self._plan.job, self._cohorts.grid, self._plan.place.mass
        if job.is_auxiliary:
            return
        edges, times, saved = grid.plain_edges, (grid.dt or 0.0) * np.arange(grid.phases), self._saved_phases()
        rows, frames = [], []
        self._observer.retain(lambda step: False)
        for phase, age_snapshot in enumerate(self._age_snapshots(endemic, totals)):
            rows.append({name: each @ self._mass for name, each in age_snapshot.densities().items()})
            if phase in saved:
                age_snapshot = age_snapshot.scaled(self.factors)
                fields = age_snapshot.fields(job.output.age_bands) | {
                    name: each[phase % len(each)] for name, each in extra.items()
                }
                self._observer.frame(phase, float(times[phase]), fields)
                frames.append(age_snapshot.between(edges))
        keep_state(self._solution, edges, mass, times[list(saved)].tolist(), frames)
        series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        self._solution.tables["series"] = {"time": times, **with_prevalence(series)}

    def _saved_phases(self) -> Sequence[int]:
        """Evenly spaced if that leaves enough of them."""
        grid, every = self._cohorts.grid, self._plan.job.output.every
        if every and grid.dt:
            return range(0, grid.phases, max(1, round(every / grid.dt)))
        least = math.ceil(grid.phases / MOST_FRAMES)
        return range(0, grid.phases, next((each for each in range(least, 4 * least) if grid.phases % each == 0), least))


def extreme(values: Array, breaks: Sequence[float], sign: int) -> float:
    """Of a cycle, from the middles of its steps: by a parabola, or at a break by a line from each side."""
    if (count := len(values)) < 4 or not values.min() > 0:
        return float(sign * (sign * values).max())
    logs = sign * np.log(values)
    top = int(logs.argmax())
    before, at, after = logs[top - 1], logs[top], logs[(top + 1) % count]
    is_smooth = all(abs((each - top - 0.5 + count / 2) % count - count / 2) >= 1.5 for each in breaks)
    peaks = [at + (after - before) ** 2 / (8 * (2 * at - before - after)) if is_smooth and at > after else at]
    for each in breaks:
        for near, far in ((math.floor(each) - 1, math.floor(each) - 2), (math.ceil(each), math.ceil(each) + 1)):
            peaks.append(logs[near % count] + abs(each - near - 0.5) * (logs[near % count] - logs[far % count]))
    return math.exp(sign * max(peaks))
