"""The task `profile`: the shape of a travelling wave."""

import numpy as np

from fem_epi.analysis.tasks.habitat import habitat_figures
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Scheme
from fem_epi.fronts.habitat import EvenHabitat, UnevenHabitat
from fem_epi.fronts.wave import WaveProblem

# A speed below this share of the wave's own scale cannot be told from 0.
STILL = 1e-6


def profile(scheme: Scheme) -> Solution:
    from fem_epi.fronts.wave_solver import solve_wave

    for kernel in (each for each in scheme.model.dispersal_kernels() if not each.is_thin):
        cure = 'give one that falls at least exponentially, or use task = "evolve"'
        raise InputError(f"has so fat a tail that fronts have no finite speed; {cure}", kernel.key)
    habitat = scheme.habitat()
    assert habitat is not None
    if isinstance(habitat, UnevenHabitat):
        cure = 'give a constant, or use task = "evolve"'
        raise InputError(f"{habitat.how}, where no wave keeps its shape; {cure}", habitat.key)
    tail = habitat.dispersion.wave(scheme.job.wave.speed)
    solution, wave = habitat_figures(habitat, tail and tail[0], with_remarks=False), habitat.wave(tail)
    problem = wave.problem()
    found = solve_wave(problem, scheme.job.numerics.tolerance, scheme.observer)
    middle, columns = wave.describe(solution, found)
    solution.tables["profile"] = {"z": found.line.z - np.nan_to_num(middle), **columns}
    speed, decay_rate = tail or _bistable_tail(habitat, problem, found.speed)
    solution.figures |= {"speed": speed, "wave_decay_rate": decay_rate, "residual": found.residual}
    if found.failure:
        solution.give_up(f"{found.failure}; no such wave may exist, so try {'a greater speed, or ' * bool(tail)}evolve")
    elif tail is None:
        course = "advances" if speed > 0 else "retreats, so its speed is negative" if speed else "stands"
        solution.warnings.append(
            f"a small introduction does not grow but a large one persists, so the front is bistable; it {course}"
        )
    return solution


def _bistable_tail(habitat: EvenHabitat, problem: WaveProblem, speed: float) -> tuple[float, float | None]:
    if abs(speed) * problem.decay_rate < STILL * problem.pace.max():
        speed = 0.0
    return speed, habitat.dispersion.bistable_decay(speed, problem.decay_rate)
