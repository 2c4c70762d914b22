"""The wave of `infection-age`. Its unknowns are each group's susceptible and incidence `i(0, z)`."""

import math
from functools import cache

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.engines.renewal.renewal import Renewal, reached_groups
from fem_epi.fronts.wave import Integral, Line, WaveProblem, approach_rate

AGES_SHOWN = 41
# A wave spares about exp(−r0) of the susceptible, which underflows past this.
FIERCEST = 700


class AgeWave:
    """Those infected `a` ago have diffused for that long, and the front has moved on by `c a`.

    So every integral over age is a convolution of the incidence, with `exp((i c k − d k²) a)` in its symbol.
    """

    def __init__(self, renewal: Renewal, speed: float, rate: float) -> None:
        self._renewal, self._speed, self._rate, self._count = renewal, speed, rate, renewal.model.count
        self._diffusion = renewal.diffusions["infected"]
        self._symbols: dict[tuple[int, int, float], Array] = {}
        late = min(each.late_removal for each in renewal.integrals)
        if late == 0:
            raise InputError(
                'is 0 at great ages, so the infected never leave and the wave is no pulse; use task = "evolve"',
                "parameters.recovery",
            )
        if renewal.r0 > FIERCEST:
            raise InputError(
                f"gives r0 = {renewal.r0:.3g}, and past {FIERCEST} the susceptible fall too steeply for a profile; "
                'check its unit, or use task = "threshold" for the speed alone',
                "parameters.transmission",
            )
        self._lifetime = renewal.span.end + 37 / late

    def symbols(self, group: int, frequencies: Array) -> Array:
        """Of each group's force from this one, then of this group's infected, then of its recoveries."""
        key = (group, len(frequencies), float(frequencies[-1]))
        if key not in self._symbols:
            end = self._renewal.span.end
            # Diffusion wipes out high frequencies before their oscillation in age would need resolving.
            fastest = min(frequencies[-1], 4 * self._speed / max(self._diffusion[group], 1e-300))
            edges = np.linspace(0, end, min(math.ceil(end * self._speed * fastest / 10), 2000) + 1)
            integrals = self._renewal.integrals_on(edges)[group]
            exponents = 1j * self._speed * frequencies - self._diffusion[group] * frequencies**2
            parts = np.array_split(exponents, 1 + len(exponents) * len(integrals.ages) // 1_000_000)
            self._symbols[key] = np.hstack([integrals(part) for part in parts])
        return self._symbols[key]

    def problem(self) -> WaveProblem:
        renewal, count, speed, rate = self._renewal, self._count, self._speed, self._rate
        ahead, matrix = renewal.susceptible, renewal.matrix(speed * rate, rate)
        pairs = np.argwhere(matrix > 0)
        roots, vectors = np.linalg.eig(matrix)
        reached = reached_groups(matrix)[1]
        tail = np.abs(vectors[:, np.abs(roots - 1).argmin()])
        order = sorted(range(count), key=lambda g: (g not in reached, -tail[g]))
        attacked = renewal.attack() * np.isin(np.arange(count), reached)

        def react(fields: Array) -> Array:
            force = np.zeros((count, fields.shape[1]))
            np.add.at(force, pairs[:, 0], fields[2 * count :])
            caught = fields[:count] * force
            return np.vstack([-caught, caught - fields[count : 2 * count]])

        def guess(z: Array) -> Array:
            passed = 1 / (1 + np.exp(np.clip(rate * z, -600, 600)))
            sizes = attacked[:, None] * passed + (tail * attacked[order[0]] / tail[order[0]])[:, None] * (1 - passed)
            incidence = speed * rate * sizes * passed * (1 - passed + 1e-12)
            return np.vstack([ahead[:, None] - attacked[:, None] * passed, incidence])

        decays = [approach_rate(each, speed, 0.0, rate) for each in renewal.diffusions["susceptible"]]
        return WaveProblem(
            diffusion=np.append(renewal.diffusions["susceptible"], np.zeros(count)),
            advection=np.repeat([speed, 0.0], count),
            pace=np.repeat([renewal.dispersion.growth_rate, 1.0], count),
            react=react,
            integrals=[self._force(g, h, matrix[g, h]) for g, h in pairs],
            ahead=np.append(ahead, np.zeros(count)),
            decays=np.append(decays, np.full(count, rate)),
            infected=[count + g for g in order],
            decay_rate=rate,
            guess=guess,
            reach=speed * self._lifetime + 9 * math.sqrt(2 * self._diffusion.max() * self._lifetime),
        )

    def _force(self, catcher: int, giver: int, in_tail: float) -> Integral:
        """Preconditioned by the exponential course of infection that agrees with this one in the tail."""
        diffusion = self._diffusion[giver]
        slowing, weakening = (
            self._speed * self._rate - diffusion * self._rate**2,
            self._renewal.matrix(0, 0)[catcher, giver] / in_tail,
        )
        time = (weakening - 1) / slowing if abs(weakening - 1) > 1e-6 else self._lifetime / 37
        return Integral(
            self._count + giver,
            lambda frequencies: self.symbols(giver, frequencies)[catcher],
            time * self._speed,
            time * diffusion,
        )

    def _convolved(self, line: Line, symbol: Array, incidence: Array) -> Array:
        """The FFT's round-off has either sign, and its size is all that it says."""
        return np.abs(line.convolve(symbol, incidence, incidence[-1], self._rate))

    def infected(self, line: Line, incidence: Array) -> Array:
        return np.array(
            [self._convolved(line, self.symbols(g, line.frequencies)[-2], each) for g, each in enumerate(incidence)]
        )

    def recovered(self, line: Line, incidence: Array) -> Array:
        """`d R' + c R` equals all the recoveries ahead of z."""
        from scipy.interpolate import CubicSpline

        rows = []
        for g, each in enumerate(incidence):
            recoveries = self._convolved(line, self.symbols(g, line.frequencies)[-1], each)
            so_far = CubicSpline(-line.z[::-1], recoveries[::-1]).antiderivative()(-line.z)
            symbol = 1 / (self._speed + 1j * self._renewal.diffusions["recovered"][g] * line.frequencies)
            rows.append(self._convolved(line, symbol, so_far))
        return np.array(rows)

    def by_age(self, line: Line, incidence: Array) -> tuple[Array, Array]:
        """Ages, and the infected as (groups, ages, points), for as long as a hundredth of some group is left."""
        span, groups = self._renewal.span, self._renewal.integrals

        @cache
        def lost(group: int, age: float) -> float:
            each = groups[group]
            return float(np.interp(age, span.edges, each.lost_by)) + (
                each.late_removal * (age - span.end) if age > span.end else 0
            )

        candidates = np.linspace(0, self._lifetime, 400)
        oldest = next(
            (age for age in candidates if min(lost(g, age) for g in range(self._count)) > 4.6), self._lifetime
        )
        ages, k = np.linspace(0, oldest, AGES_SHOWN), line.frequencies
        return ages, np.array(
            [
                [
                    self._convolved(line, np.exp((1j * self._speed * k - d * k**2) * age - lost(g, age)), each)
                    for age in ages
                ]
                for g, (d, each) in enumerate(zip(self._diffusion, incidence, strict=True))
            ]
        )
