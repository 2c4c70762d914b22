"""The linearised scheme: `r0`, and the rate at which a small disturbance grows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.generation import SISGeneration
from fem_epi.engines.interface import Mode
from fem_epi.solvers.perron.acceleration import Family
from fem_epi.solvers.perron.bracketing import Radius, bracketed_root
from fem_epi.solvers.perron.ground_state import NodeResponse
from fem_epi.solvers.perron.root import perron_root

# A change in the logarithm of a rate that is safe to make at once.
DOUBLING = 0.7
# The same for the growth over a whole life.
LIFETIME_REACH = 3.0
R0 = "r0"
NO_CHAIN = (
    "no chain of cases goes on: the newborn inherit no infection and contact never passes it to younger hosts, so it "
    "ends with the cohorts that have it"
)


@dataclass(frozen=True)
class ModeGuess:
    """A guess at the eigenvector, as a generation's unknown, and at the eigenvalue if there is one."""

    u: Array
    value: float | None = None
    response: NodeResponse | None = None


@dataclass(frozen=True)
class ProbedMode(Mode):
    """A mode, with what was learnt of the pass in finding it."""

    response: NodeResponse | None = None


@dataclass(frozen=True)
class Balance:
    """The search for the parameter at which the linearised scheme neither grows nor decays.

    It is linearised `about` those infected, or if None about the disease-free state. `scaling` turns the parameter into
    the strength of infection and the discount for each step. `reach` is a safe change in it for a sweep over all ages,
    and `step_reach` for a single step.
    """

    title: str
    about: Array | None
    scaling: Callable[[float], tuple[float, float]]
    reach: float
    step_reach: float
    tolerance: float
    max_passes: int


class Growth:
    """A mode's vector is its infected, perhaps without the oldest ages."""

    def __init__(self, generation: SISGeneration[Any]) -> None:
        self.generation = generation

    def reproduction_number(self, start: ModeGuess, tolerance: float, max_passes: int) -> ProbedMode:
        balance = Balance(R0, None, lambda log: (math.exp(-log), 1.0), DOUBLING, DOUBLING, tolerance, max_passes)
        mode = self.solve_r0(balance, replace(start, value=math.log(start.value or self._rough_r0())))
        if self.generation.renews:
            return mode
        artefact = ". The r0 above 0 comes from the scheme's step, and not from the model" * (mode.value > 0)
        return replace(mode, remark=NO_CHAIN + artefact)

    def growth_rate(self, about: Array | None, start: ModeGuess, tolerance: float, max_passes: int) -> ProbedMode:
        """For each unit of time, about those infected or about the disease-free state."""
        dt, steps = self.generation.component.grid.dt, self.generation.component.grid.steps
        title, reaches = "growth" if about is None else "attraction", (LIFETIME_REACH / (dt * steps), DOUBLING / dt)
        balance = Balance(title, about, lambda rate: (1.0, math.exp(-rate * dt)), *reaches, tolerance, max_passes)
        return self.leading(balance, start)

    def solve_r0(self, balance: Balance, start: ModeGuess) -> ProbedMode:
        """The number that the infection rates must be divided by for zero growth, from a guess at its logarithm."""
        mode = self.leading(balance, start)
        return replace(mode, value=math.exp(mode.value))

    def leading(self, balance: Balance, start: ModeGuess) -> ProbedMode:
        """Its value is the parameter, or minus infinity if every disturbance ends."""
        generation, component = self.generation, self.generation.component
        infected = np.zeros((generation.active_ages, *generation.shape[1:]))
        if not generation.renews or not start.u.any():
            return ProbedMode(-math.inf, infected, True)
        family, stage = self.family(balance, infected), component.iterates.stage(balance.title)
        family = replace(family, response=start.response)
        root = perron_root(
            family, start.u, start.value or 0.0, balance.tolerance, balance.max_passes, stage, hasty=True
        )
        if not root.converged and self.has_one_root(balance):
            radius = Radius(family, root.vector, balance.tolerance, balance.max_passes // 8, stage)
            surer = bracketed_root(radius, root.parameter, balance.reach, self.pole(balance), balance.tolerance)
            root = surer if surer.converged else root
        return ProbedMode(root.parameter, infected, root.converged, response=root.response)

    def family(self, balance: Balance, infected: Array) -> Family:
        """Its passes fill `infected`."""
        component, linear_pass = self.generation.component, self.generation.linearised(balance.about, infected)

        def scaled_pass(u: Array, parameter: float, accuracy: float, discount: float) -> Array:
            strength, own = balance.scaling(parameter)
            return linear_pass(u, accuracy, discount * own, strength)

        return Family(scaled_pass, component.ground_state, component.grid.dt, len(infected), balance.reach)

    def has_one_root(self, balance: Balance) -> bool:
        """Whether growth is sure to fall as the parameter rises."""
        return True

    def pole(self, balance: Balance) -> float:
        """The parameter below which a pass has no value: here, the newborn would replace themselves at once."""
        component = self.generation.component
        own = float(np.max(component.inherited * component.rates.fertility[0]))
        return math.log(own) if own and balance.title == R0 else -math.inf

    def _rough_r0(self) -> float:
        """Large enough, as a rule, for a first pass to stay finite."""
        component, caught = self.generation.component, self.generation.contagions
        cured = sum(np.min(component.rates.to_age(age).recovery) for age in range(1, len(caught) + 1))
        dt = component.grid.dt
        return float(max(1.0, 2 * dt * caught.max(), dt * caught.sum() / (3 + dt * cured)))
