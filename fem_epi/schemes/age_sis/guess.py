"""Starts for the iterations, from the state of a nearby job with perhaps other ages and phases."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.schemes.age_sis.generation import Generation
from fem_epi.schemes.age_sis.growth import Start
from fem_epi.schemes.interface import Mode

# The key in a state of the outlines of its two modes, as (phases, mode, part of the outline, nodes).
OUTLINES = "warm_start"
NEXT_GENERATION, DISTURBANCE = 0, 1
# A start has at least this share of all hosts. An iteration heeds such entries, and so sees a patch that now leads.
LEAST = 1e-24


def outline(generation: Generation[Any], mode: Mode) -> Array:
    """Its value, and its share of the newborn and of all hosts. Each is (nodes, phases)."""
    hosts, weights = generation.component.hosts, generation.component.grid.weights
    summed = ratio(np.tensordot(weights[: len(mode.vector)], mode.vector, 1), hosts.summed(weights))
    return np.stack([np.full(summed.shape, mode.value), ratio(mode.vector[0], hosts.at_age(0)), summed])


class Guess:
    """From the first of the `states` that is of a `threshold`, `steady` or `periodic` on as many nodes, if any is."""

    def __init__(self, generation: Generation[Any], nodes: int, *states: Mapping[str, Array] | None) -> None:
        fitting = (state for state in states if state and OUTLINES in state and state[OUTLINES].shape[-1] == nodes)
        self._generation, self._state, self._nodes = generation, next(fitting, None), generation.component.nodes

    def start(self, which: int) -> Start | None:
        """For that mode."""
        if self._state is None:
            return None
        generation = self._generation
        values, newborn, summed = self._state[OUTLINES][:, which][..., self._nodes].transpose(1, 0, 2)
        if not summed.any():
            return None
        forces = generation.forces_of(generation.hosts() * self._at_phases(summed)) if generation.contact.count else ()
        u = np.hstack([self._at_phases(newborn) * generation.component.hosts.at_age(0), *forces]) / summed.max()
        return Start(np.maximum(u, LEAST * generation.everyone), float(values.flat[summed.argmax()]))

    def state_start(self, hosts: Array) -> Array:
        """For the endemic state. It may turn `hosts` into a guess at the infected."""
        generation = self._generation
        if self._state is None or not self._state["infected"][0][:, self._nodes].any():
            return generation.everyone
        for age in range(len(hosts) if generation.contact.count else 1):
            hosts[age] *= self._prevalence(self._state, generation.component.grid.ages[age])
        return np.maximum(np.hstack([hosts[0], *generation.forces_of(hosts)]), LEAST * generation.everyone)

    def _prevalence(self, state: Mapping[str, Array], age: float) -> Array:
        place = float(np.interp(age, state["ages"], np.arange(len(state["ages"]))))
        younger, older = int(place), min(int(place) + 1, len(state["ages"]) - 1)
        infected, hosts = (
            (1 - place % 1) * state[name][:, younger, self._nodes] + place % 1 * state[name][:, older, self._nodes]
            for name in ("infected", "hosts")
        )
        return self._at_phases(ratio(infected, hosts))

    def _at_phases(self, values: Array) -> Array:
        """From (earlier phases, nodes) to (nodes, phases), by straight lines round the period."""
        phases = self._generation.shape[2]
        places = np.arange(phases) * len(values) / phases
        before = places.astype(int)
        return values[before].T * (1 - places % 1) + values[(before + 1) % len(values)].T * (places % 1)
