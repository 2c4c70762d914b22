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
from fem_epi.engines.cohort.discretisation.equations import (
    REPLACEMENT,
    FlowEquations,
    disease_free_births,
    disease_free_flows,
    no_disease,
)
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.sweeps.generation import Generation, SumTotals
from fem_epi.engines.cohort.sweeps.split_sweep import SplitSweep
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

    def __init__(self, cause: str, cure: str = "") -> None:
        super().__init__("; ".join(filter(None, (cause, cure))), "parameters.births")
        self.cause = cause


class Lifetable:
    """Hosts of the first compartment that stay where they are born, under its mortality in the mean over the period."""

    def __init__(self, cohorts: Cohorts) -> None:
        model, place = cohorts.model, cohorts.place
        self._name = model.compartments[0]
        rate = model.mortalities[self._name]
        nodes = len(place) if rate.depends_on("x") else 1
        self._cohorts = cohorts.like(place=Place(None, place.sites, np.ones(nodes), np.ones(nodes)), with_pulses=False)
        self._equations = FlowEquations([self._name], {self._name: symbol(MORTALITY)}, {})
        edges = np.linspace(0, model.period or 0.0, SEASONS + 1)
        seasons = [When(edges[k : k + 2], cohorts.jumps.phases) for k in range(SEASONS if model.period else 0)]
        seasons = seasons if seasons and rate.depends_on("t") else [When(0)]
        mortality = sum(cohorts.means(model.formula(rate), each, cohorts.phases) for each in seasons) / len(seasons)
        self._values: dict[Any, Any] = {MORTALITY: mortality}
        self._newborn = np.ones((1, cohorts.grid.phases, 1, nodes))
        self.survivors = SplitSweep(self._cohorts, self._equations).run(self._values, self._newborn)[self._name]
        self.expectancy = self.survivors.sum(axis=1).mean(axis=0)

    def opening(self) -> Array:
        """The survivors at the instant of phase 0."""
        opening = np.zeros((1, *self.survivors.shape[1:]))
        SplitSweep(self._cohorts, self._equations).run(self._values, self._newborn, opening=opening)
        return opening[0]

    def remaining(self) -> Array:
        """The expectancy of the hosts in each cell."""
        values = {("adjoint_source", self._name): 1.0, **self._values}
        return SplitSweep(self._cohorts, self._equations.adjoint()).run(values, None)[self._name]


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
    """`replacement` holds the births that keep the hosts at their density, and `at_density` those hosts."""

    def __init__(self, cohorts: Cohorts) -> None:
        model, self.cohorts, self.lifetable = cohorts.model, cohorts, Lifetable(cohorts)
        self.replacement = cohorts.place.density / self.lifetable.expectancy
        self.generation = Generation(cohorts, disease_free_flows(model), disease_free_births(model), self.replacement)
        self.found = Attempt(np.zeros(self.generation.totals.shape), "converged")

    @property
    def at_density(self) -> dict[str, Array]:
        return {self.cohorts.model.compartments[0]: self.replacement * self.lifetable.survivors}

    def solve(self, tolerance: float, iterates: Iterates, nearby: Sequence[Array] = ()) -> None:
        try:
            if self.generation.totals.sums:
                self.found = Search(SumsProblem(self.generation), tolerance, iterates).run(nearby, self._starts())
            if self.found.reason:
                raise ArithmeticError(self.found.reason)
            has_hosts = any(each.any() for each in self.contents.values())
        except ArithmeticError as error:
            raise InputError(f"have no disease-free state: {error}", "parameters") from error
        if not has_hosts:
            raise NoDiseaseFreeState("are 0, so the hosts die out even without the disease")

    def _starts(self) -> Iterator[Start]:
        totals = self.generation.totals
        scaled = totals.packed({name: np.array(not each.declared.by_contact) for name, each in totals.sums.items()})
        start = balanced(self.generation, totals.gathered(self.at_density), scaled, REACH)
        if isinstance(start, float):
            fate, cure = ("die out", "raise them, or lower the mortality")
            if start > 1:
                fate, cure = ("grow without bound", "let crowding limit them, as in 2*adults/(1 + adults)")
            raise NoDiseaseFreeState(
                f"make the hosts {fate} even without the disease, by a factor of {start:.4g} a generation",
                cure,
            )
        yield Start(start)

    @cached_property
    def contents(self) -> dict[str, Array]:
        return {name: each.copy() for name, each in self.generation.contents(self.found.state).items()}

    def values(self, cohorts: Cohorts | None = None) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """For a linearisation's formulas, on the cells and at birth. Other `cohorts` take their own sums of it."""
        cohorts, empty = cohorts or self.cohorts, no_disease(self.cohorts.model)
        totals = SumTotals(cohorts, [name for name in cohorts.model.integrals if symbol(name) not in empty])
        found = totals.gathered(self.contents)
        on_cells = {("disease_free", name): each for name, each in self.contents.items()}
        replacement = cohorts.place.density / self.lifetable.expectancy
        return {**on_cells, **totals.scattered(found)}, {REPLACEMENT: replacement, **totals.at_birth(found)}
