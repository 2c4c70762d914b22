"""The counts of a run or of a state: as figures, and at the times and places that a job asks for."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.analysis.outcomes.quantities import derived
from fem_epi.analysis.outcomes.tally import MILESTONES, SAME, Milestones, Tally
from fem_epi.core.arrays import Array
from fem_epi.core.observer import Snapshot
from fem_epi.core.populations import CASES, HOSTS, population_of
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Scheme
from fem_epi.engines.snapshots import Counting, Makeup, Orbit, Run
from fem_epi.models.compartments import Compartments
from fem_epi.models.model import Model
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.operators.timeline.periods import require_period, require_season
from fem_epi.solvers.marching import Stepper, step_count
from fem_epi.solvers.options import Need, TallyPlan

# Unless the user says otherwise, a region's first cases are one case, or this share of its hosts if that is fewer.
FIRST_SHARE = 0.01
# A share is checked at so many ages and times, and between its jumps.
SAMPLES = 16
# Fields that are no densities of hosts.
NO_COMPARTMENTS = ("prevalence", "incidence", "leading_mode", "arrival_time", "lyapunov")
NO_MILESTONES = (
    "the saved run did not follow its regions, so their peaks and first cases are not given; run it afresh for those"
)


class CountedStepper:
    """A stepper with the running total of each declared count in its series and fields, and the job's tally."""

    def __init__(self, stepper: Stepper, run: Run | None, scheme: Scheme) -> None:
        model, job = scheme.model, scheme.job
        self._stepper, self._run, self._dt, self._step = stepper, run, job.numerics.dt, 0
        self._counts, self._plan = list(model._counts), None if job.is_auxiliary else job.tally
        if self._plan and self._plan.times_until:
            self._plan = replace(self._plan, times=self._plan.times_until(step_count(job) * self._dt))
        self._counter = run.counter if run and model.count_names else None
        self._tally: Tally | None = None
        self._milestones: Milestones | None = None
        self._warnings: list[str] = []
        self._within: list[tuple[float, Array]] = []
        if self._plan and len(self._plan.times):
            self._start_tally(model, self._plan)
        if self._plan and self._plan.has_milestones and self._counter:
            hosts, infected = (self._in_places(name) for name in (HOSTS, "infected"))
            level = (
                np.full(len(hosts), first) if (first := self._plan.first_cases) else np.minimum(1, FIRST_SHARE * hosts)
            )
            self._milestones = Milestones(level, infected)
            self.times, self.age_edges = np.asarray(self._plan.times, float), self._plan.age_edges
            if model.first_pulses() or any(rate.depends_on("t") for rate in model.coefficients()):
                self._counter.report_to(self)

    @contextmanager
    def watch(self, start: float, end: float, weight: float = 1.0) -> Iterator[None]:
        """A peak may lie within a step: on either side of a pulse, or where a rate jumps."""
        is_pulse, is_inside = start == end, abs(end / self._dt - round(end / self._dt)) > SAME
        if is_pulse and weight == 1:
            self._within.append((start, self._infected_now()))
        with self._tally.watch(start, end, weight) if self._tally else nullcontext():
            yield
        if (is_pulse or is_inside) and weight == 1:
            self._within.append((end, self._infected_now()))

    def advance(self, step: int) -> None:
        breaks = len(self._counter.breaks) if self._counter else 0
        self._within.clear()
        if self._tally:
            self._tally.advance(step, partial(self._advance, step))
        else:
            self._advance(step)
        if self._milestones and self._counter:
            is_smooth = len(self._counter.breaks) == breaks
            for time, infected in () if is_smooth else self._within:
                self._milestones.reach(time, self._plan.weights @ infected)  # type: ignore[union-attr]
            self._milestones.add(step * self._dt, self._dt, self._cases(), self._in_places("infected"), is_smooth)

    def totals(self, step: int) -> dict[str, float]:
        totals = self._stepper.totals(step)
        return totals | {name: float(each @ self._run.mass) for name, each in self._by_node().items() if self._run}

    def fields(self, step: int) -> dict[str, Array]:
        return self._stepper.fields(step) | self._by_node()

    def snapshot(self) -> Snapshot:
        snapshot = self._stepper.snapshot()
        if self._counter and (self._counts or self._tally):
            snapshot = {**snapshot, "counted": self._counter.counted}
        for part in filter(None, (self._tally, self._milestones)):
            snapshot = {**snapshot, **part.snapshot()}  # type: ignore[attr-defined]
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self._stepper.restore(snapshot)
        self._step = len(snapshot["series"]) - 1
        if self._counter and "counted" in snapshot:
            self._counter.counted = snapshot["counted"]
        if self._tally:
            self._tally.restore(snapshot)
        if self._milestones and any(name.startswith(MILESTONES) for name in snapshot):
            self._milestones.restore(snapshot)
        elif self._milestones:
            self._milestones, self._warnings = None, [NO_MILESTONES]

    def describe(self, solution: Solution, step: int) -> None:
        self._stepper.describe(solution, step)
        solution.warnings += self._warnings
        if self._counts:
            solution.figures["counts"] = {name: float(solution.tables["series"][name][-1]) for name in self._counts}
        if self._tally:
            solution.tally = self._named(self._tally.values(step))
        if self._plan and self._plan.has_milestones and self._counter:
            solution.milestones = {CASES: self._cases(), **(self._milestones.columns() if self._milestones else {})}

    def _advance(self, step: int) -> None:
        self._stepper.advance(step)
        self._step = step

    def _start_tally(self, model: Model, plan: TallyPlan) -> None:
        self._named: Callable[[Array], dict[str, Array]]
        if self._counter and self._run:
            self._tally = _tally_of(self._counter, self._run.makeup, model, plan, self._dt)
            self._named = partial(_by_name, self._run.makeup, model)
            return
        # A model without counts shows its compartments on the steps alone.
        names = [name for name in self._stepper.fields(0) if name in model._own_fields or _is_compartment(name)]

        def look() -> Array:
            fields = self._stepper.fields(self._step)
            return np.array([fields[name] for name in names])[:, None]

        self._tally = Tally(plan, [plan.weights] * len(names), 0, look, self._dt)
        self._tally.start()
        self._named = lambda values: dict(zip(names, values.swapaxes(0, 1), strict=True))

    def _by_node(self) -> dict[str, Array]:
        if not (self._counts and self._counter):
            return {}
        return dict(zip(self._counts, self._counter.counted[1:].sum(axis=1), strict=True))

    def _cases(self) -> Array:
        assert self._plan and self._counter
        return np.asarray(self._plan.weights @ np.atleast_2d(self._counter.cases)[0])

    def _infected_now(self) -> Array:
        """Of the hosts, by node."""
        assert self._counter and self._run
        makeup = self._run.makeup
        rows = [name in makeup.infected and population_of(name, makeup.populations) == HOSTS for name in makeup.species]
        return np.asarray(self._counter.contents()[rows].sum(axis=(0, 1)))

    def _in_places(self, quantity: str) -> Array:
        """The hosts, or their infected."""
        assert self._plan and self._counter and self._run
        makeup, weights = self._run.makeup, self._plan.weights
        densities, members = makeup.folded(self._counter.densities()), makeup.members[HOSTS]
        names = members.compartments if quantity == HOSTS else members.infected
        return np.asarray(weights @ sum((densities[name] for name in names), np.zeros(weights.shape[1])))


def check_shares(scheme: Scheme) -> None:
    """Refuses a count's share that leaves its range, or that follows time in a way that the task rules out."""
    model, job = scheme.model, scheme.job
    if not (isinstance(model, Compartments) and model._counts and scheme.space and job.needs & (Need.STATE | Need.RUN)):
        return
    system = model.system
    shares, sites, end = system.count_shares, scheme.space.sites, job.end_time or system.period or 1.0
    if timed := [each for each in shares if each.depends_on("t") and not job.is_run]:
        require_season([each.key for each in timed], system.period, Need.STEADY_STATE in job.needs)
        require_period(timed, end, sites)
    for count in system.counts.values():
        ages = (np.arange(SAMPLES) + 0.5) / SAMPLES * (system.populations[count.population].max_age or 1.0)
        for share in count.shares.values():
            moments = find_breaks([share], "t", end, sites).between(np.linspace(0, end, SAMPLES + 1)).points
            for time in moments if share.depends_on("t") else [0.0]:
                share(sites, t=time, a=ages[None])


def describe_counts(scheme: Scheme, orbit: Orbit, solution: Solution) -> dict[str, dict[str, float]]:
    """Follows a cycle once round, and returns the figure of mean rates. The tally grows by the same in every cycle."""
    model, plan = scheme.model, None if scheme.job.is_auxiliary else scheme.job.tally
    plan = plan if plan and len(plan.times) else None
    if not (model._counts or (plan and model.count_names)):
        return {}
    assert scheme.space
    counting, steps, dt = orbit.counting(scheme.space.sites)
    cycle, tally = steps * dt, None
    if plan:
        turns = np.floor(np.asarray(plan.times) / cycle + SAME / steps)
        phases, order = np.unique(np.append(np.maximum(plan.times - turns * cycle, 0), cycle), return_inverse=True)
        tally = _tally_of(counting, orbit.makeup, model, replace(plan, times=phases), dt)
    for step in range(steps):
        advance = partial(counting.advance, step * dt)
        tally.advance(step + 1, advance) if tally else advance()
    if tally:
        values, counts = tally.values(None), len(model.count_names)
        # A pulse that closes the cycle belongs to the interval that opens the next.
        whole = tally.values(steps)[-1, :counts]
        values[0, :counts] = values[-1, :counts] - whole if phases[0] == 0 else values[0, :counts]
        values = values[order[:-1]]
        values[:, :counts] += np.multiply.outer(turns, whole)
        solution.tally = _by_name(orbit.makeup, model, values)
    rates = counting.counted[1:].sum(axis=1) @ orbit.mass / cycle
    return {"counts": dict(zip(model._counts, rates.tolist(), strict=True))} if model._counts else {}


def _tally_of(counting: Counting, makeup: Makeup, model: Model, plan: TallyPlan, dt: float) -> Tally:
    homes = [HOSTS, *model._counts.values(), *(population_of(name, makeup.populations) for name in makeup.species)]
    weights = [plan.other_weights.get(home, plan.weights) for home in homes]
    tally = Tally(plan, weights, len(model.count_names), lambda: np.vstack([counting.counted, counting.contents()]), dt)
    counting.report_to(tally)
    tally.start()
    return tally


def _by_name(makeup: Makeup, model: Model, values: Array) -> dict[str, Array]:
    rows: Mapping[str, Array] = dict(zip([*model.count_names, *makeup.species], values.swapaxes(0, 1), strict=True))
    return derived(makeup, rows)


def _is_compartment(name: str) -> bool:
    return not name.startswith(NO_COMPARTMENTS) and "_age_" not in name
