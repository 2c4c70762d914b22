"""A steady sweep, with movement and the flows solved together in each step of age.

Splitting them would need steps shorter than the fastest flow. Here the mean z over a step solves

    (ω + h (L + losses)) z = y + h gains z        end = ω z

which is conservative and non-negative for any ω ≥ 0. A first solve with ω = 1, which is backward Euler, gives the ω
that makes it of order 2, as in the modified Patankar method (Burchard, Deleersnijder and Meister, Appl. Numer. Math.,
2003). That ω is fitted to an exponential, so a plain decay is exact. It depends on the state, so a linear system takes
instead Alexander's L-stable method of two stages (SIAM J. Numer. Anal., 1977).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, apply, symbol, total
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import WIDTH, FlowEquations
from fem_epi.engines.cohort.discretisation.flow_step import running_minima, watched, weights
from fem_epi.engines.cohort.discretisation.implicit import ImplicitStep
from fem_epi.engines.cohort.sweeps.sweep import AgeSweep
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.schedule import Calls, as_cells

STAGE = 1 - 0.5**0.5
Outputs = dict[Any, Formula]


class CoupledSweep(AgeSweep):
    """Three programs run in each step: before, between and after its two solves. They share arrays by their keys."""

    def __init__(self, cohorts: Cohorts, equations: FlowEquations) -> None:
        super().__init__(cohorts, equations)
        self._solver = ImplicitStep(cohorts, self.names, list(equations.gains), equations.backwards)
        self._blocks = {
            part: np.zeros((len(equations.gains if part == "gain" else self.names), len(cohorts.place)))
            for part in ("diagonal", "gain", "right", "first", "second", "omega")
        }
        self._arrays: dict[Any, Array] = {
            (part, name): row
            for part, block in self._blocks.items()
            for name, row in zip(equations.gains if part == "gain" else self.names, block, strict=True)
        }
        self._arrays |= {("content", name): each for name, each in zip(self.names, self.contents, strict=True)}
        self.least = {key: np.zeros(len(cohorts.place)) for key in equations.checked}
        self._arrays |= {("least", key): each for key, each in self.least.items()}
        self._memory = {name: float(name not in equations.tallies) for name in self.names}
        self._stages = self._alexander() if equations.linear else self._patankar()
        self._programs = [Program(list(each.values())) for each in self._stages]
        self._bound: dict[int, list[Bound]] = {}
        self._matrices_read = [
            each for each in equations.symbols if any(each in loss.symbols for loss in equations.losses.values())
        ]
        self._matrices_at: list[Any] = []

    def _of(self, part: str) -> dict[str, Formula]:
        return {name: symbol((part, name)) for name in self.names}

    def _matrix(self, equations: FlowEquations, shifts: Mapping[str, Any]) -> Outputs:
        span, shifts = symbol(WIDTH), {name: each * self._memory[name] for name, each in shifts.items()}
        outputs: Outputs = {("diagonal", name): shifts[name] + span * each for name, each in equations.losses.items()}
        return outputs | {("gain", ends): span * rate for ends, rate in equations.gains.items()}

    def _patankar(self) -> list[Outputs]:
        y, first, second, omega = map(self._of, ("start", "first", "second", "omega"))
        opening = self._matrix(self.equations.with_values({symbol(name): y[name] for name in y}), dict.fromkeys(y, 1.0))
        fitted, means = {}, {}
        for name in self.names:
            inflow = total(symbol(("gain", ends)) * first[ends[1]] for ends in self.equations.gains if ends[0] == name)
            # What moved out counts as a loss, and what moved in as an inflow.
            loss = apply("maximum", opening["diagonal", name], (y[name] + inflow) / first[name]) - 1
            inflow = apply("maximum", inflow, (1 + loss) * first[name] - y[name])
            decay, phi1, phi2 = weights(loss)
            means[symbol(name)] = mean = phi1 * y[name] + phi2 * inflow
            fitted[name] = (decay * y[name] + phi1 * inflow) / mean + 1 - mean / mean
        middle = self.equations.with_values(means)
        between = self._matrix(middle, fitted) | {("omega", name): each for name, each in fitted.items()}
        checks = watched(middle, [])
        between |= dict(zip((("least", key) for key in checks), running_minima(checks), strict=True))
        closing: Outputs = {("start", name): self._memory[name] * omega[name] * second[name] for name in y}
        opening |= {("right", name): each for name, each in y.items()}
        return [opening, between, closing | {("content", name): symbol(WIDTH) * second[name] for name in y}]

    def _alexander(self) -> list[Outputs]:
        y, first, second, right = map(self._of, ("start", "first", "second", "right"))
        opening = self._matrix(self.equations, dict.fromkeys(y, 1 / STAGE))
        opening |= {
            ("right", name): y[name] * (1 / STAGE) ** self._memory[name] + symbol(WIDTH) * self.equations.sources[name]
            for name in y
        }
        between: Outputs = {
            ("right", name): right[name] + self._memory[name] * (1 - STAGE) / STAGE**2 * (first[name] - y[name])
            for name in y
        }
        scale = 1.0 if self.equations.backwards else symbol(WIDTH)
        closing: Outputs = {("start", name): self._memory[name] * each for name, each in second.items()}
        closing |= {("content", name): scale * ((1 - STAGE) * first[name] + STAGE * second[name]) for name in y}
        return [opening, between, closing]

    def _bind(self, sums: tuple[str, ...], values: Mapping[Any, Any], newborn: Array | None) -> None:
        for segment, state in enumerate(() if self._bound else self.state):
            arrays = self._arrays | {("start", name): row[0] for name, row in zip(self.names, state, strict=True)}
            self._bound[segment] = [
                Bound(
                    program,
                    {**self.cohorts.inputs(program), **arrays, **values},
                    [arrays[key] for key in outputs],
                    self.cohorts.shape,
                )
                for program, outputs in zip(self._programs, self._stages, strict=True)
            ]
        for stages in self._bound.values():
            for stage in stages:
                stage.update(values)
        numbers = [values[each] for each in self._matrices_read if isinstance(values.get(each), float)]
        if numbers != self._matrices_at:
            self._matrices_at = numbers
            self._solver.forget()

    def _flows(self, sums: tuple[str, ...], lanes: Array, teams: Array) -> list[Calls]:
        steps = self.grid.pieces[0]
        return [Calls(self._through, steps, as_cells(0, 0, steps))]

    def _through(self, cell: Array) -> None:
        step, solver, is_linear = int(cell[0, 2]), self._solver, self.equations.linear
        opening, between, closing = self._bound[self.grid.pieces[1][step]]
        (diagonal, gain, right, first, second, _), span = self._blocks.values(), float(self.grid.cells.width[0, step])
        opening(cell)
        solver.factor(step, span, diagonal, keep=is_linear)
        solver.solve(gain, right, first)
        between(cell)
        if not is_linear:
            solver.factor(step, span, diagonal)
        solver.solve(gain, right, second)
        closing(cell)
