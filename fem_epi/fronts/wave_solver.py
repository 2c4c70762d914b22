"""Finds a wave, widening and refining its grid as it needs."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.fronts.wave import Line, WaveProblem
from fem_epi.fronts.wave_newton import WaveNewton

# The tail is followed for this many decay lengths; the FFT's round-off is still far below it.
TAIL = 17
MAX_POINTS, MAX_GRIDS = 150_000, 24
# Enough to solve on the largest grid, and some tens of seconds.
MAX_WORK = 3e8
# A grid is refined until sixth differences are this small, and widened until the profile is this flat behind.
ROUGHNESS, FLATNESS = 2e-6, 1e-7
# Past this ratio of a species' diffusion over the tail's length to its reaction, it outspreads the largest grid.
STIFFEST = 1e7


@dataclass(frozen=True)
class Profile:
    line: Line
    species: Array
    speed: float
    residual: float
    failure: str | None


def solve_wave(problem: WaveProblem, tolerance: float, observer: Observer) -> Profile:
    length = 1 / problem.decay_rate
    left, right, spacing = -max(20 * length, problem.reach / 3), TAIL * length, 0.2 * length
    _require_one_scale(problem, (right - left) / spacing)
    line = Line(left, right, spacing, problem.reach)
    species = problem.guess(line.z)
    pinned = float(species[problem.infected[0], -1])
    failure, residual, fresh, speed = None, math.inf, True, float(problem.advection[0])

    spent = 0

    def goes_on(grids: int, residual: float, work: int) -> bool:
        observer.progress("grids", grids, None, residual)
        observer.offer(dict)
        return spent + work < MAX_WORK

    for grids in range(1, MAX_GRIDS + 1):
        newton = WaveNewton(problem, line, species, speed, pinned, not fresh)
        species, residual = newton.run(max(tolerance, 1e-8), 1.0 if fresh else 100.0, partial(goes_on, grids))
        spent, speed = spent + newton.work, newton.speed
        solved = residual <= max(tolerance, 1e-8)
        sizes = _variation(species, problem.ahead)
        inner = species[:, len(line.z) // 20 :]
        rough = (np.abs(np.diff(inner, 6)) / sizes).max() > 64 * ROUGHNESS
        cramped = (np.ptp(species[:, line.z <= 0.85 * left], axis=1) / sizes[:, 0]).max() > FLATNESS
        # How a bistable wave decays ahead is not known before its speed is.
        offsets = np.abs(species - problem.ahead[:, None])[:, line.z >= 0.85 * right]
        cut_short = problem.behind is not None and (offsets / sizes).max() > FLATNESS
        if solved and not (rough or cramped or cut_short or fresh):
            return Profile(line, species, speed, residual, None)
        right *= 1.8 if cut_short else 1
        left, spacing = left * (1.8 if cramped else 1), spacing / (2 if rough or not solved else 1)
        failure = "the profile does not level off ahead" if cut_short else "the profile is too steep to resolve"
        failure = "the profile does not level off behind" if cramped else failure
        failure = failure if solved else f"the profile did not converge: its residual is {residual:.2g}"
        if (
            (right - left) / spacing > MAX_POINTS
            or grids == MAX_GRIDS
            or spent >= MAX_WORK
            or (not solved and grids > 3)
        ):
            break
        finer, fresh = Line(left, right, spacing, problem.reach), residual > 1e-3
        species = problem.guess(finer.z) if fresh else _carried(line.z, species, finer.z)
        line, speed = finer, float(problem.advection[0]) if fresh else speed
    return Profile(line, species, speed, residual, failure)


def _variation(species: Array, ahead: Array) -> Array:
    """How far each species leaves the state ahead, with a floor that keeps its round-off from counting as a shape."""
    largest = np.abs(species).max(axis=1, keepdims=True)
    return np.abs(species - ahead[:, None]).max(axis=1, keepdims=True) + 1e-6 * largest + 1e-12 * largest.max()


def _require_one_scale(problem: WaveProblem, points: float) -> None:
    stiffness = float((problem.diffusion * problem.decay_rate**2 / problem.pace).max())
    if not (stiffness <= STIFFEST and points <= MAX_POINTS):
        cause = "one species diffuses" if stiffness > STIFFEST else "an infection or its dispersal reaches"
        raise InputError(
            f"the wave decays over a length of {1 / problem.decay_rate:.2g}, but {cause} so much further that no grid "
            f"of {MAX_POINTS:,} points holds both; check the units of the rates, or use "
            'task = "threshold" for the speed alone',
            "parameters",
        )


def _carried(z: Array, species: Array, finer: Array) -> Array:
    from scipy.interpolate import PchipInterpolator

    # The harmonic mean of an empty species' slopes overflows on its way to 0.
    with np.errstate(over="ignore"):
        return PchipInterpolator(z, species, axis=1)(np.clip(finer, z[0], z[-1]))
