"""Kim's scheme: backward Euler along the characteristics, with the infection term split so that it keeps order."""

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.age_sis.rates import Local, SISRates
from fem_epi.engines.age_sis.steps import behind
from fem_epi.kernels.kim_terms import step_terms
from fem_epi.operators.transport.operator import Operator
from fem_epi.operators.transport.shifted import ShiftedSolver
from fem_epi.solvers.options import Job

# A guess is scaled with the change in the younger, but by no more than this.
LARGEST_RESCALING = 1e6


class KimSteps:
    keeps_modes = True

    def __init__(self, operator: Operator, rates: SISRates, job: Job) -> None:
        self._rates, self._dt = rates, rates.grid.dt
        self.solver = ShiftedSolver(operator, self._dt)
        self.blocks: dict[str, Array] = {}

    def survival(self, eigenvalue: float) -> Array:
        return 1 / (1 + self._dt * (eigenvalue + self._rates.mortality))

    def survive(self, newborn: Array, hosts: Array, accuracy: float, discount: float) -> None:
        stale, hosts[0], mortality = hosts[0].copy(), newborn, self._rates.mortality
        for age in range(1, len(hosts)):
            younger, change = discount * behind(hosts[age - 1]), behind(ratio(hosts[age - 1], stale))
            stale = hosts[age].copy()
            hosts[age] *= np.minimum(change, LARGEST_RESCALING)
            self.solver.solve(
                self._dt * mortality[(age - 1) % len(mortality)], younger, hosts[age], accuracy / len(hosts)
            )

    def solve(
        self, rates: Local, hosts: Array, force: Array, younger: Array, previous: Array, out: Array, tolerance: float
    ) -> None:
        """The infected from those a step younger, and those of the same age a step ago."""
        diagonal, source = self.block("diagonal", out), self.block("source", out)
        step_terms.on_rows(out.shape, self._dt, *rates, hosts, force, younger, previous, diagonal, source, out)
        self.solver.solve(diagonal, source, out, tolerance)

    def block(self, name: str, like: Array) -> Array:
        """Scratch memory of that shape."""
        if name not in self.blocks or self.blocks[name].shape != like.shape:
            self.blocks[name] = np.empty(like.shape)
        return self.blocks[name]
