"""Densities summed over all ages and over bands, and the state that a result keeps."""

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.solution import Solution
from fem_epi.engines.age_bands import output_bands
from fem_epi.engines.age_sis.contact import contact_matrix
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.engines.age_sis.plan import SISPlan


class AgeSums:
    def __init__(self, plan: SISPlan) -> None:
        self._plan, grid, bands = plan, plan.grid, plan.job.output.age_bands
        self._sites = plan.space.sites.take(plan.inhabited)
        edges, suffixes = output_bands(bands, grid.dt * grid.steps)
        lower, upper = grid.cells
        overlaps = np.minimum(upper, edges[1:, None]) - np.maximum(lower, edges[:-1, None])
        self._weights = np.vstack([grid.weights, np.where(overlaps > 1e-9 * grid.dt, overlaps, 0)])
        self._suffixes = ["", *suffixes]

    def fields(self, time: float, hosts: Array, infected: Array) -> dict[str, Array]:
        """From arrays of (ages, nodes)."""
        fields: dict[str, Array] = {}
        for suffix, v, i in zip(self._suffixes, self._weights @ hosts, self._weights @ infected, strict=True):
            fields |= {f"hosts{suffix}": v, f"infected{suffix}": i, f"prevalence{suffix}": ratio(i, v)}
        incidences = self._weights @ self._incidence(time, hosts, infected)
        return fields | {f"incidence{suffix}": each for suffix, each in zip(self._suffixes, incidences, strict=True)}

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


def keep_state(
    solution: Solution, grid: SISGrid, mass: Array, times: Array, hosts: Array, infected: Array
) -> tuple[Array, Array]:
    """`hosts` and `infected` are (times, ages, nodes). Returns their totals at each time.

    Adds the table by age, in the mean over the times.
    """
    solution.state |= {
        "times": times,
        "ages": grid.ages,
        "age_weights": grid.weights,
        "mass": mass,
        "hosts": hosts,
        "infected": infected,
    }
    all_hosts, all_infected = hosts @ mass, infected @ mass
    v, i = all_hosts.mean(axis=0), all_infected.mean(axis=0)
    solution.tables["ages"] = {"age": grid.ages, "hosts": v, "infected": i, "prevalence": ratio(i, v)}
    return all_hosts @ grid.weights, all_infected @ grid.weights
