"""Steps `infection-age`, by cohorts of those infected about the same time.

A step is half a step of infection, then ageing and diffusion, then half a step of infection: the trapezoid rule for the
renewal equation.
"""

from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array, ratio, row_sums
from fem_epi.core.errors import InputError
from fem_epi.engines.renewal.course import Ages, HalfStep, InfectionCourse
from fem_epi.operators.space import Space


def force_of_infection(half: HalfStep, cohorts: Array, infectious: Array | None = None) -> Array:
    """(groups, nodes). Only the groups and nodes that are `infectious` give any."""
    weights = np.ones(len(cohorts)) if infectious is None else infectious
    return np.array(
        [sum(weights[h] * row_sums(each, cohorts[h]) for h, each in enumerate(row)) for row in half.infectivity]
    )


def force_of_newest(half: HalfStep, caught: Array) -> Array:
    """What those add who were infected within this half step."""
    return np.array([sum(each[:, 0] * caught[h] for h, each in enumerate(row)) for row in half.infectivity])


def grow_older(cohorts: Array, moved: Array, ages: Ages) -> None:
    """`moved` holds the cohorts that go on, after their step."""
    cohorts[:, 0], cohorts[:, 1:] = 0, moved[:, : ages.steps]
    if ages.pooled:
        cohorts[:, -1] += moved[:, -1]


class InfectionCohorts:
    """`state` has `cohorts` (groups, nodes, ages); `susceptible`, `recovered`, `deaths` and `cases` (groups, nodes).

    `deaths` also counts those who reach `max_age`. `cases` counts all who were infected at a place. A group whose
    infected are below the density `extinction` at a node infects nobody there.
    """

    def __init__(
        self, course: InfectionCourse, space: Space, state: dict[str, Array], horizon: float, extinction: float | None
    ) -> None:
        self._course, self._model, self._ages, self._extinction = course, course.model, course.ages, extinction
        self.state = state
        self._transports = {kind: [each.on(space) for each in ways] for kind, ways in course.model.movements.items()}
        self._moves = {
            kind: [each.propagator(course.ages.dt, horizon) for each in transports]
            for kind, transports in self._transports.items()
        }
        self._hold()
        self._hosts = state["susceptible"].sum(axis=0) + state["cases"].sum(axis=0)

    def densities(self) -> dict[str, Array]:
        by_kind = {**self.state, "infected": self._infected()}
        kinds = ("susceptible", "infected", "recovered", "deaths")
        return {name: values for kind in kinds for name, values in self._model.columns(kind, by_kind[kind]).items()}

    def derived_fields(self, time: float) -> dict[str, Array]:
        """The living hosts, and the new infections for each unit of time."""
        state, half = self.state, self._course.half_step(max(0, round(2 * time / self._ages.dt) - 1))
        # Between steps the newest cohort is half full, as the doubled weight of its infectivity supposes.
        force = force_of_infection(half, state["cohorts"], self._infectious())
        hosts = state["susceptible"] + self._infected() + state["recovered"]
        return {"hosts": hosts.sum(axis=0), "incidence": (state["susceptible"] * force).sum(axis=0)}

    def tracked(self) -> Array:
        return ratio(self.state["cases"].sum(axis=0), self._hosts)

    def smallest(self) -> float:
        return float(min(self.state[name].min() for name in ("susceptible", "cohorts", "recovered")))

    def advance(self, time: float) -> None:
        number = 2 * round(time / self._ages.dt)
        halves = self._course.half_step(number), self._course.half_step(number + 1)
        self._infect(halves[0])
        for group in range(self._model.count):
            self._age(group, halves)
        self._infect(halves[1])
        self._hold()

    def _infected(self) -> Array:
        if self.state["cohorts"].shape[-1] != len(self._ages.counted):
            raise InputError(
                "is so late that infections last longer than the saved run allowed for; start afresh",
                "numerics.end_time",
            )
        return self.state["cohorts"] @ self._ages.counted

    def _infectious(self) -> Array | None:
        return self._infected() >= self._extinction if self._extinction else None

    def _hold(self) -> None:
        for kind, name in (("susceptible", "susceptible"), ("infected", "cohorts"), ("recovered", "recovered")):
            for transport, values in zip(self._transports[kind], self.state[name], strict=True):
                transport.hold(values)

    def _infect(self, half: HalfStep) -> None:
        """The newly infected may infect at once, so the force is taken at the middle of the half step."""
        susceptible, cohorts, span = self.state["susceptible"], self.state["cohorts"], self._ages.dt / 2
        infectious = self._infectious()
        force = force_of_infection(half, cohorts, infectious)
        early = -susceptible * np.expm1(-span / 2 * force)
        force += force_of_newest(half, early if infectious is None else early * infectious)
        caught = -susceptible * np.expm1(-span * force)
        susceptible *= np.exp(-span * force)
        cohorts[:, :, 0] += caught
        self.state["cases"] += caught

    def _age(self, group: int, halves: Sequence[HalfStep]) -> None:
        ages, state, cohorts = self._ages, self.state, self.state["cohorts"][group]
        moving = cohorts[:, : ages.steps + ages.pooled].copy()

        def remove(half: HalfStep) -> None:
            state["recovered"][group] += row_sums(half.recover[group], moving)
            state["deaths"][group] += row_sums(half.die[group], moving)
            np.multiply(moving, half.survive[group], out=moving)

        remove(halves[0])
        self._moves["infected"][group](moving)
        for kind in ("susceptible", "recovered"):
            self._moves[kind][group](state[kind][group, :, None])
        remove(halves[1])
        if not ages.pooled:
            state["deaths"][group] += (cohorts[:, -1] + moving[:, -1]) / 2
        grow_older(cohorts, moving, ages)
