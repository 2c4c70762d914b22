"""Infection between ages: Λ from the infected."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.age_sis.grid import SISGrid


def contact_matrix(contact: Coefficient, grid: SISGrid, time: float) -> Array:
    """κ times the weight of the infector's age. It has one row if κ does not depend on `a`."""
    samples = grid.in_sums(contact)
    times = [abs(time - lag * grid.dt) for lag in grid.instants] if contact.depends_on("t") else [time]
    when, ages = grid.in_time(contact, np.array(times)), samples.points
    moments = zip(when.points, when.shares, strict=True)
    values = np.asarray(sum(share * contact(t=each, a=ages[:, None], b=ages[None, :]) for each, share in moments))
    return samples.means(samples.means(values, -1), -2) * (grid.weights / len(times))


class Contact:
    """Over a cycle. Ages whose rows of κ are multiples of each other, as within a band, share one force."""

    def __init__(self, contact: Coefficient, grid: SISGrid) -> None:
        self._grid = grid
        times = grid.phase_times() if contact.depends_on("t") else np.zeros(1)
        # Just before phase 0 is the end of the period.
        times[0] = grid.phases * grid.dt * (len(grid.instants) > 1)
        if contact.constant == 0:
            matrices = np.zeros((1, 1, len(grid.ages)))
        else:
            matrices = np.stack([contact_matrix(contact, grid, time) for time in times], axis=1)
        sizes = matrices.max(axis=(1, 2))
        shapes = matrices[sizes > 0] / sizes[sizes > 0, None, None]
        distinct: dict[bytes, int] = {}
        rows = np.zeros(len(sizes), int)
        rows[sizes > 0] = [distinct.setdefault(shape.round(13).tobytes(), len(distinct)) for shape in shapes]
        self._matrices = shapes[np.unique(rows[sizes > 0], return_index=True)[1]].transpose(1, 0, 2).copy()
        self.rows, self.sizes = (np.resize(part, len(grid.ages)) for part in (rows.astype(np.uint32), sizes))
        self.count = len(distinct)
        self.infectious = self._matrices.any(axis=(0, 1))
        # The grid mixes the ages within a step, so contact between near ages is judged by κ itself.
        middles = grid.dt * (np.arange(grid.steps) + 0.5)
        near = contact(t=times[:, None], a=middles - grid.dt / 64, b=middles + grid.dt / 64)
        self.reaches_younger = bool(np.triu(matrices.any(axis=1), 1).any() or near.any())

    def forces(self, infected: Array) -> Array:
        """From (ages, nodes, phases), perhaps the first ages only, to (distinct forces, nodes, phases)."""
        matrices, lag = self._matrices[:, :, : len(infected)], self._grid.contact_lag
        if len(matrices) == 1:
            return np.roll(np.tensordot(matrices[0], infected, 1), lag, axis=2)
        phases = infected.shape[2]
        each = [matrix @ np.ascontiguousarray(infected[:, :, (n - lag) % phases]) for n, matrix in enumerate(matrices)]
        return np.stack(each, axis=2)

    def at_age(self, forces: Array, age: int) -> Array:
        return self.sizes[age] * forces[self.rows[age]] if self.sizes[age] else np.zeros((1, 1))

    def within(self, age: int) -> Array:
        """The force on an age for each of its own infected, as (1, phases)."""
        return self.at_age(self._matrices[:, None, :, age].transpose(2, 1, 0), age)
