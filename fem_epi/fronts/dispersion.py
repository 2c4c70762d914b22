"""From the growth rate of an exponential tail `exp(−λx)` to the speeds of fronts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.core.solution import AboutSpeeds, Table
from fem_epi.solvers.krylov import Monitor
from fem_epi.solvers.threshold.operators import GenerationMap, InvasionProblem, Mode
from fem_epi.solvers.threshold.roots import growth_rate

Growth = Callable[[float], float]
# Movement changes a wave by about the square of the inverse of this multiple of the minimal speed: by nothing.
FASTEST = 1e6
# The speed is a minimum, so the growth rates are needed to twice the digits of its place.
TAIL_TOLERANCE = 1e-10
# The decay rate of a tail that is flat to any kernel but one with a fat tail.
FLAT = 1e-30
WASHED_OUT = (
    "minimal_speed_upstream is negative: the drift sweeps even the rear of an outbreak downstream, so it lasts at no "
    "fixed place, whatever r0 is"
)
ACCELERATES = "a kernel has so fat a tail that a front speeds up for ever, so no speed of a front is given"
# Without diffusion the speed falls to a limit as the tail steepens. It is there once growth adds this share of a drift.
STEEPEST = 1e-6
FADES = AboutSpeeds("a small introduction does not grow, so linear theory has no wave")
STANDS = AboutSpeeds("nothing carries the infection from place to place, so there is no wave")
BISTABLE = (
    "a small introduction does not grow but a large one persists, so a front is bistable and has no minimal speed; "
    'task = "profile" finds its speed, and task = "evolve" measures it'
)


@dataclass(frozen=True)
class Dispersion:
    """A tail moves at `growth(λ) / λ`. The least of these is `minimal_speed`, at `decay_rate`; None without a wave.

    `is_bistable` finds out whether a large introduction persists though a small one does not grow. Such a front has one
    speed, which the linearisation does not give. A front `accelerates` if even the flattest tail grows without bound.

    With a drift the tail leads downstream, and `upstream` is the other way. A front that only drifts has no decay rate.
    """

    growth: Growth
    growth_rate: float
    minimal_speed: float | None
    decay_rate: float | None
    is_bistable: Callable[[], bool] = field(default=lambda: False)
    accelerates: bool = False
    upstream: "Dispersion | None" = None

    def figures(self) -> dict[str, float | None]:
        return {"growth_rate": self.growth_rate, **self.speeds()}

    def speeds(self) -> dict[str, float | None]:
        upstream = {f"{name}_upstream": each for name, each in self.upstream.speeds().items()} if self.upstream else {}
        return {"minimal_speed": self.minimal_speed, "decay_rate": self.decay_rate, **upstream}

    def horizon(self, dt: float) -> float:
        """A few times the time in which the infection grows or fades."""
        return float(np.clip(4 / max(abs(self.growth_rate), 1e-300), 8 * dt, 1e4 * dt))

    def remarks(self) -> list[str]:
        if self.growth_rate <= 0:
            return [BISTABLE if self.is_bistable() else FADES]
        if self.accelerates:
            return [ACCELERATES]
        if self.upstream and (self.upstream.minimal_speed or 0) < 0:
            return [WASHED_OUT]
        return [] if self.minimal_speed is not None else [STANDS]

    def tables(self) -> dict[str, Table]:
        if self.decay_rate is None:
            return {}
        rates = self.decay_rate * 2 ** np.linspace(-2.5, 2, 46)
        speeds = np.array([self.growth(rate) / rate for rate in rates])
        return {"dispersion": {"decay_rate": rates[np.isfinite(speeds)], "speed": speeds[np.isfinite(speeds)]}}

    def wave(self, speed: float | None) -> tuple[float, float] | None:
        """The speed, by default the minimal one, and the decay rate of its wave. None if those are yet to be found."""
        from scipy.optimize import brentq

        if self.is_bistable():
            if speed is not None:
                raise InputError("is found with the profile of a bistable front, so leave it out", "wave.speed")
            return None
        if self.minimal_speed is None or self.decay_rate is None:
            raise InputError(f'{self.remarks()[0]} and no minimal speed; see task = "threshold"', "parameters")
        # The minimal speed as a report prints it is accepted.
        if speed is None or self.minimal_speed * (1 - 5e-6) <= speed <= self.minimal_speed * (1 + 1e-10):
            return self.minimal_speed, self.decay_rate
        if speed < self.minimal_speed:
            raise InputError(
                f"no wave moves at {speed:g}: the minimal speed is {self.minimal_speed:.7g}; ask for that or more",
                "wave.speed",
            )
        if speed > FASTEST * self.minimal_speed:
            raise InputError(
                f"is more than {FASTEST:g} times the minimal speed, {self.minimal_speed:.7g}; such a wave is only a "
                "well-mixed outbreak stretched out, so ask for a slower one",
                "wave.speed",
            )
        return speed, brentq(lambda rate: self.growth(rate) - speed * rate, 0, self.decay_rate, xtol=1e-300, rtol=1e-14)

    def bistable_decay(self, speed: float, near: float) -> float | None:
        """The rate at which the tail of a bistable front of that speed decays, if it does so exponentially."""
        from scipy.optimize import brentq

        rates = near * 2.0 ** np.arange(-20, 20)
        for low, high in zip(rates, rates[1:], strict=False):
            if self.growth(low) - speed * low < 0 <= self.growth(high) - speed * high:
                return float(
                    brentq(lambda rate: min(self.growth(rate), 1e100) - speed * rate, low, high, xtol=1e-12 * low)
                )
        return None


NO_GROWTH = Dispersion(lambda rate: 0.0, 0.0, None, None)


def disperse(growth: Growth, drift: float = 0.0) -> Dispersion:
    """`growth` is convex, and may be infinite from some rate on. With a `drift` of that speed it has two sides."""
    downstream = _least_speed(growth, drift)
    return replace(downstream, upstream=_least_speed(lambda rate: growth(-rate), drift)) if drift else downstream


def _least_speed(growth: Growth, drift: float) -> Dispersion:
    even = growth(0.0)
    if even <= 0:
        return Dispersion(growth, even, None, None)
    if growth(FLAT) > 2 * even + 1e-6:
        return Dispersion(growth, even, None, None, accelerates=True)
    from scipy.optimize import minimize_scalar

    def speed(logarithm: float) -> float:
        return min(growth(math.exp(logarithm)) / math.exp(logarithm), 1e100)

    at = math.log(even / drift) if drift else 0.0
    here = speed(at)
    stride = 1.0 if speed(at + 1) < here else -1.0
    while (there := speed(at + stride)) < here or here == 1e100:
        if drift and stride > 0 and here - there < STEEPEST * drift and even < STEEPEST * drift * math.exp(at):
            limit = there - (here - there) / (math.e - 1)
            return Dispersion(growth, even, drift * round(limit / drift, 8) + 0.0, None)
        at, here = at + stride, there
        if abs(at) > 40:
            return Dispersion(growth, even, None, None)
    least = minimize_scalar(lambda step: speed(at + step), bounds=(-1, 1), method="bounded", options={"xatol": 1e-9})
    return Dispersion(growth, even, float(least.fun), math.exp(at + least.x))


def tail_growth(
    in_tail: Callable[[float], GenerationMap | None], generation: Mode, moving: Growth, monitor: Monitor = None
) -> Growth:
    """From the operator of the infected in a tail, which is None where a kernel has no finite moment.

    Each growth rate starts from the nearest that is known, as if the difference came from what `moving` adds and from
    some more diffusion.
    """
    known: dict[float, Mode] = {}

    def growth(decay: float) -> float:
        if (operator := in_tail(decay)) is None:
            return math.inf
        if decay not in known:
            problem = InvasionProblem(operator, monitor=monitor)
            if known:
                near = min(known, key=lambda each: abs(each - decay))
                rise = (known[near].value - known[0.0].value - moving(near)) / near**2 if abs(near) > FLAT else 0.0
                guess = known[near].value + moving(decay) - moving(near) + rise * (decay**2 - near**2)
                problem = InvasionProblem(operator, known[near].vector, guess, monitor)
            known[decay] = growth_rate(problem, TAIL_TOLERANCE, generation)
        return known[decay].value if known[decay].converged or not decay else math.inf

    growth(0.0)
    return growth
