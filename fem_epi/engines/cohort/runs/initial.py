"""Where `evolve` starts: the disease-free state with some hosts moved, or an earlier result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer, ProgressOnly
from fem_epi.core.solution import Solution
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import for_each_host
from fem_epi.data.rates.translation import as_formula
from fem_epi.engines.cohort.discretisation.cells import Means, When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.states.carried import carried_contents
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts, NoDiseaseFreeState
from fem_epi.engines.warm_starts import POINTS, WarmStarts, stored
from fem_epi.models.compartments.start import KEY, SUSCEPTIBLE, notes_on_start, read_start, without_measures
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.solvers.iterates import Iterates


class InitialCohorts:
    """`contents` are the initial ones and `disease_free` the disease-free ones, as (compartments, slots, nodes).

    If it `is_susceptible`, those are the hosts that demography alone gives, all in the first compartment.
    """

    def __init__(self, plan: CohortPlan, cohorts: Cohorts, observer: Observer, solution: Solution) -> None:
        assert isinstance(cohorts.grid, CohortGrid)
        model, job, self._cohorts, self._grid = plan.model, plan.job, cohorts, cohorts.grid
        named, given = read_start(model, job.initial)
        shares = None if job.carried is not None else self._shares(plan, given)
        self.is_susceptible = named == SUSCEPTIBLE
        place, factors = cohorts.place, np.ones(1)
        if plan.starts_even:
            place, factors = Place.well_mixed(place.density.max()), place.density / place.density.max()
        settling = without_measures(model) if self.is_susceptible else model
        disease_free = DiseaseFreeCohorts(plan.start_community({model.hosts.name: place}).like(settling))
        self.replacement, self.disease_free = (
            disease_free.replacement[0] * factors,
            np.zeros((len(model.compartments), *cohorts.shape[1:])),
        )
        assert plan.space is not None
        points, periods = plan.space.mesh.points, disease_free.community.periods
        nearby = WarmStarts(job, points).read("start_hosts", disease_free.found.state.shape, periods, carried=False)
        try:
            disease_free.solve(job.numerics.tolerance, Iterates(ProgressOnly(observer)).stage("hosts"), nearby)
            if disease_free.found.state.size:
                solution.state |= {POINTS: points, **stored("start_hosts", disease_free.found.state, periods)}
            for name, each in disease_free.generation.opening(disease_free.found.state).items():
                self.disease_free[model.compartments.index(name)] = each * factors
            if not disease_free.found.converged:
                solution.give_up("the disease-free state, from which the run starts, did not converge")
        except NoDiseaseFreeState as reason:
            self.disease_free[0] = (
                disease_free.lifetables[0].opening() * self.replacement * cohorts.openness(model.compartments[:1])[0, 0]
            )
            if shares is not None:
                solution.warnings.append(f"births {reason.cause}, so the run starts from their density")
        if self.is_susceptible:
            self.disease_free[0], self.disease_free[1:] = self.disease_free.sum(axis=0), 0.0
        if shares is None:
            self.contents = carried_contents(job.carried or {}, model, self._grid.instants)
        else:
            left, hosts, mass = (
                self.disease_free * np.maximum(1 - shares.sum(axis=0), 0),
                self.disease_free.sum(axis=0),
                cohorts.place.mass,
            )
            solution.warnings += notes_on_start(model, left[1:].sum(axis=1) @ mass, float(hosts.sum(axis=0) @ mass))
            self.contents = left + shares * hosts

    def _shares(self, plan: CohortPlan, given: Mapping[str, Any]) -> Array:
        """(compartments, slots, nodes)"""
        model, sites = plan.model, self._cohorts.place.sites
        refuse_unknown(given, [*model.compartments, KEY], "initial")
        if not given and not any(map(model.infects, model.instants)):
            raise InputError(
                "is missing; give the share that is infected at the start", f"initial.{model.main_initial}"
            )
        shares, cells = np.zeros((len(model.compartments), *self._cohorts.shape[1:])), self._grid.instants
        for name, value in given.items():
            share = Coefficient(value, f"initial.{name}", "ax", model.data, (0, 1))
            for_each_host([share], model.density)
            share(sites, a=cells.middle[:1])
            means = Means(cells.at([0]), sites, find_breaks([share], "a", plan.max_age, sites))
            shares[model.compartments.index(name)] = means(as_formula(share, {}), When(0), [0])[0]
        if (largest := shares.sum(axis=0).max()) > 1 + 1e-9:
            raise InputError(
                f"has shares that add up to {largest:.4g}; they are shares of the hosts, so 1 at most", "initial"
            )
        return shares
