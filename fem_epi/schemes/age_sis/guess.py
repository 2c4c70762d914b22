"""Starts for the iterations, from the state of a nearby job with perhaps other ages and phases."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.schemes.age_sis.grid import Grid


@dataclass(frozen=True)
class Guess:
    """The `state` of an earlier `threshold`, `steady` or `periodic`, for some `nodes` and a new `grid`."""

    state: Mapping[str, Array]
    nodes: Array
    grid: Grid

    @staticmethod
    def fits(state: Mapping[str, Array] | None, nodes: int) -> bool:
        return state is not None and "r0_by_node" in state and len(state["r0_by_node"]) == nodes

    @property
    def r0(self) -> float:
        return float(self.state["r0_by_node"][self.nodes].max())

    def mode(self) -> Array:
        """The leading mode's share of the hosts of all ages, as (nodes, phases)."""
        hosts = self.state["age_weights"] @ self.state["hosts"]
        return self._at_phases(ratio(self.state["leading_mode"], hosts)[:, self.nodes])

    def prevalence(self, age: int) -> Array:
        """(nodes, phases)"""
        ages = self.state["ages"]
        place = float(np.interp(self.grid.ages[age], ages, np.arange(len(ages))))
        pair = [int(place), min(int(place) + 1, len(ages) - 1)]
        infected, hosts = (
            (1 - place % 1) * self.state[name][:, pair[0], self.nodes]
            + place % 1 * self.state[name][:, pair[1], self.nodes]
            for name in ("infected", "hosts")
        )
        return self._at_phases(ratio(infected, hosts))

    def _at_phases(self, values: Array) -> Array:
        """From (earlier phases, nodes), by straight lines round the period."""
        places = np.arange(self.grid.phases) * len(values) / self.grid.phases
        before = places.astype(int)
        return values[before].T * (1 - places % 1) + values[(before + 1) % len(values)].T * (places % 1)
