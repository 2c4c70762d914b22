"""The travelling wave of a reaction-diffusion system."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.engines.ageless.theory.kinetics import Kinetics
from fem_epi.engines.ageless.theory.well_mixed import WellMixed
from fem_epi.fronts.wave import Integral, WaveProblem, approach_rate, crossing, peak

if TYPE_CHECKING:
    from fem_epi.fronts.wave_solver import Profile


class SystemWave:
    """`tail` is the wave's speed and decay rate, or None if it is bistable."""

    def __init__(self, kinetics: Kinetics, tail: tuple[float, float] | None) -> None:
        if tail and kinetics.behind is None:
            raise InputError("an outbreak comes to no equilibrium, so a wave has no state behind", "parameters")
        self._kinetics = kinetics
        self.problem = partial(_problem, kinetics, *tail) if tail else partial(_bistable_problem, kinetics)

    def describe(self, solution: Solution, profile: "Profile") -> tuple[float, dict[str, Array]]:
        system = self._kinetics.mixed.system
        z, lead, shown = profile.line.z, profile.species[system.tracked].sum(axis=0), system.folded(profile.species)
        is_front = lead[0] > 1e-4 * lead.max()
        width = crossing(z, lead, 0.1 * lead[0]) - crossing(z, lead, 0.9 * lead[0]) if is_front else None
        solution.figures |= {
            "front_width": width,
            "behind": shown[:, 0].tolist(),
            "infected_peak": peak(lead),
        }
        middle = crossing(z, lead, (lead[0] if is_front else lead.max()) / 2)
        return middle, dict(zip(system.compartments, shown, strict=True))


def _problem(kinetics: Kinetics, speed: float, rate: float) -> WaveProblem:
    mixed = kinetics.mixed
    growth, lead = kinetics.dispersion.growth_rate, mixed.infected[0]
    times, states = kinetics.outbreak
    behind = states[:, -1] if kinetics.behind is None else kinetics.behind
    rising = int(np.argmax(states[lead] >= states[lead].max() / 2))
    roots, vectors = np.linalg.eig(kinetics.tail_matrix(rate))
    tail = np.abs(vectors[:, roots.real.argmax()])
    if tail[0] < 1e-9 * tail.max():
        raise InputError(
            f"the wave's tail holds no {mixed.system.compartment_of(mixed.system.infected[0])}; "
            "list first a species that leads it",
            "parameters.infected",
        )

    def guess(z: Array) -> Array:
        """The well-mixed outbreak, stretched so that its tail has the wave's decay rate, and damped behind."""
        when = times[rising] - z * rate / growth
        u = np.exp([np.interp(when, times, np.log(np.abs(state) + 1e-300)) for state in states])
        ahead = 1 / (1 + np.exp(np.clip(3 - rate * z, -50, 50)))
        u[mixed.infected] = (1 - ahead) * u[mixed.infected] + ahead * u[lead] * tail[:, None] / tail[0]
        return behind[:, None] + (u - behind[:, None]) * np.exp(np.minimum(rate * z + 5, 0) / 4)

    jacobian = mixed.slopes(kinetics.ahead).diagonal()
    decays = np.array(
        [approach_rate(d, speed, slope, rate) for d, slope in zip(mixed.diffusions, jacobian, strict=True)]
    )
    decays[mixed.infected] = rate
    return WaveProblem(
        diffusion=mixed.diffusions,
        advection=np.full(mixed.count, speed),
        pace=np.full(mixed.count, growth),
        react=mixed.react,
        integrals=_integrals(mixed, rate),
        ahead=kinetics.ahead,
        decays=decays,
        infected=mixed.infected,
        decay_rate=rate,
        guess=guess,
        reach=_reach(mixed),
    )


def _bistable_problem(kinetics: Kinetics) -> WaveProblem:
    """The search starts from a front that stands."""
    mixed, ahead, behind, rate = kinetics.mixed, kinetics.ahead, kinetics.bistable_equilibrium, 1 / kinetics.own_length
    assert behind is not None
    return WaveProblem(
        diffusion=mixed.diffusions,
        advection=np.zeros(mixed.count),
        pace=np.full(mixed.count, kinetics.own_pace),
        react=mixed.react,
        integrals=_integrals(mixed, rate / 2),
        ahead=ahead,
        decays=np.full(mixed.count, rate),
        infected=mixed.infected,
        decay_rate=rate,
        guess=lambda z: ahead[:, None] + (behind - ahead)[:, None] / (1 + np.exp(np.clip(rate * z, -50, 50))),
        reach=_reach(mixed),
        behind=behind,
    )


def _integrals(mixed: WellMixed, rate: float) -> list[Integral]:
    return [
        Integral(
            source,
            partial(kernel.transform, dimension=mixed.dimension),
            0.0,
            (1 - 1 / kernel.moment(rate, mixed.dimension)) / rate**2,
        )
        for source, kernel in mixed.system.convolutions.values()
    ]


def _reach(mixed: WellMixed) -> float:
    return max((kernel.reach(mixed.dimension, 1e-18) for _, kernel in mixed.system.convolutions.values()), default=0.0)
