"""Where `evolve` starts: the disease-free state with some hosts moved, or an earlier result."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer, ProgressOnly
from fem_epi.core.solution import Solution
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import initial_share
from fem_epi.data.rates.translation import as_formula
from fem_epi.engines.cohort.discretisation.cells import Means, When
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.states.carried import carried_contents
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts, Lifetable, NoDiseaseFreeState
from fem_epi.engines.warm_starts import POINTS, WarmStarts, stored
from fem_epi.models.compartments import Compartments
from fem_epi.models.compartments.screening import needs_a_start
from fem_epi.models.compartments.start import (
    KEY,
    NOBODY,
    SETTLED,
    SUSCEPTIBLE,
    exposed_compartments,
    measures,
    nobody_is_born,
    notes_on_start,
    read_start,
    with_a_choice,
    without_measures,
)
from fem_epi.models.compartments.system import Population
from fem_epi.operators.space import Space
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.solvers.iterates import Iterates

Contents = dict[str, Array]


def hosts_of(population: Population, contents: Mapping[str, Array]) -> Array:
    """As (slots, nodes), with one slot if they have no age."""
    parts = [contents[name] for name in population.compartments]
    return np.sum(parts if population.max_age else [each.sum(axis=0, keepdims=True) for each in parts], axis=0)


def entering(community: Community, name: str, hosts: Array) -> Array:
    """The contents of a compartment that those hosts have just entered.

    A clock has them half in the cohort that opens and half in the one before, so their mean time since entry is 0.
    """
    cohorts = community.of[name]
    return (np.arange(cohorts.grid.size) < 2)[:, None] * hosts / 2 if cohorts.block.clock else hosts


def with_shares(community: Community, contents: Mapping[str, Array], shares: Mapping[str, Any]) -> Contents:
    """With those shares of each population moved into a compartment. For one that starts empty they are densities."""
    found = dict(contents)
    for population in community.model.populations.values():
        own = {name: shares[name] for name in population.compartments if name in shares}
        hosts = hosts_of(population, contents)
        if population.starts_empty:
            hosts = np.ones_like(hosts)
            if population.max_age:
                hosts *= community.of[population.compartments[0]].grid.instants.width[0, :, None]
        elif own:
            found |= {name: contents[name] * np.maximum(1 - sum(own.values()), 0) for name in population.compartments}
        found |= {name: found[name] + entering(community, name, share * hosts) for name, share in own.items()}
    return found


class InitialCohorts:
    """`contents` are the initial ones and `disease_free` the disease-free ones, by name and as (slots, nodes).

    Some hosts have just `entered` the compartments that `[initial]` names.

    The `unsettled` populations are as many as demography alone gives, all in their first compartment. By default
    those are the ones without age into which nobody is born, unless settling leaves some of them to infect.
    """

    def __init__(self, plan: CohortPlan, community: Community, observer: Observer, solution: Solution) -> None:
        self._plan, self._community, self._observer, self._solution = plan, community, observer, solution
        self._model = model = plan.model.whole
        named, given = read_start(model, plan.job.initial)
        shares = None if plan.job.carried is not None else self._shares(given)
        named = named or (SETTLED if plan.job.residents is not None else None)
        notes = self._settle(named)
        self.entered = [] if shares is None else [name for name, each in shares.items() if each.any()]
        if shares is None:
            self.contents = carried_contents(plan.job.carried or {}, community)
            return
        if plan.job.settled:
            notes = self._settle_by(*plan.job.settled, named)
        solution.warnings += notes
        self.contents = with_shares(community, self.disease_free, shares)
        for population in (each for each in model.populations.values() if not each.starts_empty):
            hosts = float(hosts_of(population, self.disease_free).sum(axis=0) @ community.mass)
            if not hosts and shares.keys() & set(population.compartments):
                fault = f"the {population.name} die out by themselves, so there are none to infect"
                raise InputError(f"{fault}; let births exceed deaths somewhere", population.key)
            if not hosts:
                notes = [f"without the disease there are no {population.name}, so none are there at first"]
            elif plan.job.residents is not None:
                notes = []
            else:
                left = np.maximum(1 - sum(shares.get(name, 0.0) for name in population.compartments), 0)
                outside = [(self.disease_free[name] * left).sum(axis=0) for name in population.compartments[1:]]
                notes = notes_on_start(model, np.array([each @ community.mass for each in outside]), hosts, population)
            solution.warnings += notes

    def _settle(self, named: str | None) -> list[str]:
        """Finds the `unsettled` and the `disease_free` state for the start of that name, and returns notes on it."""
        model = self._model
        self._closed = [each for each in with_a_choice(model) if not each.max_age and nobody_is_born(model, each)]
        self.unsettled = [each for each in self._closed if not (named or measures(model, [each]))]
        self.unsettled = with_a_choice(model) if named == SUSCEPTIBLE else self.unsettled
        self.disease_free, notes = self._settled()
        if not named and (spent := [each for each in self._closed if notes or self._is_spent(each)]):
            self.unsettled = list(dict.fromkeys([*self.unsettled, *spent]))
            self.disease_free, notes = self._settled()
        return notes

    def _settle_by(self, model: Compartments, space: Space, named: str | None) -> list[str]:
        """Likewise, but the state is that of another model with the same compartments and ages."""
        other, plan = copy.copy(self), CohortPlan(model.system, space, self._plan.job)
        other._plan, other._community, other._model = plan, plan.community(), plan.model.whole
        notes, own = other._settle(named), {name: 0 * each for name, each in self.disease_free.items()}
        for name, contents in ((name, each) for name, each in other.disease_free.items() if each.any()):
            if name not in own or own[name].shape != contents.shape:
                raise InputError(
                    f"changes the ages or the stages of {name}, which has hosts at the start, so it cannot begin from "
                    "the same state; change a rate instead",
                    "parameters",
                )
            own[name] = contents
        self.disease_free = own
        return notes

    def _settled(self) -> tuple[Contents, list[str]]:
        """The disease-free state, and what the user should know of it. It sets each block's `replacement` too."""
        plan, community, model, job = self._plan, self._community, self._model, self._plan.job
        places, factors = plan.places, np.ones(1)
        if plan.starts_even:
            places, factors = plan.well_mixed, plan.place.density / plan.place.density.max()
        settling = plan.start_community(places)
        settling = settling.like(without_measures(plan.model, self.unsettled)) if self.unsettled else settling
        disease_free, notes = DiseaseFreeCohorts(settling), list[str]()
        self.replacement = [each * factors for each in disease_free.replacement]
        if job.residents is not None and not self.unsettled:
            return carried_contents(job.residents, community), notes
        contents = {name: np.zeros(community.of[name].shape[1:]) for name in model.compartments}
        closed = [each for each in self.unsettled if each in self._closed]
        at_density = [each for each in model.populations.values() if not each.starts_empty]
        if set(at_density) - set(closed):
            assert plan.space is not None
            points, periods = plan.space.mesh.points, settling.periods
            nearby = WarmStarts(job, points).read("start_hosts", disease_free.found.state.shape, periods, carried=False)
            try:
                iterates = Iterates(ProgressOnly(self._observer)).stage("hosts")
                disease_free.solve(job.numerics.tolerance, iterates, nearby)
                if disease_free.found.state.size:
                    self._solution.state |= {POINTS: points, **stored("start_hosts", disease_free.found.state, periods)}
                for name, each in disease_free.generation.opening(disease_free.found.state).items():
                    if name in contents:
                        contents[name] += each * factors
                if not disease_free.found.converged:
                    self._solution.give_up("the disease-free state, from which the run starts, did not converge")
                at_density = closed
            except NoDiseaseFreeState as reason:
                notes.append(f"births {reason.cause}, so the run starts from their density")
            except InputError as error:
                # Hosts who are all to be susceptible need no settled state, and may well grow without bound.
                if not (self.unsettled and isinstance(error.__cause__, ArithmeticError)):
                    raise
        for population in dict.fromkeys([*at_density, *self.unsettled]):
            first = population.compartments[0]
            hosts = (
                self._at_density(disease_free, first) if population in at_density else hosts_of(population, contents)
            )
            contents |= {name: 0 * contents[name] for name in population.compartments}
            contents[first] += entering(community, first, hosts)
        return contents, notes

    def _at_density(self, disease_free: DiseaseFreeCohorts, first: str) -> Array:
        """The population that starts in that compartment."""
        cohorts = self._community.of[first]
        number = self._community.blocks.index(cohorts)
        lifetable, is_open = disease_free.lifetables[number], cohorts.openness([first])[0, 0]
        if isinstance(lifetable, Lifetable):
            return np.asarray(lifetable.opening() * self.replacement[number] * is_open)
        return np.asarray(cohorts.place.density * is_open)

    def _is_spent(self, population: Population) -> bool:
        """Whether settling has left nobody of it to infect."""
        exposed, cohorts = exposed_compartments(self._model), self._community.of[population.compartments[0]]
        left = sum(self.disease_free[name].sum(axis=0) for name in population.compartments if name in exposed)
        return bool(np.sum(left * cohorts.place.mass) <= NOBODY * cohorts.place.density @ cohorts.place.mass)

    def _shares(self, given: Mapping[str, Any]) -> Contents:
        """By the first stage of each compartment, as (slots, nodes) with one slot where there is no age."""
        model, shares = self._model, Contents()
        refuse_unknown(given, [*model.stages, KEY], "initial")
        is_brought_in = given or any(map(model.infects, model.instants))
        if not is_brought_in and needs_a_start(model, self._plan.place.sites, self._plan.job.end_time):
            raise InputError(
                "is missing; give the share that is infected at the start", f"initial.{model.main_initial}"
            )
        for name, value in given.items():
            cohorts, population = self._community.of[first := model.stages[name][0]], model.home(first)
            sites, parts = cohorts.place.sites, (value, f"initial.{name}", "ax" if population.max_age else "x")
            share = (
                Coefficient(*parts, model.data)
                if population.starts_empty
                else initial_share(*parts, model.data, population.density)
            )
            if not population.max_age:
                shares[first] = share(sites)[:, 0][None]
                continue
            cells = cohorts.grid.instants
            share(sites, a=cells.middle[:1])
            means = Means(cells.at([0]), sites, find_breaks([share], "a", population.max_age, sites))
            shares[first] = means(as_formula(share, {}), When(0), [0])[0]
        _require_shares(list(model.populations.values()), shares)
        return shares


def _require_shares(populations: Sequence[Population], shares: Mapping[str, Array]) -> None:
    for each in (each for each in populations if not each.starts_empty):
        if (largest := np.max(sum(shares.get(name, 0.0) for name in each.compartments))) > 1 + 1e-9:
            fault = f"has shares that add up to {largest:.4g}; they are shares of the {each.name}, so 1 at most"
            raise InputError(fault, "initial")
