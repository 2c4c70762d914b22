"""The hosts, the infected and the incidence by age, as a result shows them."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.populations import HOSTS
from fem_epi.engines.age_sis.contact import contact_matrix
from fem_epi.engines.age_sis.plan import SISPlan
from fem_epi.engines.snapshots import Makeup, StateSnapshot

COLUMNS = ("hosts", "infected", "prevalence")
FIGURES = ("prevalence", "prevalence_bounds", "prevalence_min", "prevalence_max")
IN_STATE = ("leading_mode", "infected_lower", "infected_upper")
MAKEUP = Makeup(("hosts", "infected"), ["hosts"], ["infected"], FIGURES, COLUMNS, [COLUMNS, ["incidence"]], IN_STATE)


class AgePoints:
    """The axis of age for densities at the ages of the grid."""

    def __init__(self, plan: SISPlan) -> None:
        self._plan, self._grid, self._sites = plan, plan.grid, plan.space.sites.take(plan.inhabited)
        self.oldest = plan.grid.dt * plan.grid.steps
        self.entries = {"ages": plan.grid.ages, "age_weights": plan.grid.weights}

    def summed(self, values: Array) -> Array:
        return self._grid.weights @ values

    def in_bands(self, values: Array, edges: Array) -> Array:
        lower, upper = self._grid.cells
        overlaps = np.minimum(upper, edges[1:, None]) - np.maximum(lower, edges[:-1, None])
        return np.where(overlaps > 1e-9 * self._grid.dt, overlaps, 0) @ values

    def densities(self, values: Array) -> Array:
        return values

    def snapshot(self, time: float, hosts: Array, infected: Array) -> StateSnapshot:
        """From arrays of (ages, nodes)."""
        values = {"hosts": hosts, "infected": infected, "incidence": self._incidence(time, hosts, infected)}
        return StateSnapshot(values, {HOSTS: self})

    def _incidence(self, time: float, hosts: Array, infected: Array) -> Array:
        """`(γ i + Λ)(v − i)`, which leaves out those who are born infected."""
        model, grid, inhabited = self._plan.model, self._plan.grid, self._plan.inhabited
        samples = grid.in_sums(model.transmission)
        # No step takes γ at age 0 or time 0 itself, so it need have no value there.
        ages = np.maximum(samples.points, grid.dt / 4)[:, None, None]
        gamma = samples.means(model.transmission(self._sites, t=time + 1e-9 * grid.dt, a=ages), -3)
        gamma = gamma.reshape(-1, gamma.shape[-2])
        if gamma.shape[1] > 1:
            gamma, known = np.zeros((len(gamma), hosts.shape[1])), gamma
            gamma[:, inhabited] = known
        force = gamma * infected
        if model.contact.constant != 0:
            force += contact_matrix(model.contact, grid, time + 1e-9 * grid.dt) @ infected
        # Kim's scheme may have more infected than hosts, and says so. Then none are left to infect.
        force *= np.maximum(hosts - infected, 0)
        return force
