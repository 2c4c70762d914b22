"""A steady or periodic state through its phases, gathered over its pieces."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.extremes import Sampling
from fem_epi.core.populations import HOSTS, of_population
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.ageless.discretisation.formulas import OnNodes
from fem_epi.engines.ageless.discretisation.schedule import SAME, Operation
from fem_epi.engines.ageless.runs.stepping import SplitStepper
from fem_epi.engines.ageless.states.part import PieceProblem
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.interface import Equilibrium
from fem_epi.engines.snapshots import (
    Counting,
    Makeup,
    ModeShape,
    Orbit,
    OrbitTotals,
    StateSnapshot,
    SteadyCounting,
    Visit,
)
from fem_epi.fronts.dispersion import NO_GROWTH
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space

# The shapes of the parts' modes at some steps.
Shapes = Callable[[Sequence[int]], Iterable[ModeShape]]


def makeup_of(system: ReactionDiffusion) -> Makeup:
    """A species that is called `incidence` keeps its name."""
    species, hosts = system.species, system.species if system.has_hosts else ()
    figures = ("totals", "population", "shares", "prevalence", "prevalence_min", "prevalence_max", "incidence")
    fields = (*species, "incidence", "hosts", "infected", "prevalence")
    columns = (*species, "hosts", "prevalence", "incidence")
    others = {name: each for name, each in system.populations.items() if name != HOSTS}
    return Makeup(species, hosts, system.infected, figures, columns, [fields], populations=others, stages=system.stages)


def stage_counts(system: ReactionDiffusion) -> dict[str, Array]:
    """For a result's state, whose `densities` have a row for each stage of each compartment."""
    return {"stages": np.array([len(rows) for rows in system.compartments.values()])} if system.stages else {}


def incidences_of(system: ReactionDiffusion) -> list[str]:
    """The name of each population's, if it is known."""
    is_known = system.has_hosts or (system.incidence and "incidence" not in system.species)
    return [of_population("incidence", name) for name in system.populations or [HOSTS] if is_known]


class DiseaseFreeOrbit(Orbit):
    """Over one period. Its results have only the uninfected species."""

    frames = "spread"

    def __init__(
        self, system: ReactionDiffusion, mass: Array, setting: DomainJob, parts: Sequence[PieceProblem], shapes: Shapes
    ) -> None:
        uninfected = [name for name in system.species if name not in system.infected]
        self.makeup, self.mass = replace(makeup_of(system), figures=(), fields=[uninfected]), mass
        self._system, self._parts, self._shapes, self._seasons = system, parts, shapes, setting.seasons
        seasons = setting.seasons
        self._bounds = seasons.bounds if seasons else np.array([0, 1])
        self._count, self._period = (seasons.count, seasons.period) if seasons else (1, 1.0)
        self.times = np.arange(self._count) * self._period / self._count

    def follow(self, steps: Sequence[int], visit: Visit) -> OrbitTotals | None:
        states = np.zeros((len(steps), len(self._system.species), len(self.mass)))
        for part in self._parts:
            states[..., part.piece.nodes] = part.disease_free.course(self._bounds[list(steps)])
        for step, state in zip(steps, states, strict=True):
            visit(step, StateSnapshot(dict(zip(self._system.species, state, strict=True))))
        return None

    def mode_shapes(self, steps: Sequence[int]) -> Iterable[ModeShape]:
        return self._shapes(steps)


class SystemOrbit(DiseaseFreeOrbit):
    """Totals are kept between all operations, so that their means are of order 2 across jumps and pulses."""

    def __init__(
        self,
        system: ReactionDiffusion,
        space: Space,
        setting: DomainJob,
        parts: Sequence[PieceProblem],
        shapes: Shapes,
        states: Sequence[Equilibrium],
    ) -> None:
        self._space, self._setting = space, setting
        super().__init__(system, space.mass, setting, parts, lambda steps: shapes([]))
        self.makeup, self._states, seasons = makeup_of(system), states, setting.seasons
        self.periods = setting.job.cycles if seasons else 1
        self.times = np.arange(self.periods * self._count) * self._period / self._count
        self._operations = seasons.operations if seasons else [Operation("react", 0.0, 1.0)]

    def follow(self, steps: Sequence[int], visit: Visit) -> OrbitTotals:
        system, operations = self._system, self._operations
        totals = np.zeros((self.periods, len(operations) + 1, len(system.species)))
        # At the start and at the end of each operation that is a reaction.
        incidence = np.zeros((len(system.population_rows), self.periods, len(operations), 2))
        shown = np.zeros((len(steps), len(system.species) + len(incidence), len(self.mass)))
        places = [(step // self._count, int(self._bounds[step % self._count])) for step in steps]
        for part, state in zip(self._parts, self._states, strict=True):
            self._add(part, state, totals, incidence, dict(zip(places, shown, strict=True)))
        names = [*system.species, *incidences_of(system)]
        for step, rows in zip(steps, shown, strict=True):
            visit(step, StateSnapshot(dict(zip(names, rows, strict=False))))
        spans = np.array([(each.end - each.start) * (each.kind == "react") for each in operations])
        spans /= spans.sum() * self.periods
        samples, sampling = (
            dict(zip(system.species, totals.reshape(-1, totals.shape[2]).T, strict=True)),
            self._sampling(spans),
        )
        series = {name: each[sampling.on_steps] for name, each in samples.items()}
        if not incidences_of(system):
            return OrbitTotals(samples, sampling, series)
        reactions = np.flatnonzero(spans)
        on_steps = incidence[..., reactions[np.searchsorted(reactions, self._bounds[:-1])], 0]
        series |= zip(incidences_of(system), on_steps.reshape(len(incidence), -1), strict=True)
        means = (incidence.mean(axis=3) @ spans).sum(axis=1).tolist()
        return OrbitTotals(samples, sampling, series, dict(zip(system.populations or [HOSTS], means, strict=True)))

    def counting(self, sites: Sites) -> tuple[Counting, int, float]:
        start, job = np.zeros((len(self._system.species), len(self.mass))), self._setting.job
        for part, found in zip(self._parts, self._states, strict=True):
            start[:, part.piece.nodes] = found.state
        pace, steps = self._setting.pace, len(self.times)
        dt = self._period / self._count if self._seasons else 1 / pace
        job = replace(job, numerics=job.numerics.replace(end_time=steps * dt, extinction=None))
        stepper = SplitStepper(self._system, self._space, start, dt, NO_GROWTH.horizon(dt), pace, job, repeats=True)
        if self._seasons:
            return stepper, steps, dt
        return SteadyCounting(lambda: (stepper.count_rates(), stepper.contents())), 1, 1.0

    def _add(
        self,
        part: PieceProblem,
        found: Equilibrium,
        totals: Array,
        incidence: Array,
        shown: dict[tuple[int, int], Array],
    ) -> None:
        """One piece, from its state at phase 0. `shown` is by the period and the count of operations within it."""
        piece, operations, state = part.piece, self._operations, found.state
        new = OnNodes(piece.reactions.by_population(piece.reactions.incidence), piece.reactions.fields, piece.sites)
        ends = np.array([(each.start, each.end) for each in operations]) @ [[1 - SAME, SAME], [SAME, 1 - SAME]]
        clocks = new.clocks(ends.ravel())

        def visit(count: int, state: Array) -> None:
            totals[period, count] += state @ piece.mass
            if (frame := shown.get((period, count))) is not None:
                frame[: len(state), piece.nodes] = state
            for number, side in ((count - 1, 1), (count, 0)) if self._system.incidence else ():
                if 0 <= number < len(operations) and operations[number].kind == "react":
                    rate = (
                        new(piece.fields(state, ends[number, side]), clocks[2 * number + side]) * piece.can_be_infected
                    )
                    incidence[:, period, number, side] += rate @ piece.mass
                    if frame is not None:
                        frame[len(state) :, piece.nodes] = rate

        for period in range(self.periods):  # noqa: B007
            # A state that was not found may not bear following.
            if part.problem.period_map and not found.failures:
                state = part.problem.period_map.follow(state, visit)
            else:
                for count in range(len(operations) + 1):
                    visit(count, state)

    def _sampling(self, spans: Array) -> Sampling:
        """`spans` are the operations' weights in a mean."""
        seasons, dt = self._seasons, self._period / self._count
        # By its time, the counts of operations before and after each break.
        sides: dict[float, tuple[int, int]] = {}
        # The rates may jump where one period meets the next.
        jumps = np.array([*seasons.calendar.jumps, self._period] if seasons and seasons.calendar.jumps else [])
        for count, (kind, _, end, _) in enumerate(self._operations):
            if kind == "pulse":
                sides[end] = sides.get(end, (count,))[0], count + 1
            elif kind == "react" and (np.abs(jumps - end) <= SAME * dt).any():
                sides[end] = count + 1, count + 1
        periods = np.arange(self.periods)[:, None]
        firsts, counts = periods * (len(spans) + 1), np.array(list(sides.values()), int).reshape(-1, 2)
        return Sampling(
            np.tile((np.append(spans, 0) + np.append(0, spans)) / 2, self.periods),
            (firsts + self._bounds[:-1]).ravel(),
            (periods * self._count + np.array(list(sides)) / dt).ravel(),
            np.array([(firsts + side).ravel() for side in counts.T]),
        )
