"""A steady or periodic state of the cohorts through its phases, from the totals of its sums."""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.extremes import Sampling
from fem_epi.core.populations import HOSTS
from fem_epi.data.expressions.formula import substitute, symbol, total
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import REPLACEMENT, WIDTH, births
from fem_epi.engines.cohort.discretisation.grid import DIGITS, AgeGrid
from fem_epi.engines.cohort.discretisation.pulses import apply_pulse
from fem_epi.engines.cohort.states.endemic import Endemic
from fem_epi.engines.cohort.stepping.counting import CohortCounting
from fem_epi.engines.cohort.stepping.counts import CohortCounts, Slots
from fem_epi.engines.cohort.stepping.flows import flows_out_of, infections, without_tallies
from fem_epi.engines.cohort.stepping.snapshot import BlockSnapshot, CohortSnapshot, makeup_of
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.program import Program
from fem_epi.engines.snapshots import Counting, ModeShape, Orbit, OrbitTotals, SteadyCounting, Visit
from fem_epi.models.compartments.system import Flow

FIGURES = ("prevalence", "prevalence_min", "prevalence_max", "population", "shares")
# Means over steps are only of order 2, so a parabola serves for their crests.
POINTS = 3
# The bytes of a sweep's contents from which it pays to free them at once.
LARGE = 100e6


class CohortOrbit(Orbit):
    """Figures come from the means over the steps, which are right however short a stay. Snapshots are at instants.

    If one well-mixed place stood for the mesh, `factors` turn its hosts into those of each node.
    """

    frames = "even"

    def __init__(self, endemic: Endemic, totals: Array, mass: Array, factors: Array | None) -> None:
        self._endemic, self._community, self._totals, self._factors = endemic, endemic.community, totals, factors
        self._model, self.mass = without_tallies(endemic.community.model), mass
        self._solved_mass = mass if factors is None else np.array([mass @ factors])
        self.makeup = makeup_of(self._model, *FIGURES, "incidence", "mean_age_at_infection")
        self.times = (self._community.dt or 0.0) * np.arange(self._community.phases)
        # The totals of all the sums, which a sweep fills in.
        self._sums: dict[str, Array] = {}

    def follow(self, steps: Sequence[int], visit: Visit) -> OrbitTotals:
        """A large sweep is let go of on the way, so this can be done only once."""
        opening = dict[str, Array]() if steps and self._community.dt else None
        samples, incidence, times_age = self._means(opening)
        rows = []
        for phase, snapshot in enumerate(self._snapshots(opening) if steps else ()):
            rows.append({name: each @ self._solved_mass for name, each in snapshot.summed().items()})
            if phase in steps:
                visit(phase, snapshot.shown(self._factors))
        series = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        return OrbitTotals(samples, self._sampling(), series, incidence, times_age)

    def counting(self, sites: Sites) -> tuple[Counting, int, float]:
        community, phases, opening = self._community, len(self.times), dict[str, Array]()
        counts = CohortCounts(self._model, sites, phases * (community.dt or 1.0), self._factors)
        if not community.dt:
            return SteadyCounting(partial(self._steady_counts, counts), counts.report_to), 1, 1.0
        self._contents(opening)
        stepper = CohortStepper(community, self._endemic.generation.replacement, True, ways=infections(self._model))
        stepper.load(opening)
        return CohortCounting(stepper, counts, self._sums_in), phases, community.dt

    def _sums_in(self, step: int) -> dict[str, Array]:
        return {name: each[[step]] for name, each in self._sums.items()}

    def _steady_counts(self, counts: CohortCounts) -> tuple[Array, Array]:
        """The rates of the counts, and the contents, by band of age."""
        model, contents, by_band = self._model, self._contents(), dict[str, Array]()
        cases = sum(each[0, 0] for home, each in self._on_entry(contents) if home == HOSTS)
        for cohorts, replacement in zip(self._community.blocks, self._endemic.generation.replacement, strict=True):
            names, grid, slots = cohorts.block.compartments, cohorts.grid, Slots(cohorts.grid.cells, 0)
            by_band |= {name: counts.in_bands(name, contents[name][0], slots) for name in names}
            cases += self._infections(cohorts, contents).get(HOSTS, np.zeros((1, 1, 1)))[0].sum(axis=0)
            flows = {flow: [flow] for flow in model.transitions if flow.source in names and flow in counts.ways}
            for flow, each in self._taking(cohorts, contents, flows).items():
                counts.add(flow, each[0], slots, 0.0)
            for flow in cohorts.block.clock.exits if cohorts.block.clock else ():
                share = cohorts.at_birth(Program([model.formula(flow.rate)]), {})[0, 0, 0]
                counts.add(flow, share * (grid.exit_weights[0] @ contents[flow.source][0]), 0.0, 0.0)
            if counts.at_birth.intersection(names):
                born = births(replace(self._community.model, instants=[]))
                values = cohorts.scattered(self._sums)[1] | {REPLACEMENT: replacement}
                entering = cohorts.at_birth(Program([born[name] for name in names]), values) * cohorts.openness(names)
                counts.add_at_birth(dict(zip(names, entering[:, 0, 0], strict=True)), 0.0)
            for cut, pulses in zip(grid.cuts, cohorts.age_pulses, strict=False):
                passing = np.array([_just_before(cut, grid, contents[name][0]) for name in names])
                for pulse in pulses:
                    before = apply_pulse(passing, names, pulse, share := cohorts.share_by_age(pulse)[0])
                    counts.add(pulse, share * before, cut, 0.0)
        return counts.with_cases(counts.step, np.asarray(cases)), np.array(
            [by_band[name] for name in self.makeup.species]
        )

    def _means(self, opening: dict[str, Array] | None) -> tuple[dict[str, Array], dict[str, float], dict[str, float]]:
        """Each compartment in each step; and by population the incidence, and its first moment in age.

        It fills `opening` too.
        """
        contents, populations = self._contents(opening), self._model.populations
        incidence, moments = dict.fromkeys(populations, 0.0), {name: 0.0 for name in populations if self._has_age(name)}
        for cohorts in self._community.blocks:
            for home, each in self._infections(cohorts, contents).items():
                by_age = each @ self._solved_mass / len(self.times)
                incidence[home] += float(by_age.sum())
                if home in moments and cohorts.block.population.name == home:
                    moments[home] += float((by_age * cohorts.cells.middle).sum())
        for home, each in self._on_entry(contents):
            incidence[home] += float((each @ self._solved_mass).sum() / len(self.times))
        return self._by_phase(contents), incidence, moments

    def _contents(self, opening: dict[str, Array] | None = None) -> dict[str, Array]:
        return self._endemic.generation.contents(self._totals, opening=opening, sums=self._sums)

    def _has_age(self, population: str) -> bool:
        return bool(self._model.populations[population].max_age)

    def _by_phase(self, contents: Mapping[str, Array]) -> dict[str, Array]:
        shown = (name for name in self.makeup.species if name in contents)
        return {name: (contents[name] @ self._solved_mass).sum(axis=1) for name in shown}

    def _infections(self, cohorts: Cohorts, contents: Mapping[str, Array]) -> dict[str, Array]:
        """Those of a block's flows in each cell, by the population that they lead into."""
        model = self._model
        return self._taking(cohorts, contents, flows_out_of(model, cohorts.block.compartments, infections(model)))

    def _taking(
        self, cohorts: Cohorts, contents: Mapping[str, Array], flows: Mapping[Any, list[Flow]]
    ) -> dict[Any, Array]:
        """The rate at which each of those groups of a block's flows is taken, in each cell."""
        names = cohorts.block.compartments
        formulas = [
            total(self._community.model.formula(flow.rate) * symbol(("content", flow.source)) for flow in each)
            for each in flows.values()
        ]
        densities = {symbol(name): symbol(("content", name)) / symbol(WIDTH) for name in names}
        values = {("content", name): contents[name] for name in names} | cohorts.scattered(self._sums)[0]
        return dict(zip(flows, cohorts.on_cells(substitute(formulas, densities), values) if flows else (), strict=True))

    def _on_entry(self, contents: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
        """The new infections among the newborn and at the ends of fixed stays, as (phases, 1, nodes) by population."""
        model, community = self._community.model, self._community
        born = births(replace(model, arrivals={}))
        for cohorts, replacement in zip(community.blocks, self._endemic.generation.replacement, strict=True):
            values = cohorts.scattered(self._sums)[1] | {REPLACEMENT: replacement}
            names = [name for name in cohorts.block.compartments if name in model.infected and born[name].value != 0]
            if names:
                newborn = cohorts.at_birth(Program([born[name] for name in names]), values) * cohorts.openness(names)
                yield cohorts.block.population.name, newborn.sum(axis=0)
            for flow in filter(model.infects, cohorts.block.clock.exits if cohorts.block.clock else ()):
                share = cohorts.at_birth(Program([model.formula(flow.rate)]), {})[0]
                yield (
                    model.home(flow.target or "").name,
                    share * community.gathered(model.survivors[flow.source], contents),
                )

    def _sampling(self) -> Sampling:
        community, model = self._community, self._model
        dt, period = community.dt or 1.0, model.period or 0.0
        moments = [
            *community.blocks[0].jumps.phases.jumps,
            *(each.at for each in model.instants if each.moment == "phase"),
        ]
        breaks = [round((each + k * period) / dt, DIGITS) - 0.5 for each in moments for k in range(community.periods)]
        return Sampling.even(len(self.times), POINTS, breaks)

    def _snapshots(self, opening: dict[str, Array] | None) -> Iterator[CohortSnapshot]:
        """At the instant that opens each phase."""
        if opening is None:
            yield self._steady_snapshot()
            return
        stepper, phases = CohortStepper(self._community, self._endemic.generation.replacement, True), len(self.times)
        if sum(each.nbytes for each in opening.values()) * phases > LARGE:
            # The result's state by age needs as much room again. A sweep refers to itself, so it must be collected.
            del self._endemic.generation
            gc.collect()
        stepper.load(opening)
        for step in range(phases):
            yield stepper.snapshot(step)
            stepper.advance(step, self._sums_in(step))

    def _steady_snapshot(self) -> CohortSnapshot:
        contents = self._contents()
        parts = [
            BlockSnapshot(
                cohorts,
                cohorts.grid.edges,
                {name: contents[name][0] for name in cohorts.block.compartments},
                {home: each[0] for home, each in self._infections(cohorts, contents).items()},
            )
            for cohorts in self._community.blocks
        ]
        return CohortSnapshot(self._model, parts, [(home, each[0, 0]) for home, each in self._on_entry(contents)])


def _just_before(age: float, grid: AgeGrid, contents: Array) -> Array:
    """The density at an edge of a steady grid, by exponential extrapolation from the two cells below it."""
    edges, last = grid.edges, int(np.abs(grid.edges - age).argmin()) - 1
    density = contents[last] / (edges[last + 1] - edges[last])
    if not last or np.isclose(edges[last], grid.cuts).any():
        return np.asarray(density)
    earlier = contents[last - 1] / (edges[last] - edges[last - 1])
    growth = np.where(earlier > 0, ratio(density, earlier), 1.0)
    return np.asarray(density * growth ** ((edges[last + 1] - edges[last]) / (edges[last + 1] - edges[last - 1])))


class DiseaseFreeCohortOrbit(CohortOrbit):
    """`mode` gives the contents of the leading mode's infected, if there is one."""

    def __init__(
        self, endemic: Endemic, mass: Array, factors: Array | None, mode: Callable[[], Mapping[str, Array]] | None
    ) -> None:
        super().__init__(endemic, endemic.totals.gathered(endemic.disease_free.contents), mass, factors)
        self.makeup, self._mode = makeup_of(self._model, "population"), mode

    def mode_shapes(self, steps: Sequence[int]) -> list[ModeShape]:
        if self._mode is None:
            return []
        mode = self._mode()
        means = np.stack([mode[name].sum(axis=1) for name in self.makeup.infected], axis=1)
        means = means.sum(axis=1, keepdims=True) if len(self._community.blocks) == 1 else means
        at_instants = (means + np.roll(means, 1, axis=0)) * (1 if self._factors is None else self._factors)
        return [ModeShape(range(len(means)), at_instants)]

    def _means(self, opening: dict[str, Array] | None) -> tuple[dict[str, Array], dict[str, float], dict[str, float]]:
        if opening is not None:
            self._contents(opening)
        absent = dict.fromkeys(self.makeup.species, np.zeros(len(self.times)))
        return absent | self._by_phase(self._endemic.disease_free.contents), {}, {}
