"""The task `threshold`: whether a small introduction into the disease-free state grows."""

import math
from collections.abc import Sequence

from fem_epi.analysis.outcomes.states import describe_modes
from fem_epi.analysis.tasks.habitat import habitat_figures, infinite
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Discretisation, Mode, Scheme
from fem_epi.models.model import NoThreshold
from fem_epi.solvers.threshold.roots import growth_rate, reproduction_number


class NoR0(str):
    """A warning that the model has no threshold."""


def threshold(scheme: Scheme) -> Solution:
    unbounded, problem = habitat_figures(scheme.habitat()), scheme.discretised()
    if problem is None:
        return unbounded
    describe_modes(scheme, problem, leading_modes(problem, scheme.job.numerics.tolerance), {})
    return unbounded.joined(problem.solution)


def leading_modes(problem: Discretisation, tolerance: float) -> list[Mode]:
    """Of each part's next generation, or failing that of its growth. Adds the largest values to the solution."""
    generations = add_reproduction_number(problem, tolerance, problem.solution)
    if problem.growth_key is None:
        return generations
    starts: Sequence[Mode | None] = generations or [None for _ in problem.parts]
    pairs = zip(problem.parts, starts, strict=True)
    growths = [growth_rate(each, tolerance, mode) for part, mode in pairs if (each := part.linearisation(mode))]
    _add_largest(problem.solution, problem.growth_key, growths)
    return generations or growths


def add_reproduction_number(problem: Discretisation, tolerance: float, solution: Solution) -> list[Mode]:
    modes = reproduction_numbers(problem, tolerance)
    _add_largest(solution, key := problem.threshold_key, modes)
    if solution.figures[key] == math.inf:
        solution.figures[key] = None
        solution.warnings.append(infinite(key))
    return modes


def add_without_threshold(solution: Solution, lack: NoThreshold) -> None:
    solution.figures |= dict.fromkeys({"growth_rate"} & {*solution.figures} | {"r0"})
    solution.warnings.append(NoR0(f"{lack.key} {lack.cause}, so there is no threshold and r0 is null"))


def reproduction_numbers(problem: Discretisation, tolerance: float) -> list[Mode]:
    """One for each part, or none if the model does not say which terms are new infections."""
    return [reproduction_number(each, tolerance) for part in problem.parts if (each := part.next_generation())]


def _add_largest(solution: Solution, key: str, modes: list[Mode]) -> None:
    leading = max(modes, key=lambda mode: mode.value, default=None)
    solution.figures[key] = leading and leading.value
    if leading and not all(mode.converged for mode in modes):
        solution.give_up(f"{key} did not converge, and {leading.value:.6g} is only its last estimate")
    elif leading and leading.remark:
        solution.warnings.append(leading.remark)
