"""The steps of the hosts, which only die and move."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.rates import SISRates
from fem_epi.kernels.cohorts import SURVIVAL, Force, Slopes, SweepArrays, sweep_ages
from fem_epi.operators.transport.heat import Heat
from fem_epi.operators.transport.operator import Operator
from fem_epi.solvers.options import Job


class StrangSteps:
    def __init__(self, operator: Operator, rates: SISRates, job: Job) -> None:
        self._rates, self._dt = rates, rates.grid.dt
        self.heat = Heat(operator, self._dt, rates.model.max_age, cheapest=job.on_coarser_mesh)
        self.keeps_modes = self.heat.exact

    def survival(self, eigenvalue: float) -> Array:
        mortality = self._rates.mortality
        return np.exp(-self._dt * (eigenvalue + (mortality[0::2] + mortality[1::2]) / 2))

    def survive(self, newborn: Array, hosts: Array, accuracy: float, discount: float) -> None:
        hosts[0] = newborn
        sweep_ages(SURVIVAL, self.heat.step, self._dt, SweepArrays(), Force(), [self._survivors], hosts, discount)

    @cached_property
    def _survivors(self) -> Slopes:
        return Slopes(np.exp(-self._dt / 2 * self._rates.mortality))
