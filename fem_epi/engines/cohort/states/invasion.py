"""The linearisation at the disease-free state: its next generation, its growth rate, and the speed of its front."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.formula import symbol
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.equations import DECAY_SQUARED, GROWTH, INFECTIVITY, Linearisation
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.strains import strains_among
from fem_epi.engines.cohort.sweeps.coupled_sweep import sweep_of
from fem_epi.engines.cohort.sweeps.generation import SumTotals
from fem_epi.engines.cohort.sweeps.sweep import Entry
from fem_epi.engines.interface import Mode
from fem_epi.engines.program import Program
from fem_epi.fronts.dispersion import Dispersion, disperse
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import Root, log_radius, unit_radius

# The growth rate, times the longest life, whose effect on the radius gives the time between generations.
SLIGHT_GROWTH = 1e-3
# The speed is a minimum, so the growth rates are needed to twice the digits of its place.
DISPERSION_TOLERANCE = 1e-10


class CohortInvasion:
    """The next-generation operator: changes in the sums cause infections, which change the sums in turn.

    A growth rate g is the one for which its radius is 1 with g added to every loss, as in the Euler–Lotka equation.
    A front's tail feels a kernel as it is in a habitat of that `dimension`.
    """

    def __init__(self, disease_free: DiseaseFreeCohorts, iterates: Iterates, dimension: int = 1) -> None:
        cohorts, model = disease_free.cohorts, disease_free.cohorts.model
        self.disease_free, self.cohorts, self._iterates, self._dimension = disease_free, cohorts, iterates, dimension
        self.linearisation = linear = Linearisation(model, model.infected)
        losses = dict.fromkeys(model.infected, symbol(GROWTH))
        for name in model.infected if cohorts.place.space is None else ():
            if not model.diffusions[name].depends_on("x"):
                losses[name] = losses[name] - model.formula(model.diffusions[name]) * symbol(DECAY_SQUARED)
        self._sweep, self._births = sweep_of(cohorts, linear.equations(losses)), Program(list(linear.births.values()))
        self.totals, (self._on_cells, self._at_birth) = SumTotals(cohorts, linear.sums), disease_free.values()
        self.jacobians = {
            name: each.jacobian(disease_free.contents, model.infected) for name, each in self.totals.sums.items()
        }
        self._generation_times: dict[float, float] = {}
        self._strains, self._modes = strains_among(self.totals, linear), dict[int, Array]()

    def contents(
        self,
        changes: Array,
        infectivity: float,
        growth: float = 0.0,
        decay: float = 0.0,
        tape: list[Entry] | None = None,
    ) -> dict[str, Array]:
        """Of the infected, in a tail `exp(growth t − decay x)`."""
        numbers: dict[Any, Any] = {
            INFECTIVITY: float(infectivity),
            GROWTH: float(growth),
            DECAY_SQUARED: float(decay) ** 2,
        }
        newborn = self.cohorts.at_birth(
            self._births, self._at_birth | numbers | as_changes(self.totals.at_birth(changes))
        )
        return self._sweep.run(self._on_cells | numbers | as_changes(self.totals.scattered(changes)), newborn, tape)

    def __call__(self, changes: Array, infectivity: float = 1.0, growth: float = 0.0, decay: float = 0.0) -> Array:
        contents, parts = self.contents(changes, infectivity, growth, decay), {}
        for name, each in self.totals.sums.items():
            kernel = each.declared.kernel
            with np.errstate(all="ignore"):
                parts[name] = each.change(self.jacobians[name], contents) * (
                    kernel.moment(decay, self._dimension) if kernel and decay else 1
                )
        return self.totals.packed(parts)

    def reproduction_number(self, guess: Array | None, tolerance: float) -> Mode:
        stage, start = self._iterates.stage("r0"), np.ones(self.totals.shape)
        if not start.size:
            return Mode(0.0, start, True)
        start = stage.recall("mode", start if guess is None else guess)
        if any(INFECTIVITY in each.symbols for each in self.linearisation.jacobian.values()):
            # New infections within one age are part of the sweep, so the map is not simply proportional to them.
            root = unit_radius(lambda r0, *rest: self._radius(stage, *rest, infectivity=1 / r0), start, 1.0, tolerance)
        else:
            root = self._radius(stage, start, lambda value: tolerance)
            root = Root(math.exp(root.value), root.vector, root.converged, root.passes)
        if math.isinf(root.value):
            cure = "let them grow in proportion to the infected where those are few"
            raise InputError(
                f"give an infinite r0: the new infections have no finite slope at 0; {cure}", "parameters.flows"
            )
        return Mode(root.value, root.vector, root.converged)

    def growth_rate(self, mode: Mode, tolerance: float) -> Mode:
        return self._growth(mode.vector, math.log(mode.value) / self._generation_time(mode), mode, 0.0, tolerance)

    def dispersion(self, mode: Mode) -> Dispersion:
        model, known = self.cohorts.model, {0.0: self.growth_rate(mode, DISPERSION_TOLERANCE)}
        ks = [self.cohorts.means(model.formula(model.diffusions[name]), When(0), [0]).mean() for name in model.infected]
        kernels = [each.declared.kernel for each in self.totals.sums.values() if each.declared.kernel]

        def growth(decay: float) -> float:
            if any(each.moment(decay, self._dimension) > 1e100 for each in kernels):
                return math.inf
            if decay not in known:
                near = min(known, key=lambda each: abs(each - decay))
                rise = (known[near].value - known[0.0].value) / near**2 if near else max(ks)
                guess = known[near].value + rise * (decay**2 - near**2)
                known[decay] = self._growth(known[near].vector, guess, mode, decay, DISPERSION_TOLERANCE)
            return known[decay].value if known[decay].converged else math.inf

        return disperse(growth) if any(ks) or kernels else Dispersion(growth, known[0.0].value, None, None)

    def _growth(self, start: Array, guess: float, mode: Mode, decay: float, tolerance: float) -> Mode:
        stage, generation = self._iterates.stage("growth rate"), self._generation_time(mode)
        unit = max(1 / generation, abs(guess), mode.value / generation)

        def radius(factor: float, *rest: Any) -> Root:
            return self._radius(stage, *rest, growth=guess + unit * math.log(factor), decay=decay)

        root = unit_radius(radius, start, 1.0, tolerance)
        if not 0 < root.value < math.inf:
            return Mode(guess, root.vector, False)
        return Mode(guess + unit * math.log(root.value), root.vector, root.converged)

    def _generation_time(self, mode: Mode) -> float:
        if mode.value not in self._generation_times:
            growth = SLIGHT_GROWTH / self.cohorts.grid.edges[-1]
            plain, slowed = (np.abs(self(mode.vector, 1 / mode.value, each)).sum() for each in (0.0, growth))
            self._generation_times[mode.value] = max(math.log(plain / slowed), 1e-12) / growth
        return self._generation_times[mode.value]

    def _radius(self, stage: Iterates, start: Array, allowed: Callable[[float], float], **at: Any) -> Root:
        def monitor(passes: int, error: float, vector: Array) -> None:
            stage.note(passes, error, mode=vector.real)

        def within(rows: Array, start: Array) -> Root:
            return log_radius(lambda z: self(z, **at) * rows[:, None], start, allowed, monitor=monitor)

        try:
            if len(self._strains) < 2:
                return log_radius(partial(self, **at), start, allowed, monitor=monitor)
            # Each strain is solved for apart, since the mode of one has nothing of another that may have passed it.
            roots = []
            for number, strain in enumerate(self._strains):
                own = np.abs(self._modes.get(number, start)) * strain.own[:, None]
                roots.append(within(strain.own, own if own.any() else own + strain.own[:, None]))
                self._modes[number] = roots[-1].vector
            root, strain = max(zip(roots, self._strains, strict=True), key=lambda each: each[0].value)
            root = within(strain.reaches, root.vector) if (strain.reaches != strain.own).any() else root
            return replace(root, converged=root.converged and all(each.converged for each in roots))
        except ArithmeticError:
            # The infected of one sweep grow past all bounds.
            return Root(math.inf, start, True, 0)


def as_changes(sums: dict[str, Array]) -> dict[Any, Any]:
    return {("change", name): each for name, each in sums.items()}
