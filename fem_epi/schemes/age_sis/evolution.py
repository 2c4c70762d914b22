"""Steps the infected through time."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio, row_sums
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.fem.space import Space
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.components import Component, find_components
from fem_epi.schemes.age_sis.contact import contact_matrix
from fem_epi.schemes.age_sis.fields import AgeSums, keep_state
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.schemes.age_sis.planning import excess_warning, step_warning
from fem_epi.schemes.age_sis.steps import Ends, Step
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job


class Epidemic:
    """The stepper: the infected of each component."""

    def __init__(
        self, model: AgeSIS, space: Space, grid: Grid, job: Job, observer: Observer, solution: Solution
    ) -> None:
        self.grid = grid
        self._nodes, self._mass, self._sums = space.nodes, space.mass, AgeSums(grid, job.output.age_bands)
        prevalence = _initial_prevalence(model, space, grid, job)
        components = find_components(model, space, grid, Iterates(_ProgressOnly(observer)), solution, job)
        matrix = lru_cache(2)(lambda step: contact_matrix(model.contact, grid, step * grid.dt).T)

        def force(step: int, infected: Array) -> Array:
            values = infected @ matrix(step if model.contact.depends_on("t") else 0)
            return np.ascontiguousarray(np.broadcast_to(values, infected.shape))

        # Errors add up over the steps, so each is solved well within the tolerance.
        tolerance = max(1e-4 * job.numerics.tolerance, 1e-15)
        contact = None if model.contact.constant == 0 else force
        self.parts = [_Part(each, prevalence[each.nodes], contact, tolerance) for each in components]

    def advance(self, step: int) -> None:
        for part, infected in zip(self.parts, [part.advanced(step) for part in self.parts], strict=True):
            part.infected = infected

    def totals(self, step: int) -> dict[str, float]:
        hosts, infected = np.sum([part.totals(step) for part in self.parts], axis=0)
        return {"hosts": hosts, "infected": infected, "prevalence": infected / hosts}

    def on_mesh(self, step: int) -> tuple[Array, Array]:
        """Hosts and infected as (ages, nodes)."""
        hosts, infected = np.zeros((2, self._nodes, len(self.grid.ages)))
        for part in self.parts:
            hosts[part.component.nodes], infected[part.component.nodes] = part.hosts(step), part.infected
        return hosts.T, infected.T

    def fields(self, step: int) -> dict[str, Array]:
        return self._sums.fields(*self.on_mesh(step))

    def snapshot(self) -> Snapshot:
        states = [{"infected": part.infected, "extremes": part.extremes, **part.memory} for part in self.parts]
        return {f"{number}.{name}": values for number, state in enumerate(states) for name, values in state.items()}

    def restore(self, snapshot: Snapshot) -> None:
        for number, part in enumerate(self.parts):
            part.infected, part.extremes = snapshot[f"{number}.infected"], snapshot[f"{number}.extremes"]
            part.memory = {name: snapshot[f"{number}.{name}"] for name in part.memory}

    def describe(self, solution: Solution, step: int) -> None:
        hosts, infected = self.on_mesh(step)
        keep_state(solution, self.grid, self._mass, np.array([step * self.grid.dt]), hosts[None], infected[None])
        solution.figures["prevalence"] = float(solution.tables["series"]["prevalence"][-1])
        contagion, prevalence = np.max([part.extremes for part in self.parts], axis=0)
        solution.warnings += step_warning(contagion, self.grid) + excess_warning(prevalence)


class _Part:
    """The infected of one component, as (nodes, ages). `extremes` are the largest `γ v` and prevalence so far."""

    def __init__(
        self, component: Component, prevalence: Array, force: Callable[[int, Array], Array] | None, tolerance: float
    ) -> None:
        self.component, self._force, self._tolerance = component, force, tolerance
        self._at_phase = lru_cache(2)(component.hosts.at_phase)
        self.infected, self.extremes = prevalence * self.hosts(0), np.zeros(2)
        births = component.rates.model.vertical_transmission * component.hosts.scale * component.rates.births
        self._births = np.ascontiguousarray(births.transpose(2, 1, 0))
        if self._births[:, :, 0].max() >= 1:
            raise InputError(
                "is so large that the newborn replace themselves at once; use a smaller one", "numerics.dt"
            )
        self.memory = {}
        if component.grid.second_order:
            self.memory["sides"] = np.column_stack([row_sums(self._births[0], self.infected), self.infected[:, 0]])

    def hosts(self, step: int) -> Array:
        return self._at_phase(step % self.component.hosts.profile.shape[2])

    def advanced(self, step: int) -> Array:
        rates, hosts = self.component.rates.at_step(step), Ends(self.hosts(step - 1), self.hosts(step))
        if not self.component.grid.second_order:
            self.extremes[0] = max(self.extremes[0], _largest_product(rates[0].transmission, hosts.end[:, 1:]))
        finish = partial(_add_newborn, self._births[step % len(self._births)])
        whole = Step(step, rates, hosts, finish, self._force, self._tolerance)
        later = self.component.scheme.advance(whole, self.infected, self.memory)
        if self.component.most_prevalence > 1 and (later > hosts.end).any():
            self.extremes[1] = max(self.extremes[1], ratio(later, hosts.end).max())
        return later

    def totals(self, step: int) -> tuple[float, float]:
        mass, weights = self.component.operator.mass, self.component.grid.weights
        return (mass * (self.hosts(step) @ weights)).sum(), mass @ (self.infected @ weights)


class _ProgressOnly(Observer):
    """The hosts are found afresh on resuming, so that they come out the same."""

    def __init__(self, observer: Observer) -> None:
        self.progress = observer.progress  # type: ignore[method-assign]


def _add_newborn(births: Array, infected: Array) -> None:
    """The birth sum holds its own left side."""
    infected[:, 0] = 0
    infected[:, 0] = row_sums(births, infected) / (1 - births[:, 0])


def _largest_product(first: Array, second: Array) -> float:
    for axis in (0, 1):
        if 1 in (first.shape[axis], second.shape[axis]):
            first, second = first.max(axis=axis, keepdims=True), second.max(axis=axis, keepdims=True)
    return float((first * second).max())


def _initial_prevalence(model: AgeSIS, space: Space, grid: Grid, job: Job) -> Array:
    """(nodes, ages)"""
    shape = (space.nodes, len(grid.ages))
    if job.carried is not None:
        from scipy.interpolate import make_interp_spline

        ages = job.carried["ages"]
        earlier = ratio(job.carried["infected"][0], job.carried["hosts"][0])
        return make_interp_spline(ages, earlier, k=1)(np.minimum(grid.ages, ages[-1])).T
    refuse_unknown(job.initial, ["prevalence"], "initial")
    if "prevalence" not in job.initial:
        raise InputError("is missing; give the share that is infected at the start", "initial.prevalence")
    given = Coefficient(job.initial["prevalence"], "initial.prevalence", "ax", model.data, (0, 1))
    free, values = np.flatnonzero(~space.fixed), np.zeros(shape)
    sites = Sites(space.mesh, free)
    values[free] = sum(given(sites, a=ages[None, :]) for ages in grid.sides) / len(grid.sides)
    return values
