"""`evolve` for `infection-age`: its initial state, and the marks by which its front is followed."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.quadrature import Panels
from fem_epi.core.solution import Solution
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.renewal.cohorts import InfectionCohorts
from fem_epi.engines.renewal.course import CHUNK, Ages, count_ages
from fem_epi.engines.renewal.habitat import habitat_of, initial_values
from fem_epi.engines.renewal.survey import Survey
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.fronts.tracking import FrontMarks, FrontTracker, Outlook, starts_locally
from fem_epi.models.infection_age import InfectionAge
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Job


class InitialOutbreak:
    """The initial state, and the habitat that lies ahead of it."""

    def __init__(self, survey: Survey, space: Space, job: Job) -> None:
        model, span, dt, pooled = survey.model, survey.span, job.numerics.dt, survey.model.max_age == math.inf
        steps = count_ages(span, dt, survey.span_key) + 1 if pooled else job.numerics.steps_in(model.max_age, "max_age")
        ages = Ages(span, steps, dt, pooled)
        state = _start(model, space, ages, job)
        seed = state["cohorts"].sum(axis=(0, 2))
        hosts = state["susceptible"] + state["cases"]
        ahead = np.median(hosts, axis=1) if job.carried is None else job.carried["ahead"]
        # A dent in the susceptible where the outbreak starts does not change the state ahead.
        uneven = job.carried is None and (np.abs(hosts - ahead[:, None]) > 1e-6 * ahead[:, None])[:, seed == 0].any()
        cut = {"age_cut": span.end if span.cut else None}
        self.habitat = habitat_of(model, lambda: survey, ahead, ["initial.susceptible"] * bool(uneven), cut)
        self._typical = (
            survey.typical(hosts.mean(axis=1)) if isinstance(self.habitat, UnevenHabitat) else self.habitat.renewal
        )
        self._course, self._extinction = survey.course(ages, space.sites), job.numerics.extinction
        self._space, self._state, self._seed, self._ahead = space, state, seed, ahead
        self._hosts = (hosts.sum(axis=0) + seed) * ~space.fixed

    def stepper(self, solution: Solution) -> FrontTracker:
        renewal, ages, model = self._typical, self._course.ages, self._course.model
        theory = renewal if isinstance(self.habitat, UnevenHabitat) else self.habitat.theory
        cohorts = InfectionCohorts(
            self._course, self._space, self._state, theory.dispersion.horizon(ages.dt), self._extinction
        )
        level = math.inf
        if theory.r0 > 1:
            # Susceptibles that diffuse fast can halve a well-mixed attack, but not take it below 1 − 1/r0.
            attack = renewal.attack().sum() / renewal.susceptible.sum() if renewal.r0 > 1 else math.inf
            level = min(attack / 2, 0.8 * (1 - 1 / theory.r0))
        solution.state |= {"ages": ages.dt * np.arange(ages.steps + 1), "ahead": self._ahead}
        moves = any(each.constant != 0 for each in model.diffusions["infected"])
        has_front = moves and theory.r0 > 1 and starts_locally(self._seed, self._hosts)
        marks = FrontMarks(
            seed=self._seed,
            level=level,
            decay_rate=solution.figures["decay_rate"],
            reach=1 / (theory.dispersion.decay_rate or math.inf),
            period=model.period if model.is_seasonal else None,
            infected=["infected"] if self._extinction is None else [],
            fields=cohorts.derived_fields,
            outlook=Outlook.GROWING if has_front else Outlook.NO_FRONT,
        )
        return FrontTracker(cohorts, marks, self._space, ages.dt)


def _start(model: InfectionAge, space: Space, ages: Ages, job: Job) -> dict[str, Array]:
    shape = (model.count, space.nodes, ages.steps + 1)
    if job.carried is not None:
        if job.carried["cohorts"].shape != shape or not math.isclose(job.carried["ages"][1], ages.dt):
            raise InputError("the earlier result has other groups or ages; keep its dt, max_age and latency", "initial")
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
        for nodes in np.array_split(np.arange(space.nodes), 1 + space.nodes * len(ages.panels.nodes) // CHUNK):
            state["cohorts"][group, nodes] = _in_cohorts(density, space.sites.take(nodes), ages)
    return state


def _in_cohorts(density: Coefficient, sites: Sites, ages: Ages) -> Array:
    values = density(sites, a=ages.panels.nodes[None, :])
    values = np.broadcast_to(values, (len(values), len(ages.panels.nodes)))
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
