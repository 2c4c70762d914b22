"""What a run of hosts reports, besides its front."""

from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.schemes.reaction_diffusion.course import peak
from fem_epi.solvers.marching import Stepper


class Outbreak:
    """A stepper whose series has the `species`, `hosts`, `prevalence` and `incidence`."""

    def __init__(self, stepper: Stepper, species: Sequence[str]) -> None:
        self._stepper, self._species = stepper, species
        self.advance, self.totals, self.fields = stepper.advance, stepper.totals, stepper.fields
        self.snapshot, self.restore = stepper.snapshot, stepper.restore

    def describe(self, solution: Solution, step: int) -> None:
        series = solution.tables["series"]
        hosts, prevalence = float(series["hosts"][-1]), series["prevalence"]
        solution.figures |= {
            "population": hosts,
            "shares": {name: float(series[name][-1]) / (hosts or 1) for name in self._species},
            "prevalence": float(prevalence[-1]),
            "prevalence_max": peak(prevalence, smooth=self._is_smooth(prevalence)),
            "cases": float(np.trapezoid(series["incidence"], series["time"])),
        }
        self._stepper.describe(solution, step)

    @staticmethod
    def _is_smooth(values: Array) -> bool:
        """Whether the greatest value is an inner one, where the bend is like its neighbours' and not a kink."""
        top = int(values.argmax())
        bends = -np.diff(values[max(top - 2, 0) : top + 3], 2)
        return len(bends) == 3 and bool(bends.min() > bends.max() / 2)
