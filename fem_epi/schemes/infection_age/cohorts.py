"""Steps `infection-age`, by cohorts of those infected about the same time.

A step is half a step of infection, then ageing and diffusion, then half a step of infection: the trapezoid rule for the
renewal equation. A cohort's infectivity is the kernel's mean under a hat function, so a latency may fall anywhere.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio, row_sums
from fem_epi.core.quadrature import Panels, merged
from fem_epi.data.sites import Sites
from fem_epi.fem.diffusion import Diffusion
from fem_epi.fem.space import Space
from fem_epi.models.infection_age import InfectionAge
from fem_epi.schemes.infection_age.course import Span, kernel, removal, values_of

# Rates that vary in space are evaluated on no more entries than this at once.
CHUNK = 4_000_000


class Ages:
    """Cohorts at `0, dt, …, steps dt`. With an infinite `max_age` the last pools all that are older."""

    def __init__(self, span: Span, steps: int, dt: float, pooled: bool) -> None:
        self.steps, self.dt, self.pooled, self.span = steps, dt, pooled, span
        self.halves = dt / 2 * np.arange(2 * (steps + pooled) + 1)
        self.panels = Panels(merged(self.halves, span.edges[span.edges < self.halves[-1] * (1 - 1e-9)]), order=4)
        self.at_halves = np.searchsorted(self.panels.edges, self.halves * (1 - 1e-11))
        below, part = np.divmod(self.panels.nodes / dt, 1)
        rows, columns = np.tile(np.arange(len(part)), 2), np.concatenate([below, below + 1]).astype(int)
        hats = np.concatenate([1 - part, part]) * np.tile(self.panels.weights, 2)
        matrix = sparse.csr_array((hats, (rows, columns)), shape=(len(part), steps + 2))
        self.hats, self.past_hats = matrix[:, :-1], matrix[:, [-1]].toarray()[:, 0]
        # Half of the last cohort is past a finite `max_age`.
        self.counted = np.append(np.ones(steps), 1.0 if pooled else 0.5)


@dataclass(frozen=True)
class _Course:
    """One group's, as (nodes or 1, cohorts): the shares that survive and recover in each half step, and infectivity."""

    survive: tuple[Array, Array]
    recover: tuple[Array, Array]
    infectivity: list[Array]


def _course(model: InfectionAge, group: int, ages: Ages, space: Space) -> _Course:
    nodes = np.arange(space.nodes if any(rate.depends_on("x") for rate in model.rates) else 1)
    chunks = np.array_split(nodes, math.ceil(len(nodes) * len(ages.panels.nodes) / CHUNK))
    parts = [_course_at(model, group, ages, Sites(space.mesh, chunk)) for chunk in chunks]
    survive, recover, *infectivity = (np.vstack(part) for part in zip(*parts, strict=True))
    halves = [tuple(np.ascontiguousarray(each[:, first::2]) for first in (0, 1)) for each in (survive, recover)]
    return _Course(*halves, infectivity)  # type: ignore[arg-type, call-arg]


def _course_at(model: InfectionAge, group: int, ages: Ages, sites: Sites) -> list[Array]:
    panels = ages.panels
    lost, lost_by = panels.running_integral(removal(model, group, sites, panels.nodes))
    cured = np.diff(
        panels.running_integral(values_of(model.recoveries[group], sites, panels.nodes))[1][:, ages.at_halves]
    )
    lost_by = lost_by[:, ages.at_halves]
    losses = np.diff(lost_by)
    parts = [np.exp(-losses), -np.expm1(-losses) * ratio(cured, losses)]
    # A cohort holds its survival to its own age already. That is divided out cohort by cohort, against underflow.
    hats = ages.hats.tocoo()
    relative = hats.data * np.exp(np.minimum(lost_by[:, 2 * hats.col] - lost[:, hats.row], 300))
    to_cohorts = sparse.csr_array(
        (np.ones(hats.nnz), (np.arange(hats.nnz), hats.col)), shape=(hats.nnz, ages.steps + 1)
    )
    for catcher in range(model.count):
        infectivity = (
            (kernel(model, catcher, group, sites, panels.nodes)[:, hats.row] * relative) @ to_cohorts / ages.dt
        )
        # The newest cohort is on average half full while it is being infected.
        infectivity[:, 0] *= 2
        infectivity[:, -1] *= not ages.span.cut
        parts.append(infectivity)
    return [np.broadcast_to(part, (len(sites), part.shape[1])) for part in parts]


class Cohorts:
    """`state` has `cohorts` (groups, nodes, ages); `susceptible`, `recovered`, `deaths` and `cases` (groups, nodes).

    `deaths` also counts those who reach `max_age`. `cases` counts all who were infected at a place.
    """

    def __init__(self, model: InfectionAge, space: Space, ages: Ages, state: dict[str, Array], horizon: float) -> None:
        self._model, self._ages, self.state = model, ages, state
        self._courses = [_course(model, group, ages, space) for group in range(model.count)]
        self._diffusions = {
            kind: [Diffusion(space, each, ages.dt, horizon) for each in rates]
            for kind, rates in model.diffusions.items()
        }
        self._hold()
        self._hosts = state["susceptible"].sum(axis=0) + state["cases"].sum(axis=0)

    def densities(self) -> dict[str, Array]:
        by_kind = {**self.state, "infected": self.state["cohorts"] @ self._ages.counted}
        kinds = ("susceptible", "infected", "recovered", "deaths")
        return {name: values for kind in kinds for name, values in self._model.columns(kind, by_kind[kind]).items()}

    def tracked(self) -> Array:
        return ratio(self.state["cases"].sum(axis=0), self._hosts)

    def smallest(self) -> float:
        return float(min(self.state[name].min() for name in ("susceptible", "cohorts", "recovered")))

    def advance(self, time: float) -> None:
        self._infect()
        for group in range(self._model.count):
            self._age(group)
        self._infect()
        self._hold()

    def _hold(self) -> None:
        for kind, name in (("susceptible", "susceptible"), ("infected", "cohorts"), ("recovered", "recovered")):
            for diffusion, values in zip(self._diffusions[kind], self.state[name], strict=True):
                diffusion.hold(values)

    def _infect(self) -> None:
        """Half a step. The newly infected may infect at once, so the force is taken at the middle."""
        susceptible, cohorts, span = self.state["susceptible"], self.state["cohorts"], self._ages.dt / 2
        groups = range(self._model.count)
        force = np.array([sum(row_sums(self._courses[h].infectivity[g], cohorts[h]) for h in groups) for g in groups])
        early = -susceptible * np.expm1(-span / 2 * force)
        for g in groups:
            force[g] += sum(self._courses[h].infectivity[g][:, 0] * early[h] for h in groups)
        caught = -susceptible * np.expm1(-span * force)
        susceptible *= np.exp(-span * force)
        cohorts[:, :, 0] += caught
        self.state["cases"] += caught

    def _age(self, group: int) -> None:
        ages, course, state = self._ages, self._courses[group], self.state
        cohorts = state["cohorts"][group]
        moving = cohorts[:, : ages.steps + ages.pooled].copy()

        def remove(half: int) -> None:
            state["recovered"][group] += row_sums(course.recover[half], moving)
            state["deaths"][group] += row_sums(np.abs(1 - course.survive[half] - course.recover[half]), moving)
            np.multiply(moving, course.survive[half], out=moving)

        remove(0)
        self._diffusions["infected"][group](moving)
        for kind in ("susceptible", "recovered"):
            self._diffusions[kind][group](state[kind][group, :, None])
        remove(1)
        if ages.pooled:
            moving[:, -2] += moving[:, -1]
        else:
            state["deaths"][group] += (cohorts[:, -1] + moving[:, -1]) / 2
        cohorts[:, 0], cohorts[:, 1:] = 0, moving[:, : ages.steps]
