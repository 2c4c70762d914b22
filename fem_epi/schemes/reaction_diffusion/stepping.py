"""Steps a reaction-diffusion system: half a step of reaction, a step of diffusion, half a step of reaction."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel
from fem_epi.fem.convolution import Convolution
from fem_epi.fem.diffusion import Diffusion
from fem_epi.fem.space import Space
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.simd.compiler import SMALLEST, CompiledLoop, Like, Values

# How far the results of order 2 and 3 may differ, against a species' largest value, before a step counts as stiff.
STIFF = 3e-3
MOST_SUBSTEPS = 4096


class SplitStepper:
    """Reactions take Shu and Osher's Runge–Kutta step of order 3, which is a mean of Euler steps.

    So it is non-negative whenever they are. If one is not, or the step is stiff, it is taken again in halves.
    """

    def __init__(self, system: ReactionDiffusion, space: Space, start: Array, dt: float, horizon: float) -> None:
        self._species, self._dt = system.species, dt
        self._tracked = system.species.index(system.infected[0])
        self._evaluate = system.evaluator(space.sites)
        self._diffusions = [Diffusion(space, coefficient, dt, horizon) for coefficient in system.diffusions]
        self._spreads = {
            name: (source, Convolution(kernel, space.mesh)) for name, (source, kernel) in system.spreads.items()
        }
        self.state = {"densities": self._held(start.copy())}

    def densities(self) -> dict[str, Array]:
        return dict(zip(self._species, self.state["densities"], strict=True))

    def tracked(self) -> Array:
        return self.state["densities"][self._tracked]

    def smallest(self) -> float:
        return float(self.state["densities"].min())

    def advance(self) -> None:
        with np.errstate(all="ignore"):
            u = self._reacted(self.state["densities"])
            in_parallel(lambda k: self._diffusions[k](u[k, :, None]), range(len(u)), u.size)
            self.state["densities"] = self._held(self._reacted(u))

    def _held(self, u: Array) -> Array:
        for diffusion, density in zip(self._diffusions, u, strict=True):
            diffusion.hold(density)
        return u

    def _reacted(self, start: Array) -> Array:
        substeps = 1
        while substeps <= MOST_SUBSTEPS:
            u: Array | None = start
            for _ in range(substeps):
                u = u if u is None else self._runge_kutta(u, self._dt / 2 / substeps)
            if u is not None:
                return u
            substeps *= 2
        raise ArithmeticError("the reactions blow up, or take a species below 0 however short the step")

    def _runge_kutta(self, start: Array, span: float) -> Array | None:
        u, heun, stage = start, np.empty_like(start), _stage[1]
        for number in range(3):
            values = dict(zip(self._species, u, strict=True))
            for name, (source, convolution) in self._spreads.items():
                values[name] = convolution(u[source])
            following = np.empty_like(start)
            for k, change in enumerate(self._evaluate(values)):
                following[k] = change
                if not stage(number, span, start[k], u[k], heun[k], following[k]):
                    return None
            u = following
        return u


@CompiledLoop
def _stage(like: Like, number: int, span: float, start: Values, u: Values, heun: Values, out: Values) -> bool:
    """Turns the reactions in `out` into the next stage. False if its Euler step is negative, or the step stiff."""
    kept = (0.0, 3 / 4, 1 / 3)[number]
    sound = True
    for node in range(len(u)):
        euler = u[node] + span * out[node]
        euler = 0.0 if abs(euler) < SMALLEST else euler
        sound &= (euler >= 0) & (euler < 1e150)
        out[node] = kept * start[node] + (1 - kept) * euler
        if number == 1:
            heun[node] = (start[node] + euler) / 2
    if number < 2 or not sound:
        return sound
    largest = gap = 0.0
    for node in range(len(u)):
        largest, gap = max(largest, out[node], start[node]), max(gap, abs(out[node] - heun[node]))
    return gap <= STIFF * largest
