"""The next-generation operator on a mesh, under steady rates. No matrix of it is formed.

New infections are swept along the characteristics by the cohorts' step. From where the rates are constant, one sparse
solve gives all the time that they have left.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.renewal.course import InfectionCourse
from fem_epi.engines.renewal.rates import InfectionRates
from fem_epi.operators.transport.transport import Propagator, Transport
from fem_epi.solvers.krylov import Preconditioner
from fem_epi.solvers.threshold.operators import GenerationMap

# A shift of this share of the pace keeps a matrix regular where the infected never leave.
REGULAR = 1e-13


class NextGeneration(GenerationMap):
    """On states of shape (groups, nodes, 2): the new infections, and `pace` times the infected in the pool of old ages.

    `transports` has each group's movement. Without a `course` all ages are in the pool. `late` are
    the rates there, and None if there is no pool.
    """

    def __init__(
        self,
        course: InfectionCourse | None,
        late: tuple[InfectionRates, float] | None,
        susceptible: Array,
        movements: Sequence[Propagator],
        transports: Sequence[Transport],
        pace: float,
        precondition: Preconditioner | None = None,
    ) -> None:
        self._course, self._susceptible, self._movements = course, susceptible, movements
        self._transports, self.pace, self._precondition = transports, pace, precondition
        groups = range(len(susceptible))
        self._removal: list[Array] = []
        if late:
            rates, age = late[0], np.array([late[1]])
            self._removal = [rates.removal(h, age)[:, 0] for h in groups]
            self._transmission = [[rates.transmission(g, h, age)[:, 0] for h in groups] for g in groups]
        self._factored: dict[int, tuple[float, Callable[[Array], Array]]] = {}

    def start(self, given: Array | None) -> Array:
        """It may be given as a column, with a value for each node."""
        return np.ones((*self._susceptible.shape, 2)) * (1.0 if given is None else given)

    def preconditioner(self, discount: float) -> Preconditioner | None:
        return self._precondition

    def __call__(self, vector: Array, factor: float, discount: float = 0.0) -> tuple[Array, float]:
        return self._after(vector, discount)[0] * np.array([factor, 1.0]), 0.0

    def infected(self, state: Array) -> Array:
        return self._after(state, 0.0)[1]

    def _after(self, state: Array, growth: float) -> tuple[Array, Array]:
        """The next state, discounted at a rate of growth, and the infected of all ages and groups on the way."""
        force, pools, infected = np.zeros((3, *self._susceptible.shape))
        for giver, incidence in enumerate(state[:, :, 0]):
            entering = self._sweep(giver, incidence, growth, force, infected[giver]) if self._course else incidence
            if self._removal and any(row[giver].any() for row in self._transmission):
                # What of a negative rate could make the matrix singular acts on the last state's pool instead.
                shift = max(growth, -float(self._removal[giver].min()))
                lagged = (shift - growth) / self.pace * state[giver, :, 1]
                pools[giver] = self._resolvent(giver, shift)(entering + lagged)
                for catcher, row in enumerate(self._transmission):
                    force[catcher] += row[giver] * pools[giver]
        caught = self._susceptible * force
        return np.stack([caught, self.pace * pools], axis=2), (infected + pools).sum(axis=0)

    def _sweep(self, giver: int, incidence: Array, growth: float, force: Array, infected: Array) -> Array:
        """Along the characteristics. Adds to the force and the infected, and returns the density at the last age."""
        assert self._course
        ages, first, second = self._course.ages, self._course.half_step(0), self._course.half_step(1)
        cohort, discount = incidence[:, None] * ages.dt, math.exp(min(-growth * ages.dt, 600 / ages.steps))
        for age in range(ages.steps + 1):
            # The newest cohort's infectivity is doubled, for a step in time.
            weighted = cohort[:, 0] / 2 if age == 0 else cohort[:, 0]
            for catcher, row in enumerate(first.infectivity):
                force[catcher] += row[giver][:, age] * weighted
            infected += weighted / 2 if age == ages.steps else weighted
            if age < ages.steps:
                cohort *= first.survive[giver][:, age, None]
                self._movements[giver](cohort)
                cohort *= second.survive[giver][:, age, None] * discount
        return cohort[:, 0] / ages.dt

    def _resolvent(self, group: int, shift: float) -> Callable[[Array], Array]:
        if group not in self._factored or self._factored[group][0] != shift:
            rates = self._removal[group] + shift + REGULAR * self.pace
            self._factored[group] = shift, self._transports[group].resolvent(rates)
        return self._factored[group][1]
