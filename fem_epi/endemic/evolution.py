"""The task `evolve`."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from fem_epi.coefficients.coefficient import Coefficient
from fem_epi.coefficients.sites import Sites
from fem_epi.core.arrays import Array, ratio, row_sums
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.endemic.contact import contact_matrix
from fem_epi.endemic.fields import AgeSums, keep_state
from fem_epi.endemic.grid import Grid
from fem_epi.endemic.habitats import Habitat, find_habitats
from fem_epi.endemic.model import AgeSIS
from fem_epi.endemic.planning import excess_warning, plan_grid, screen_rates, step_warning
from fem_epi.endemic.scheme import Ends, Step
from fem_epi.numerics.journal import Journal
from fem_epi.numerics.marching import march, step_count
from fem_epi.numerics.options import Job
from fem_epi.space import Space


def evolve(model: AgeSIS, space: Space, job: Job, observer: Observer) -> Solution:
    solution = Solution()
    epidemic = Epidemic(model, space, job, observer, solution)
    step = march(epidemic, job, observer, solution)
    hosts, infected = epidemic.on_mesh(step)
    keep_state(solution, epidemic.grid, space.mass, np.array([step * epidemic.grid.dt]), hosts[None], infected[None])
    solution.figures["prevalence"] = float(solution.tables["series"]["prevalence"][-1])
    contagion, prevalence = np.max([part.extremes for part in epidemic.parts], axis=0)
    solution.warnings += step_warning(contagion, epidemic.grid) + excess_warning(prevalence)
    return solution


class Epidemic:
    """The stepper: the infected of each habitat."""

    def __init__(self, model: AgeSIS, space: Space, job: Job, observer: Observer, solution: Solution) -> None:
        self.grid = grid = plan_grid(model, space, job.numerics, "evolve")
        self._nodes, self._sums = space.nodes, AgeSums(grid, job.output.age_bands)
        prevalence = _initial_prevalence(model, space, grid, job)
        screen_rates(model, space, grid, step_count(job))
        habitats = find_habitats(model, space, grid, Journal(_ProgressOnly(observer)), solution, whole_cycle=False)
        matrix = lru_cache(2)(lambda step: contact_matrix(model.contact, grid, step * grid.dt).T)

        def force(step: int, infected: Array) -> Array:
            values = infected @ matrix(step if model.contact.depends_on("t") else 0)
            return np.ascontiguousarray(np.broadcast_to(values, infected.shape))

        # Errors add up over the steps, so each is solved well within the tolerance.
        tolerance = max(1e-4 * job.numerics.tolerance, 1e-15)
        contact = None if model.contact.constant == 0 else force
        self.parts = [_Part(each, prevalence[each.nodes], contact, tolerance) for each in habitats]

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
            hosts[part.habitat.nodes], infected[part.habitat.nodes] = part.hosts(step), part.infected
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


class _Part:
    """The infected of one habitat, as (nodes, ages). `extremes` are the largest `γ v` and prevalence so far."""

    def __init__(
        self, habitat: Habitat, prevalence: Array, force: Callable[[int, Array], Array] | None, tolerance: float
    ) -> None:
        self.habitat, self._force, self._tolerance = habitat, force, tolerance
        self._at_phase = lru_cache(2)(habitat.hosts.at_phase)
        self.infected, self.extremes = prevalence * self.hosts(0), np.zeros(2)
        births = habitat.rates.model.vertical_transmission * habitat.hosts.scale * habitat.rates.births
        self._births = np.ascontiguousarray(births.transpose(2, 1, 0))
        if self._births[:, :, 0].max() >= 1:
            raise InputError(
                "is so large that the newborn replace themselves at once; use a smaller one", "numerics.dt"
            )
        self.memory = {}
        if habitat.grid.second_order:
            self.memory["sides"] = np.column_stack([row_sums(self._births[0], self.infected), self.infected[:, 0]])

    def hosts(self, step: int) -> Array:
        return self._at_phase(step % self.habitat.hosts.profile.shape[2])

    def advanced(self, step: int) -> Array:
        rates, hosts = self.habitat.rates.at_step(step), Ends(self.hosts(step - 1), self.hosts(step))
        if not self.habitat.grid.second_order:
            self.extremes[0] = max(self.extremes[0], _largest_product(rates[0].transmission, hosts.end[:, 1:]))
        finish = partial(_add_newborn, self._births[step % len(self._births)])
        whole = Step(step, rates, hosts, finish, self._force, self._tolerance)
        later = self.habitat.scheme.advance(whole, self.infected, self.memory)
        if self.habitat.most_prevalence > 1 and (later > hosts.end).any():
            self.extremes[1] = max(self.extremes[1], ratio(later, hosts.end).max())
        return later

    def totals(self, step: int) -> tuple[float, float]:
        mass, weights = self.habitat.operator.mass, self.habitat.grid.weights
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
