"""The task `sensitivity`: how the reproduction number answers to each constant, and where, for whom and when."""

from contextlib import suppress
from dataclasses import replace

from fem_epi.analysis.habitat import habitat_figures
from fem_epi.analysis.observers import Aside
from fem_epi.analysis.smoothness import may_be_compared, sets_a_time, why_no_derivative
from fem_epi.analysis.threshold import leading_modes
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE, Solution
from fem_epi.models.model import Model
from fem_epi.schemes.interface import Discretisation, Gradient, Mode, NoDerivative, Scheme, Variation

# Relative changes in a constant: for differences of rates, which are exact, and of r0, which is iterated for.
RATE_CHANGE, ROOT_CHANGE, ROOT_TOLERANCE = 1e-6, 1e-3, 1e-9
# Leading eigenvalues this near count as one. Slopes to the left and right this far apart, as elasticities, are a kink.
TIED, KINK = 1e-6, 0.03
TWO_PATCHES = "two patches share the leading eigenvalue, and a change may favour either; study each on its own"

Outcome = Gradient | float | NoDerivative


def sensitivity(scheme: Scheme) -> Solution:
    model = scheme.model
    constants = {name: datum for name, datum in model.data.items() if isinstance(datum, float)}
    if not constants:
        raise InputError('has no constant to vary; name some, as in beta = 2, and write "beta*I" in a rate', "data")
    solution, problem = habitat_figures(scheme.habitat()), scheme.discretised()
    modes = leading_modes(problem, scheme.job.numerics.tolerance) if problem else []
    key = problem.threshold_key if problem else "r0"
    value = (problem.solution if problem else solution).figures[key]
    if value is None:
        cure = "give the new infections as `incidence`, and a mesh if rates vary in space"
        raise InputError(f"has no {key} to differentiate; {cure}", "parameters")
    found: dict[str, Outcome] = {
        name: NoDerivative(why) for name in constants if (why := why_no_derivative(model, name))
    }
    if problem:
        found |= _by_adjoint(problem, modes, model, [name for name in constants if name not in found])
    gradients = {name: each for name, each in found.items() if isinstance(each, Gradient)}
    if problem:
        problem.describe_modes(modes, {f"sensitivity_{name}": each.by_place for name, each in gradients.items()})
        solution = solution.joined(problem.solution)
    _add_tables(solution, gradients)
    found = {name: found[name] if name in found else _by_differences(scheme, name, value) for name in constants}
    slopes = _slopes(found, model, key, solution)
    solution.figures["derivatives"] = slopes
    solution.figures["elasticities"] = {
        name: None if slope is None or not value else slope * constants[name] / value for name, slope in slopes.items()
    }
    return solution


def _slopes(found: dict[str, Outcome], model: Model, key: str, solution: Solution) -> dict[str, float | None]:
    """None where there is no derivative, with a warning that says why."""
    slopes: dict[str, float | None] = dict.fromkeys(found)
    lacking: dict[str, list[str]] = {}
    for name, outcome in found.items():
        slope = outcome.total if isinstance(outcome, Gradient) else outcome
        if slope == 0 and may_be_compared(model, name):
            slope = NoDerivative("it seems to sit in a comparison in a function; write a smooth step, as with tanh")
        if isinstance(slope, NoDerivative):
            lacking.setdefault(str(slope), []).append(name)
            continue
        slopes[name] = float(slope)
        if may_be_compared(model, name):
            solution.warnings.append(f"a function of {name} compares values; an edge that {name} moves is not counted")
    solution.warnings += [f"{key} has no derivative by {', '.join(names)}: {why}" for why, names in lacking.items()]
    return slopes


def _with(model: Model, name: str, change: float) -> Model:
    return model.replace(data={**model.given_data, name: model.data[name] + change})  # type: ignore[operator]


def _size(model: Model, name: str) -> float:
    return abs(model.data[name]) or 1.0  # type: ignore[arg-type]


def _by_adjoint(problem: Discretisation, modes: list[Mode], model: Model, names: list[str]) -> dict[str, Outcome]:
    """For those of the names that the scheme can serve."""
    order = sorted(range(len(modes)), key=lambda part: -modes[part].value)
    if len(order) > 1 and modes[order[1]].value > (1 - TIED) * modes[order[0]].value:
        return dict.fromkeys(names, NoDerivative(TWO_PATCHES))
    if problem.solution.status != DONE:
        return dict.fromkeys(names, NoDerivative("it did not converge"))
    variations = [_variation(model, name) for name in names if not sets_a_time(model, name)]
    try:
        gradients = problem.gradients(order[0], modes[order[0]], variations) if variations else None
    except NoDerivative as kink:
        return dict.fromkeys(names, kink)
    return {each.name: gradient for each, gradient in zip(variations, gradients or (), strict=False)}


def _variation(model: Model, name: str) -> Variation:
    """Only inwards from 0 and from 1, where the range of a rate or a share ends."""
    change = RATE_CHANGE * _size(model, name)
    down, up = change * (model.data[name] != 0), change * (model.data[name] != 1)
    return Variation(name, _with(model, name, -down), _with(model, name, up), down + up)


def _by_differences(scheme: Scheme, name: str, value: float) -> Outcome:
    """Central ones, or one-sided ones of order 2 at the end of the constant's range."""
    size = _size(scheme.model, name)
    change, slopes = ROOT_CHANGE * size, {}

    def slope(steps: int) -> float:
        return (_threshold(scheme, name, steps * change) - value) / (steps * change)

    try:
        for side in (-1, 1):
            with suppress(InputError):
                slopes[side] = slope(side)
        if len(slopes) < 2:
            side = next(iter(slopes), 1)
            return 2 * (slopes[side] if slopes else slope(side)) - slope(2 * side)
    except InputError as refusal:
        return NoDerivative(f"it cannot be changed a little ({refusal})")
    except NoDerivative as failure:
        return failure
    if abs(slopes[1] - slopes[-1]) > KINK * max(abs(slopes[1]), abs(slopes[-1]), value / size / 10):
        return NoDerivative(
            "its slopes to the left and right differ, as where two patches share the leading eigenvalue"
        )
    return (slopes[1] + slopes[-1]) / 2


def _threshold(scheme: Scheme, name: str, change: float) -> float:
    numerics = scheme.job.numerics
    job = replace(
        scheme.job, numerics=numerics.replace(tolerance=min(numerics.tolerance, ROOT_TOLERANCE)), companion=True
    )
    changed = type(scheme)(_with(scheme.model, name, change), scheme.space, job, Aside(scheme.observer, f"by {name}"))
    if (problem := changed.discretised()) is None:
        return float(habitat_figures(changed.habitat()).figures["r0"])
    modes = [solve(job.numerics.tolerance) for part in problem.parts if (solve := part.next_generation())]
    if not all(mode.converged for mode in modes):
        raise NoDerivative("it did not converge at a value nearby")
    return max(mode.value for mode in modes)


def _add_tables(solution: Solution, gradients: dict[str, Gradient]) -> None:
    for title, axis, part in (("ages", "age", "by_age"), ("phases", "phase", "by_phase")):
        columns = {name: getattr(each, part) for name, each in gradients.items() if getattr(each, part) is not None}
        if columns:
            middles, widths, _ = next(iter(columns.values()))
            densities = {f"sensitivity_{name}": each[2] for name, each in columns.items()}
            solution.tables[f"sensitivity_{title}"] = {axis: middles, "width": widths, **densities}
