"""Starts for the iterations, from the state of a nearby job with perhaps other ages, phases and nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.age_sis.generation import SISGeneration
from fem_epi.engines.age_sis.growth import ModeGuess, ProbedMode
from fem_epi.engines.warm_starts import at_phases, nearest_nodes
from fem_epi.solvers.perron.ground_state import NodeResponse

# The key in a state of what its three solves learnt, as (phases, solve, entry, nodes).
WARM_STARTS = "warm_start"
SOLVES = NEXT_GENERATION, DISTURBANCE, STATE = range(3)
# A mode's value, and its share of the newborn and of all hosts; then the two parts of the pass's `NodeResponse`.
ENTRIES = VALUE, NEWBORN, SUMMED, TIME, SLOPE = range(5)
# A start has at least this share of all hosts. An iteration heeds such entries, and so sees a patch that now leads.
LEAST = 1e-24


def warm_start(generation: SISGeneration[Any], response: NodeResponse | None, mode: ProbedMode | None = None) -> Array:
    """What one solve leaves for a nearby job: the `ENTRIES`, each as (nodes, phases)."""
    entries = np.zeros((len(ENTRIES), *generation.shape[1:]))
    if response:
        entries[TIME], entries[SLOPE] = response.time[:, None], response.slope[:, None]
    if mode:
        hosts, weights = generation.component.hosts, generation.component.grid.weights
        entries[VALUE], entries[NEWBORN] = mode.value, ratio(mode.vector[0], hosts.at_age(0))
        entries[SUMMED] = ratio(np.tensordot(weights[: len(mode.vector)], mode.vector, 1), hosts.summed(weights))
    return entries


def inhabited_nodes(state: Mapping[str, Array] | None, points: Array) -> Array | None:
    """For each point, a node of that state with hosts. None unless it is of a `threshold`, `steady` or `periodic`."""
    if state is None or WARM_STARTS not in state:
        return None
    return nearest_nodes(state, points, state["hosts"][0].any(axis=0))


class Guess:
    """`nearest` takes the nodes of the mesh to those of the `state`. Without it there is nothing to go by."""

    def __init__(
        self, generation: SISGeneration[Any], state: Mapping[str, Array] | None, nearest: Array | None
    ) -> None:
        self._generation, self._state = generation, {} if state is None or nearest is None else state
        self._nodes = np.empty(0, int) if nearest is None else nearest[generation.component.nodes]

    def response(self, solve: int) -> NodeResponse | None:
        if not self._state:
            return None
        time, slope = (self._state[WARM_STARTS][0, solve, entry, self._nodes] for entry in (TIME, SLOPE))
        return NodeResponse(time, slope) if time.all() else None

    def start(self, solve: int) -> ModeGuess | None:
        """For one of the two modes."""
        if not self._state:
            return None
        generation, entries = self._generation, self._state[WARM_STARTS][:, solve]
        values, newborn, summed = (entries[:, entry, self._nodes] for entry in (VALUE, NEWBORN, SUMMED))
        if not summed.any():
            return None
        forces = generation.forces_of(generation.hosts() * self._at_phases(summed)) if generation.contact.count else ()
        u = np.hstack([self._at_phases(newborn) * generation.component.hosts.at_age(0), *forces]) / summed.max()
        value = float(values.flat[summed.argmax()])
        return ModeGuess(np.maximum(u, LEAST * generation.everyone), value, self.response(solve))

    def state_start(self, hosts: Array) -> Array:
        """For the endemic state. It may turn `hosts` into a guess at the infected."""
        generation = self._generation
        if (
            not self._state
            or not self._state[WARM_STARTS][0, NEXT_GENERATION, VALUE, self._nodes].min() > 1
            or not self._state["infected"][0].any()
        ):
            return generation.everyone
        for age in range(len(hosts) if generation.contact.count else 1):
            hosts[age] *= self._prevalence(generation.component.grid.ages[age])
        return np.maximum(np.hstack([hosts[0], *generation.forces_of(hosts)]), LEAST * generation.everyone)

    def _prevalence(self, age: float) -> Array:
        state = self._state
        place = float(np.interp(age, state["ages"], np.arange(len(state["ages"]))))
        younger, older = int(place), min(int(place) + 1, len(state["ages"]) - 1)
        infected, hosts = (
            (1 - place % 1) * state[name][:, younger, self._nodes] + place % 1 * state[name][:, older, self._nodes]
            for name in ("infected", "hosts")
        )
        return self._at_phases(ratio(infected, hosts))

    def _at_phases(self, values: Array) -> Array:
        """From (earlier phases, nodes) to (nodes, phases), by straight lines round the period."""
        return at_phases(values, self._generation.shape[2]).T
