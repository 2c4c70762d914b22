"""The steady or periodic state with the disease."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.cohort.discretisation.equations import Linearisation, births, flows
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.search import SettledTotals, balanced, risen, settle
from fem_epi.engines.cohort.states.strains import strains_among
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.cohort.sweeps.generation import Generation
from fem_epi.engines.interface import Equilibrium
from fem_epi.engines.invadable import Invadable
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Numerics
from fem_epi.solvers.strains import Strain, Succession, growing

# The share that a heavily infected start has infected, and the factor by which that must shrink to have vanished.
HEAVY, VANISHED = 0.9, 1e-7
# A small introduction, from which the disease rises where r0 is above 1, as a share of that start.
INTRODUCTION = 1e-4
# The state without a season is only a start for the one with.
ROUGH = 1e-3
# The cycles that are marched through to come near the orbit that attracts.
MARCHED_CYCLES = 20
# Strains that compete are followed for so many generations, and then averaged over as many.
GENERATIONS = 150


class Endemic:
    def __init__(self, disease_free: DiseaseFreeCohorts, numerics: Numerics, iterates: Iterates) -> None:
        self.disease_free, self.cohorts, self._numerics, self._iterates = (
            disease_free,
            disease_free.cohorts,
            numerics,
            iterates,
        )
        model = self.cohorts.model
        self.generation = Generation(self.cohorts, flows(model), births(model), disease_free.replacement)
        self.totals = self.generation.totals
        are_infected = {name: np.array(set(each.of) <= set(model.infected)) for name, each in model.integrals.items()}
        self._infected = self.totals.packed(are_infected)
        self._strains = strains_among(self.totals, Linearisation(model, model.infected))
        self.stepper = (
            CohortStepper(self.cohorts, disease_free.replacement, repeats=True) if self.cohorts.grid.dt else None
        )

    def solve(
        self,
        r0: float,
        guess: Array | None,
        carried: Mapping[str, Array] | None,
        leading: Sequence[str] = (),
        admits_strains: bool = False,
    ) -> Equilibrium:
        """`guess` holds totals, and `carried` contents. With r0 ≤ 1, finding nothing means that there is no disease.

        `leading` names the sums of the strain that has that r0. If it `admits_strains`, any that can invade is let in.
        """
        stage, best, reason = self._iterates.stage("state"), None, ""
        for make_start in self._starts(r0, stage.recall("totals", guess), carried, leading):  # type: ignore[arg-type]
            try:
                if (start := make_start()) is None:
                    continue
                found = self._settled(self.generation, start, self._numerics.tolerance, stage)
            except ArithmeticError as error:
                reason = f" ({error})"
                continue
            if self._has_vanished(found.totals):
                continue
            if found.converged:
                found, invadable = self._after_invasions(found, admits_strains, stage)
                if invadable and admits_strains and r0 <= 1:
                    continue
                kind = Invadable if invadable else Equilibrium
                return kind(found.totals, True, sweeps=self.generation.passes, residual=found.error)
            best = min(best or found, found, key=lambda each: each.error)
            if self._numerics.max_sweeps:
                break
        state = Equilibrium(self.totals.gathered(self.disease_free.contents), False, sweeps=self.generation.passes)
        if r0 > 1 and best:
            state.state, state.endemic, state.residual = best.totals, True, best.error
            state.failures.append(
                f"the state did not converge in {state.sweeps} passes: its error is about {best.error:.2g}; "
                "raise max_sweeps or the tolerance, or start from a nearby result"
            )
        elif r0 > 1:
            state.failures.append(
                f"r0 is above 1, yet no endemic state was found{reason}; the disease may wipe out its hosts, "
                'so try task = "evolve"'
            )
        return state

    def marched(self, state: Array, cycles: int) -> tuple[Array, Array]:
        """The state after so many cycles, and the totals during the last."""
        assert self.stepper is not None
        totals = np.zeros(self.totals.shape)
        for cycle in range(cycles):
            self._iterates.stage("marching").note(cycle, 1.0)
            for step in range(len(totals)):
                state = self.stepper.advanced(state, step)
                for name, ranks in self.totals.ranks.items():
                    totals[step, ranks] = self.stepper.totals[name][0]
        return state, totals

    def _starts(
        self, r0: float, guess: Array | None, carried: Mapping[str, Array] | None, leading: Sequence[str]
    ) -> Iterator[Callable[[], Array | None]]:
        if guess is not None and not self._has_vanished(guess):
            yield lambda: guess
        if carried is not None:
            yield partial(self._from_contents, carried)
        if not self._infected.any() and r0 <= 1:
            return
        for first in self._firsts(r0, leading):
            rough = cache(partial(self._without_season, first, r0))
            starts: list[Callable[[], Array | None]] = [rough]
            if self.stepper is not None:
                # A longer orbit branches off one of a single period, which Newton's method would find again.
                starts.insert(int(self._numerics.cycles == 1), partial(self._marched_from, rough))
            yield from starts

    def _firsts(self, r0: float, leading: Sequence[str]) -> Iterator[Callable[[], Array]]:
        """A strain alone comes first, since strains that exclude each other have no state together to solve for."""
        ahead = [each for each in self._strains if any(each.own[self.totals.ranks[name]].any() for name in leading)]
        groups = [ahead] if r0 > 1 else [[each] for each in self._strains]
        alone = [self._heavy_with(each) for each in groups if 0 < len(each) < len(self._strains)]
        for heavy in [*alone, self._heavy]:
            if r0 > 1:
                # From above, every place that can keep the disease has it. But so heavy a start may kill the hosts.
                yield from (partial(self._fallen, heavy), partial(self._risen, heavy, r0))
            else:
                yield from (each.copy for each in self._sustained(heavy))

    def _from_contents(self, contents: Mapping[str, Array]) -> Array:
        if self.stepper is None:
            return self.totals.gathered(contents)
        return self.marched(np.array([contents[name][0] for name in self.cohorts.model.compartments]), 1)[1]

    def _marched_from(self, rough: Callable[[], Array | None]) -> Array | None:
        return None if (totals := rough()) is None else self.marched(self.generation.opening(totals), MARCHED_CYCLES)[1]

    def _fallen(self, heavy: Array) -> Array:
        return self._mean(self._mean(heavy))

    def _risen(self, heavy: Array, r0: float) -> Array:
        introduction = np.where(self._infected, INTRODUCTION * heavy, self.totals.gathered(self.disease_free.contents))
        totals = risen(self._mean, introduction, self._infected, r0)
        return np.where(self._infected, np.maximum(totals, self.totals.even(totals)), totals)

    def _without_season(self, first: Callable[[], Array], r0: float) -> Array | None:
        """Totals that are the same at all phases."""
        start = first()
        if self.stepper is not None:
            found = self._settled(self._mean, start, ROUGH, self._iterates.stage("start"))
            # The season may carry the disease past a fold that the mean rates do not reach.
            start = found.totals if found.converged or r0 > 1 else start
        return None if self._has_vanished(start) else start

    def _after_invasions(
        self, found: SettledTotals, admits_strains: bool, stage: Iterates
    ) -> tuple[SettledTotals, bool]:
        """As `Succession.outcome`."""
        tried, tolerance = [found], self._numerics.tolerance

        def solve(start: Array) -> Iterator[Array]:
            for is_followed, may_lose in (False, True), (True, True), (False, False):
                with suppress(ArithmeticError):
                    first = self._followed(start) if is_followed else start
                    tried.append(each := self._settled(self.generation, first, tolerance, stage, may_lose))
                    if each.converged and not self._has_vanished(each.totals):
                        yield each.totals

        def highest(totals: Array) -> Array:
            return np.broadcast_to(totals.max(axis=0), totals.shape)

        invaders = partial(growing, self.generation, tolerance)
        succession = Succession(self._units, self._strains, solve, invaders, highest)
        totals, invadable = succession.outcome(found.totals, admits_strains)
        return next(each for each in tried if each.totals is totals), invadable

    def _mean(self, totals: Array) -> Array:
        return np.repeat(self.generation(totals).mean(axis=0, keepdims=True), len(totals), axis=0)

    def _sustained(self, heavy: Array) -> list[Array]:
        """Sizes at which the disease may sustain itself although r0 is at most 1, the greatest first."""
        folds: list[Array] = []
        with suppress(ArithmeticError):
            if not isinstance(found := balanced(self._mean, heavy, self._infected, 1 / VANISHED, folds), float):
                folds.append(found)
        return folds

    @cached_property
    def _units(self) -> Array:
        return self.totals.even(self._heavy) * self._infected * (self._heavy > 0)

    def _heavy_with(self, strains: Sequence[Strain]) -> Array:
        """Without the other strains."""
        kept = np.any([each.reaches for each in strains], axis=0)
        left_out = np.any([each.own & ~kept for each in self._strains], axis=0)
        return np.where(left_out[:, None], 0.0, self._heavy)

    @cached_property
    def _heavy(self) -> Array:
        model, contents = self.cohorts.model, self.disease_free.contents
        each = HEAVY * np.sum(list(contents.values()), axis=0) / len(model.infected)
        return self.totals.gathered(
            {name: (1 - HEAVY) * part for name, part in contents.items()} | dict.fromkeys(model.infected, each)
        )

    def _has_vanished(self, totals: Array) -> bool:
        return bool(
            self._infected.any()
            and np.sum(totals * self._infected) < VANISHED**2 * np.sum(self._heavy * self._infected)
        )

    def _followed(self, totals: Array) -> Array:
        """Where many generations lead, in the mean over the later ones. Half steps keep them from overshooting."""
        later = np.zeros_like(totals)
        for count in range(2 * GENERATIONS):
            self._iterates.stage("marching").note(count, 1.0)
            totals = (totals + self.generation(totals)) / 2
            later += totals * (count >= GENERATIONS)
        return later / GENERATIONS

    def _settled(
        self, renew: Callable[[Array], Array], start: Array, tolerance: float, stage: Iterates, may_lose: bool = True
    ) -> SettledTotals:
        """Unless it `may_lose` a strain, it seeks a state with all those of the start, even one that repels."""
        present = [each for each in self._strains if start[:, each.own].any()]
        together = np.any([each.own for each in present], axis=0) if len(present) > 1 and may_lose else None

        def even(totals: Array) -> Array:
            """Strains share theirs, so that one that dies out is solved for as a place where it fades is."""
            parts = self.totals.even(totals)
            if together is not None:
                units = self._units[:, together]
                mean = ratio(totals[:, together], units).sum(axis=(1, 2)) / np.maximum((units > 0).sum(axis=(1, 2)), 1)
                parts[:, together] = units * mean[:, None, None]
            return parts

        return settle(renew, start, even, tolerance, stage, self._numerics.max_sweeps, self._has_vanished)
