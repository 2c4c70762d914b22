"""The disease-free state: what the hosts settle to from their density, with vaccination and culls in force."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.formula import symbol
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import (
    REPLACEMENT,
    FlowEquations,
    Linearisation,
    disease_free_births,
    disease_free_flows,
    no_disease,
)
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.sweeps.generation import Generation
from fem_epi.engines.cohort.sweeps.passes import Values
from fem_epi.engines.cohort.sweeps.split_sweep import SplitSweep
from fem_epi.models.compartments.system import Population
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.states.generations import GenerationProblem, balanced
from fem_epi.solvers.states.problem import Attempt, Start
from fem_epi.solvers.states.search import Search

# Hosts that still decline or grow when they are this factor from their density die out, or grow without bound.
REACH = 1e10
SEASONS = 48
MORTALITY = "_mortality"


class NoDiseaseFreeState(InputError):
    """The hosts die out, or grow without bound. `cause` goes on from the word "births"."""

    def __init__(self, population: Population, cause: str, cure: str = "") -> None:
        super().__init__("; ".join(filter(None, (cause, cure))), f"{population.key}.births")
        self.cause = cause


class Turnover:
    """The default births of a population without age, whose first compartment those `cohorts` hold.

    They make up for its mortality, in the mean over the period.
    """

    def __init__(self, cohorts: Cohorts) -> None:
        model, self._name = cohorts.model, cohorts.block.population.compartments[0]
        rate, edges = model.mortalities[self._name], np.linspace(0, model.period or 0.0, SEASONS + 1)
        seasons = [When(edges[k : k + 2], cohorts.jumps.phases) for k in range(SEASONS if model.period else 0)]
        seasons = seasons if seasons and rate.depends_on("t") else [When(0)]
        means = (cohorts.means(model.formula(rate), each, cohorts.phases) for each in seasons)
        self._mortality = sum(means) / len(seasons)
        width = np.broadcast_to(cohorts.cells.width, cohorts.shape[:2])[..., None]
        self._shape = width / width.sum(axis=1).mean()

    def births(self, density: Array) -> Array:
        return np.asarray(density * (self._mortality * self._shape).sum(axis=1).mean(axis=0))

    def hosts(self, density: Array) -> Array:
        """The contents that those births keep up."""
        return np.asarray(density * self._shape)

    def births_by_mortality(self, density: Array) -> Array:
        """The derivative of the births by the mortality in each cell, times the number of phases."""
        return self.hosts(density)


class Lifetable(Turnover):
    """With age: hosts of the first compartment that stay where they are born, under that mean mortality.

    A pyramid says itself how many are born for each host, so its `births` are the density.
    """

    def __init__(self, cohorts: Cohorts) -> None:
        super().__init__(cohorts)
        place, pyramid = cohorts.place, cohorts.block.population.pyramid
        nodes = (
            len(place) if (pyramid.people if pyramid else cohorts.model.mortalities[self._name]).depends_on("x") else 1
        )
        self._cohorts = cohorts.on(Place(None, place.sites, np.ones(nodes), np.ones(nodes)), with_pulses=False)
        self._equations = FlowEquations([self._name], {self._name: symbol(MORTALITY)}, {})
        self._values: Values = {MORTALITY: self._mortality}
        self._newborn = np.ones((1, cohorts.grid.phases, 1, nodes)) * (
            pyramid.newborn(place.sites)[:, 0] if pyramid else 1
        )
        self.survivors = SplitSweep(self._cohorts, self._equations).run(self._values, self._newborn)[self._name]
        self.expectancy = np.ones(1) if pyramid else self.survivors.sum(axis=1).mean(axis=0)

    def births(self, density: Array) -> Array:
        return np.asarray(density / self.expectancy)

    def hosts(self, density: Array) -> Array:
        return np.asarray(self.births(density) * self.survivors)

    def births_by_mortality(self, density: Array) -> Array:
        values = {("adjoint_source", self._name): 1.0, **self._values}
        remaining = SplitSweep(self._cohorts, self._equations.adjoint()).run(values, None)[self._name]
        return np.asarray(self.hosts(density) * remaining / self.expectancy)

    def opening(self) -> Array:
        """The survivors at the instant of phase 0."""
        opening = np.zeros((1, *self.survivors.shape[1:]))
        SplitSweep(self._cohorts, self._equations).run(self._values, self._newborn, opening=opening)
        return opening[0]


class SumsProblem(GenerationProblem):
    """The totals of the sums that a generation gives back."""

    def __init__(self, generation: Generation) -> None:
        self.generation, self.totals = generation, generation.totals
        self.infected = np.zeros(self.totals.shape[1], bool)

    @property
    def passes(self) -> int:
        return self.generation.passes

    def __call__(self, totals: Array) -> Array:
        return self.generation(totals)

    def even(self, totals: Array) -> Array:
        return self.totals.even(totals)


class DiseaseFreeCohorts:
    """`replacement` holds each block's births that keep a population at its density, and `at_density` those hosts.

    `lifetables` are by the number of the block that has the population's first compartment. Populations other than the
    hosts may die out, and are then `extinct`.
    """

    def __init__(self, community: Community) -> None:
        self.community, model = community, community.model
        firsts = [each.compartments[0] for each in model.populations.values() if not each.starts_empty]
        self.lifetables = {
            number: (Lifetable if each.block.population.max_age else Turnover)(each)
            for number, each in enumerate(community.blocks)
            if not set(firsts).isdisjoint(each.block.names)
        }
        self.replacement, self.extinct = self._replacement(community), list[str]()
        self.generation = Generation(community, disease_free_flows(model), disease_free_births(model), self.replacement)
        self.found = Attempt(np.zeros(self.generation.totals.shape), "converged")

    def _replacement(self, community: Community) -> list[Array]:
        return [
            self.lifetables[number].births(each.place.density) if number in self.lifetables else np.zeros(1)
            for number, each in enumerate(community.blocks)
        ]

    @property
    def at_density(self) -> dict[str, Array]:
        blocks = ((self.community.blocks[number], each) for number, each in self.lifetables.items())
        return {cohorts.block.population.compartments[0]: each.hosts(cohorts.place.density) for cohorts, each in blocks}

    def solve(self, tolerance: float, iterates: Iterates, nearby: Sequence[Array] = ()) -> None:
        populations = self.community.model.populations.values()
        try:
            if self.generation.totals.sums:
                self.found = Search(SumsProblem(self.generation), tolerance, iterates).run(nearby, self._starts())
            if self.found.reason:
                raise ArithmeticError(self.found.reason)
            present = {self.community.model.home(name) for name, each in self.contents.items() if each.any()}
        except ArithmeticError as error:
            raise InputError(f"have no disease-free state: {error}", "parameters") from error
        if (hosts := self.community.model.hosts) not in present:
            raise NoDiseaseFreeState(hosts, "are 0, so the hosts die out even without the disease")
        self.extinct = [
            each.name for each in populations if each not in present and each.compartments[0] in self.at_density
        ]

    def _starts(self) -> Iterator[Start]:
        """Each population in turn is rescaled until it sustains itself."""
        totals, model = self.generation.totals, self.community.model
        start = totals.gathered(self.at_density)
        for population in model.populations.values():
            if population.has_default_births and len(model.blocks) > 1:
                continue
            own = {name: model.home(each.declared.of[0]) is population for name, each in totals.sums.items()}
            own = {name: own[name] and each.declared.power == 1 for name, each in totals.sums.items()}
            scaled = totals.packed({name: np.array(each) for name, each in own.items()})
            found = balanced(self.generation, start, scaled, REACH)
            if isinstance(found, float) and (found > 1 or population is model.hosts):
                fate, cure = ("die out", "raise them, or lower the mortality")
                if found > 1:
                    fate, cure = ("grow without bound", "let crowding limit them, as in 2*adults/(1 + adults)")
                factor = f"by a factor of {found:.4g} a generation"
                raise NoDiseaseFreeState(
                    population, f"make the {population.name} {fate} even without the disease, {factor}", cure
                )
            start = start * (1 - scaled) if isinstance(found, float) else found
        yield Start(start)

    @cached_property
    def contents(self) -> dict[str, Array]:
        return {name: each.copy() for name, each in self.generation.contents(self.found.state).items()}

    def jacobians(self, linear: Linearisation, community: Community | None = None) -> dict[str, Any]:
        """Of each sum that the linearisation reads, by its compartments."""
        community = community or self.community
        return {name: self.jacobian(name, linear.names, community) for name in linear.sums}

    def jacobian(self, name: str, names: Sequence[str], community: Community) -> Any:
        members = [each for each in names if each in community.model.members(name)]
        return community.sum(name).jacobian(community.bands(name, self.contents), members)

    def values(self, community: Community | None = None) -> list[tuple[Values, Values]]:
        """For a linearisation's formulas in each block, on the cells and at birth.

        Another `community` takes its own sums of this state.
        """
        community, empty = community or self.community, no_disease(self.community.model)
        names = [name for name in community.model.integrals if symbol(name) not in empty]
        sums, found = {name: community.gathered(name, self.contents) for name in names}, []
        for cohorts, replacement in zip(community.blocks, self._replacement(community), strict=True):
            on_cells, at_birth = cohorts.scattered(sums)
            on_cells |= {
                ("disease_free", name): self.contents[name] for name in cohorts.block.names if name in self.contents
            }
            found.append((on_cells, {REPLACEMENT: replacement, **at_birth}))
        return found
