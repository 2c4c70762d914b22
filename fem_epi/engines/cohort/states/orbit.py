"""A steady or periodic state of the cohorts through its phases, from the totals of its sums."""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.extremes import Sampling
from fem_epi.core.populations import HOSTS
from fem_epi.data.expressions.formula import substitute, symbol
from fem_epi.engines.cohort.discretisation.equations import WIDTH, new_infections
from fem_epi.engines.cohort.discretisation.grid import DIGITS
from fem_epi.engines.cohort.states.endemic import Endemic
from fem_epi.engines.cohort.stepping.snapshot import AgeSnapshot, makeup_of
from fem_epi.engines.snapshots import ModeShape, Orbit, OrbitTotals, Visit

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
        self._endemic, self._cohorts, self._totals, self._factors = endemic, endemic.cohorts, totals, factors
        grid, self.mass = self._cohorts.grid, mass
        self._solved_mass = mass if factors is None else np.array([mass @ factors])
        self.makeup = makeup_of(self._cohorts.model, *FIGURES, "incidence", "mean_age_at_infection")
        self.times = (grid.dt or 0.0) * np.arange(grid.phases)

    def follow(self, steps: Sequence[int], visit: Visit) -> OrbitTotals:
        """A large sweep is let go of on the way, so this can be done only once."""
        is_stepped = bool(steps and self._endemic.stepper)
        opening = np.zeros((len(self.makeup.species), *self._cohorts.shape[1:])) if is_stepped else None
        samples, incidence, times_age = self._means(opening)
        rows = []
        for phase, snapshot in enumerate(self._age_snapshots(opening) if steps else ()):
            rows.append({name: each @ self._solved_mass for name, each in snapshot.summed().items()})
            if phase in steps:
                visit(phase, snapshot.shown(self._cohorts.grid.plain_edges, self._factors))
        series = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        return OrbitTotals(samples, self._sampling(), series, incidence, times_age)

    def _means(self, opening: Array | None) -> tuple[dict[str, Array], dict[str, float], dict[str, float]]:
        """Each compartment in each step, the incidence, and its first moment in age. It fills `opening` too."""
        contents, phases = (
            self._endemic.generation.contents(self._totals, opening=(opened := None if opening is None else {})),
            len(self.times),
        )
        if opening is not None and opened is not None:
            opening[:] = list(opened.values())
        by_age, at_birth = (each @ self._solved_mass / phases for each in self._incidence(contents))
        times_age = (by_age * self._cohorts.cells.middle).sum()
        return self._by_phase(contents), {HOSTS: float(by_age.sum() + at_birth.sum())}, {HOSTS: float(times_age)}

    def _by_phase(self, contents: Mapping[str, Array]) -> dict[str, Array]:
        return {name: (each @ self._solved_mass).sum(axis=1) for name, each in contents.items()}

    def _incidence(self, contents: Mapping[str, Array]) -> tuple[Array, Array]:
        """In each cell, and among the newborn."""
        model, endemic, totals = self._cohorts.model, self._endemic, self._totals
        densities = {symbol(name): symbol(name) / symbol(WIDTH) for name in model.compartments}
        formulas = substitute([symbol(WIDTH) * new_infections(model)], densities)
        born = endemic.generation.newborn(sums := endemic.totals.unpacked(totals))
        infected = np.sum([born[name] for name in model.infected], axis=0)
        return self._cohorts.on_cells(formulas, {**contents, **self._cohorts.scattered(sums)[0]})[0], infected

    def _sampling(self) -> Sampling:
        cohorts = self._cohorts
        dt, period = cohorts.grid.dt or 1.0, cohorts.model.period or 0.0
        moments = [*cohorts.jumps.phases.jumps, *(each.at for each in cohorts.pulses if each.moment == "phase")]
        breaks = [round((each + k * period) / dt, DIGITS) - 0.5 for each in moments for k in range(cohorts.periods)]
        return Sampling.even(len(self.times), POINTS, breaks)

    def _age_snapshots(self, opening: Array | None) -> Iterator[AgeSnapshot]:
        """At the instant that opens each phase."""
        model, endemic, totals, stepper = self._cohorts.model, self._endemic, self._totals, self._endemic.stepper
        if stepper is None or opening is None:
            contents = endemic.generation.contents(totals)
            by_age, at_birth = self._incidence(contents)
            by_age[0, 0] += at_birth[0, 0]
            yield AgeSnapshot(
                model, self._cohorts.grid.edges, np.array([each[0] for each in contents.values()]), by_age[0]
            )
            return
        if opening.nbytes * len(totals) > LARGE:
            # The result's state by age needs as much room again. A sweep refers to itself, so it must be collected.
            del endemic.generation
            gc.collect()
        stepper.load(opening)
        for step in range(len(totals)):
            yield stepper.age_snapshot(stepper.state, step)
            stepper.advance(step, {name: totals[[step], ranks] for name, ranks in endemic.totals.ranks.items()})


class DiseaseFreeCohortOrbit(CohortOrbit):
    """`mode` gives the contents of the leading mode's infected, if there is one."""

    def __init__(
        self, endemic: Endemic, mass: Array, factors: Array | None, mode: Callable[[], Mapping[str, Array]] | None
    ) -> None:
        super().__init__(endemic, endemic.totals.gathered(endemic.disease_free.contents), mass, factors)
        self.makeup, self._mode = makeup_of(self._cohorts.model, "population"), mode

    def mode_shapes(self, steps: Sequence[int]) -> list[ModeShape]:
        if self._mode is None:
            return []
        means = np.sum([each.sum(axis=1) for each in self._mode().values()], axis=0)
        at_instants = (means + np.roll(means, 1, axis=0)) * (1 if self._factors is None else self._factors)
        return [ModeShape(range(len(means)), at_instants[:, None])]

    def _means(self, opening: Array | None) -> tuple[dict[str, Array], dict[str, float], dict[str, float]]:
        if opening is not None:
            opening[:] = list(self._endemic.generation.opening(self._totals).values())
        absent = dict.fromkeys(self.makeup.species, np.zeros(len(self.times)))
        return absent | self._by_phase(self._endemic.disease_free.contents), {}, {}
