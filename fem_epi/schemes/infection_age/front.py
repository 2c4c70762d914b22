"""`evolve` for `infection-age`: its initial state, and the marks by which its front is followed."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.core.quadrature import Panels
from fem_epi.core.solution import Solution
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.fem.space import Space
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.fronts.tracking import FrontMarks, FrontTracker
from fem_epi.models.infection_age import InfectionAge
from fem_epi.schemes.infection_age.cohorts import Ages, Cohorts
from fem_epi.schemes.infection_age.course import find_span, values_of
from fem_epi.schemes.infection_age.habitat import RenewalHabitat, initial_values
from fem_epi.schemes.infection_age.renewal import Renewal
from fem_epi.schemes.places import sample_nodes, typical
from fem_epi.solvers.options import Job


class Outbreak:
    """The initial state, and the habitat that lies ahead of it."""

    def __init__(self, model: InfectionAge, space: Space, job: Job) -> None:
        dt, pooled = job.numerics.required("dt", "give the time step"), model.max_age == math.inf
        sites = [Sites(space.mesh, node) for node in sample_nodes(space)] if model.varies_in_space else [None]
        span = max((find_span(model, site, job.numerics.tolerance) for site in sites), key=lambda each: each.end)
        steps = math.ceil(span.end / dt - 1e-6) + 1 if pooled else job.numerics.steps_in(model.max_age, "max_age")
        copies = 5 + (model.count + 4) * any(each.depends_on("x") for each in model.rates)
        what = f"{space.nodes} nodes and {steps:.6g} ages of infection"
        require_memory(
            8.0 * copies * model.count * (space.nodes + 100) * steps, what, "use a larger dt or size", "numerics.dt"
        )
        ages = Ages(span, steps, dt, pooled)
        state = _start(model, space, ages, job)
        seed = state["cohorts"].sum(axis=(0, 2))
        hosts = state["susceptible"] + state["cases"]
        ahead = np.median(hosts, axis=1) if job.carried is None else job.carried["ahead"]
        # A dent in the susceptible where the outbreak starts does not change the state ahead.
        uneven = job.carried is None and (np.abs(hosts - ahead[:, None]) > 1e-6 * ahead[:, None])[:, seed == 0].any()
        varying = model.varies_in_space + ["initial.susceptible"] * bool(uneven)
        self.habitat: RenewalHabitat | UnevenHabitat
        if varying:
            places = [Renewal(model, site, hosts.mean(axis=1)) for site in sites]
            self._renewal = typical(places, [each.r0 - 1 for each in places])
            figures = {"proven_speed": None, "groups": model.names, "age_cut": span.end if span.cut else None}
            self.habitat = UnevenHabitat(varying[0], figures)
        else:
            self._renewal = Renewal(model, None, ahead)
            self.habitat = RenewalHabitat(self._renewal, job.numerics.tolerance)
        self._space, self._ages, self._state, self._seed, self._ahead = space, ages, state, seed, ahead

    def stepper(self, solution: Solution) -> FrontTracker:
        renewal, ages = self._renewal, self._ages
        cohorts = Cohorts(renewal.model, self._space, ages, self._state, renewal.dispersion.horizon(ages.dt))
        # Susceptibles that diffuse fast can halve the attack of a well-mixed outbreak, but not take it below 1 − 1/r0.
        attack = renewal.attack().sum() / renewal.susceptible.sum() if renewal.r0 > 1 else math.inf
        level = min(attack / 2, 0.8 * (1 - 1 / renewal.r0)) if renewal.r0 > 1 else math.inf
        reach = 1 / (renewal.dispersion.decay_rate or math.inf)
        solution.state |= {"ages": ages.dt * np.arange(ages.steps + 1), "ahead": self._ahead}
        marks = FrontMarks(self._seed, level, solution.figures["decay_rate"], reach)
        return FrontTracker(cohorts, marks, self._space, ages.dt)


def _start(model: InfectionAge, space: Space, ages: Ages, job: Job) -> dict[str, Array]:
    shape = (model.count, space.nodes, ages.steps + 1)
    if job.carried is not None:
        if job.carried["cohorts"].shape != shape or not math.isclose(job.carried["ages"][1], ages.dt):
            raise InputError("that result has other groups or ages; keep its dt, max_age and latency", "initial")
        return {
            name: np.array(job.carried[name]) for name in ("susceptible", "cohorts", "recovered", "deaths", "cases")
        }
    infected = initial_values(model, job, "infected")
    if "infected" not in job.initial:
        raise InputError("is missing; give the infected at the start, as a density in age", "initial.infected")
    state = {name: np.zeros(shape[:2]) for name in ("susceptible", "recovered", "deaths", "cases")}
    state["cohorts"] = np.zeros(shape)
    for group, density in enumerate(infected):
        for name in ("susceptible", "recovered"):
            state[name][group] = initial_values(model, job, name)[group](space.sites)[:, 0]
        for nodes in np.array_split(np.arange(space.nodes), 1 + space.nodes * len(ages.panels.nodes) // 4_000_000):
            state["cohorts"][group, nodes] = _in_cohorts(density, Sites(space.mesh, nodes), ages)
    return state


def _in_cohorts(density: Coefficient, sites: Sites, ages: Ages) -> Array:
    values = values_of(density, sites, ages.panels.nodes)
    cohorts = values @ ages.hats / ages.counted
    if ages.pooled:
        older = Panels(ages.halves[-1] + ages.dt * np.append(0, np.geomspace(1, 1e7, 80)), order=6)
        parts = np.nan_to_num(density.unchecked(sites, a=older.nodes[None, :])) * older.weights
        cohorts[:, -1] += values @ ages.past_hats + parts.sum(axis=1)
        if parts.min() < 0 or parts[:, -24:].sum() > 1e-3 * cohorts.sum():
            raise InputError(
                "is a density in age, and has no finite total up to an infinite max_age; multiply it by exp(-a), say",
                density.key,
            )
    return cohorts
