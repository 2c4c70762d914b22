"""Steps the infected through time."""

from functools import lru_cache

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer, ProgressOnly, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.data.rates.hosts import initial_share
from fem_epi.engines.age_sis.contact import contact_matrix
from fem_epi.engines.age_sis.fields import MAKEUP, AgePoints
from fem_epi.engines.age_sis.pieces import find_components
from fem_epi.engines.age_sis.plan import SISPlan
from fem_epi.engines.snapshots import Run, StateSnapshot
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.marching import step_count


class SISRun(Run):
    """The stepper of the whole mesh, which holds one for each component."""

    def __init__(self, plan: SISPlan, observer: Observer, solution: Solution) -> None:
        model, grid, job = plan.model, plan.grid, plan.job
        self.grid, self.makeup, self.mass, self._ages = grid, MAKEUP, plan.space.mass, AgePoints(plan)
        prevalence = _initial_prevalence(plan)
        # Refuses a run whose totals would not fit, before any work.
        step_count(job)
        components = find_components(plan, Iterates(ProgressOnly(observer)), solution)
        matrix = lru_cache(2)(lambda step: contact_matrix(model.contact, grid, step * grid.dt).T)
        contact = None if model.contact.constant == 0 else lambda step: matrix(step * model.contact.depends_on("t"))
        # Errors add up over the steps, so each is solved well within the tolerance.
        tolerance = max(1e-4 * job.numerics.tolerance, 1e-15)
        self.parts = [plan.method.course(each, prevalence[each.nodes], contact, tolerance) for each in components]

    def advance(self, step: int) -> None:
        for part, infected in zip(self.parts, [part.advanced(step) for part in self.parts], strict=True):
            part.infected = infected

    def totals(self, step: int) -> dict[str, float]:
        hosts, infected = np.sum([part.totals(step) for part in self.parts], axis=0)
        return {"hosts": hosts, "infected": infected}

    def on_mesh(self, step: int) -> tuple[Array, Array]:
        """Hosts and infected as (ages, nodes)."""
        hosts, infected = np.zeros((2, len(self.mass), len(self.grid.ages)))
        for part in self.parts:
            nodes, density = part.component.nodes, part.component.rates.density
            hosts[nodes], infected[nodes] = density * part.hosts(step), density * part.infected
        return hosts.T, infected.T

    def state_snapshot(self, step: int) -> StateSnapshot:
        return self._ages.snapshot(step * self.grid.dt, *self.on_mesh(step))

    def fields(self, step: int) -> dict[str, Array]:
        return {}

    def snapshot(self) -> Snapshot:
        states = [{"infected": part.infected, **part.memory} for part in self.parts]
        return {f"{number}.{name}": values for number, state in enumerate(states) for name, values in state.items()}

    def restore(self, snapshot: Snapshot) -> None:
        for number, part in enumerate(self.parts):
            part.infected = snapshot[f"{number}.infected"]
            part.memory = {name: snapshot[f"{number}.{name}"] for name in part.memory}

    def describe(self, solution: Solution, step: int) -> None:
        solution.warnings += self.parts[0].warnings(np.max([part.memory["extremes"] for part in self.parts], axis=0))


def _initial_prevalence(plan: SISPlan) -> Array:
    """(nodes, ages)"""
    grid, job = plan.grid, plan.job
    if job.carried is not None:
        from scipy.interpolate import make_interp_spline

        ages = job.carried["ages"]
        earlier = ratio(job.carried["infected"][0], job.carried["hosts"][0])
        return make_interp_spline(ages, earlier, k=1)(np.minimum(grid.ages, ages[-1])).T
    refuse_unknown(job.initial, ["prevalence"], "initial")
    if "prevalence" not in job.initial:
        raise InputError("is missing; give the share that is infected at the start", "initial.prevalence")
    given = initial_share(job.initial["prevalence"], "initial.prevalence", "ax", plan.model.data, plan.model.density)
    samples, values = grid.in_sums(given), np.zeros((plan.space.nodes, len(grid.ages)))
    sites = plan.space.sites.take(plan.inhabited)
    values[plan.inhabited] = samples.means(given(sites, a=samples.points[None, :]), -1)
    return values
