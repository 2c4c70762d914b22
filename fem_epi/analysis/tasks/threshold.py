"""The task `threshold`: whether a small introduction into the disease-free state grows."""

from collections.abc import Sequence

from fem_epi.analysis.tasks.habitat import habitat_figures
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Discretisation, Mode, Scheme


def threshold(scheme: Scheme) -> Solution:
    unbounded, problem = habitat_figures(scheme.habitat()), scheme.discretised()
    if problem is None:
        return unbounded
    problem.describe_modes(leading_modes(problem, scheme.job.numerics.tolerance), {})
    return unbounded.joined(problem.solution)


def leading_modes(problem: Discretisation, tolerance: float) -> list[Mode]:
    """Of each part's next generation, or failing that of its growth. Adds the largest values to the solution."""
    generations = [solve(tolerance) for part in problem.parts if (solve := part.next_generation())]
    _add_largest(problem.solution, problem.threshold_key, generations)
    if problem.growth_key is None:
        return generations
    starts: Sequence[Mode | None] = generations or [None for _ in problem.parts]
    linearisations = (part.linearisation(mode) for part, mode in zip(problem.parts, starts, strict=True))
    growths = [solve(tolerance) for solve in linearisations if solve]
    _add_largest(problem.solution, problem.growth_key, growths)
    return generations or growths


def _add_largest(solution: Solution, key: str, modes: list[Mode]) -> None:
    leading = max(modes, key=lambda mode: mode.value, default=None)
    solution.figures[key] = leading and leading.value
    if leading and not all(mode.converged for mode in modes):
        solution.give_up(f"{key} did not converge, and {leading.value:.6g} is only its last estimate")
    elif leading and leading.remark:
        solution.warnings.append(leading.remark)
