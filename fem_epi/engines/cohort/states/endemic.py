"""The steady or periodic state with the disease as a problem."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.equations import Linearisation, births, flows
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts, SumsProblem
from fem_epi.engines.cohort.states.marching import cycles
from fem_epi.engines.cohort.states.strains import strains_among
from fem_epi.engines.cohort.sweeps.generation import Generation
from fem_epi.solvers.states.coarse_space import Mixing
from fem_epi.solvers.states.generations import HEAVY, WithoutSeason

# The cycles that are marched through to come near the orbit that attracts.
MARCHED_CYCLES = 20
SAMPLED_AGES = 8


class Endemic(SumsProblem):
    """A state is to repeat after so many `periods`, if it follows a season."""

    def __init__(self, disease_free: DiseaseFreeCohorts, periods: int = 1) -> None:
        self.disease_free, self.community, model = disease_free, disease_free.community, disease_free.community.model
        super().__init__(Generation(self.community, flows(model), births(model), disease_free.replacement))
        for name, ranks in self.totals.ranks.items():
            self.infected[ranks] = set(model.integrals[name].of) <= set(model.infected)
        self.strains = strains_among(model, self.totals, Linearisation(model, model.infected))
        self.periods = periods if self.community.periods else 1
        # Where nobody ages, hosts may be used up for good.
        self.can_burn_out = not model.max_age

    @property
    def averaged(self) -> WithoutSeason | None:
        return WithoutSeason(self) if self.community.dt else None

    @cached_property
    def units(self) -> Array:  # type: ignore[override]
        return self.even(self._heavy) * self.infected[:, None] * (self._heavy > 0)

    @cached_property
    def mixing(self) -> Mixing | None:
        community, model = self.community, self.community.model
        if not community.dt or any(model.integrals[name].reaches for name in self.generation.sums):
            return None
        span = community.dt * community.phases
        return Mixing(span, self._mean_movement(model.whole.infected), self._mean_movement(model.compartments[:1]))

    def seeded(self, share: float, rows: Array) -> Array:
        """The strains that have none of those rows are left out."""
        left_out = np.any([np.zeros_like(rows), *(each.own & ~rows for each in self.strains)], axis=0)
        return np.where(left_out[:, None], 0.0, self._heavy if share == HEAVY else self._with_infected(share))

    def period_later(self, state: Array) -> Array:
        return np.roll(state, -(len(state) // self.community.periods), axis=0)

    def marches(self, patient: bool) -> Sequence[int]:
        return [MARCHED_CYCLES] if self.community.dt else []

    def march(self, state: Array) -> Iterator[Array]:
        yield from cycles(self.community, self.generation.replacement, self.totals, self.generation.opening(state))

    def totals_of(self, contents: Mapping[str, Array]) -> Array:
        """Of the cycle that opens with those contents, which are (slots, nodes)."""
        if not self.community.dt:
            return self.totals.gathered({name: each[None] for name, each in contents.items()})
        return next(cycles(self.community, self.generation.replacement, self.totals, contents))

    def _mean_movement(self, names: Sequence[str]) -> sparse.csr_array:
        """The generator of the shares of those compartments, in the mean over a few of their ages."""
        if self.community.space is None:
            return sparse.csr_array((1, 1))
        parts = []
        for cohorts in self.community.blocks:
            movements, own = cohorts.movement_kinds, [name for name in names if name in cohorts.block.names]
            if len(kinds := np.array([movements.kinds[name] for name in own])):
                kinds, counts = np.unique(kinds[:, :: math.ceil(kinds.shape[1] / SAMPLED_AGES)], return_counts=True)
                shares = zip(kinds, counts / counts.sum() * (len(own) / len(names)), strict=True)
                parts += [movements.transport(kind).smoothed.of_shares.generator() * share for kind, share in shares]
        return sparse.csr_array(sum(parts))

    @cached_property
    def _heavy(self) -> Array:
        return self._with_infected(HEAVY)

    def _with_infected(self, share: float) -> Array:
        """In each population. One that has no hosts takes as many infected as the first, and a tally a unit rate."""
        community, model, contents = self.community, self.community.model, self.disease_free.contents
        seeded = {name: (1 - share) * part for name, part in contents.items()}
        for name in model.infected:
            cohorts, population = community.of[name], model.home(name)
            hosts = [contents[each] for each in population.compartments if each in contents]
            if not (population.max_age and any(each.any() for each in hosts)):
                home = model.hosts if population.starts_empty or name in model.tallies else population
                size = sum(contents[each].sum(axis=1, keepdims=True) for each in home.compartments if each in contents)
                width = np.broadcast_to(cohorts.cells.width, cohorts.shape[:2])[..., None]
                hosts = [size * width / width.sum(axis=1).mean() * cohorts.place.open_to(model, name)]
            count = max(1, len(set(population.compartments) & set(model.infected)))
            seeded[name] = share * np.sum(hosts, axis=0) / count
        return self.totals.gathered(seeded)
