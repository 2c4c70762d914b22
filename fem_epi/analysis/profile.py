"""The task `profile`: the shape of a travelling wave."""

import numpy as np

from fem_epi.analysis.habitat import habitat_figures
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.schemes.interface import Scheme


def profile(scheme: Scheme) -> Solution:
    from fem_epi.fronts.wave_solver import solve_wave

    habitat = scheme.habitat()
    assert habitat is not None
    if isinstance(habitat, UnevenHabitat):
        cure = 'give a constant, or use task = "evolve"'
        raise InputError(f"{habitat.how}, where no wave keeps its shape; {cure}", habitat.key)
    speed, decay_rate = habitat.dispersion.wave(scheme.job.wave.speed)
    solution, wave = habitat_figures(habitat, speed), habitat.wave(speed, decay_rate)
    found = solve_wave(wave.problem(), scheme.job.numerics.tolerance, scheme.observer)
    middle, columns = wave.describe(solution, found)
    solution.tables["profile"] = {"z": found.line.z - np.nan_to_num(middle), **columns}
    solution.figures |= {"speed": speed, "wave_decay_rate": decay_rate, "residual": found.residual}
    if found.failure:
        solution.give_up(f"{found.failure}; no such wave may exist, so try a greater speed, or evolve")
    return solution
