"""The task `sensitivity`: how the reproduction number answers to each constant, and where, for whom and when.

The Lagrangian H is the sum of all the equations at the threshold, each weighted with its adjoint variable. It is
stationary in the states, so a constant p acts only where it appears in the equations (Cacuci, J. Math. Phys., 1981).
With s the factor on new infections, which is 1/r0 there, the implicit function theorem gives `∂r0/∂p = r0² H_p / H_s`.
Before it is added up, H_p says where, at what age and in which phase p matters.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fem_epi.analysis.observers import Aside
from fem_epi.analysis.outcomes.states import describe_modes
from fem_epi.analysis.tasks.habitat import habitat_figures
from fem_epi.analysis.tasks.invasion import among_residents, counting, require_threshold, with_remarks
from fem_epi.analysis.tasks.smoothness import Response, changed, may_be_compared, sets_a_time, why_no_derivative
from fem_epi.analysis.tasks.threshold import leading_modes, reproduction_numbers
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.interface import Discretisation, Gradient, Mode, NoDerivative, Scheme, Variation
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.models.model import Model
from fem_epi.solvers.threshold.adjoint import left_eigenvector, spectral_gap
from fem_epi.solvers.threshold.operators import InvasionProblem

# Changes in a constant, as shares of its scale: for the rates, which are exact, and for r0, which is iterated for.
RATE_CHANGE, ROOT_CHANGE, ROOT_TOLERANCE = 1e-6, 1e-3, 1e-9
# An edge is moved so many times further, since a curved one is found only as a fine polygon.
EDGE_SCALE = 1000
# Leading eigenvalues this near count as one; and this near, a modest change can make the second the first.
TIED, CLOSE = 1e-6, 1e-3
# Slopes to the left and right this far apart, as elasticities, are a kink.
KINK = 0.03
# While two slopes are further apart than this share, the change is cut by this factor, at most so many times.
BENT, CUT, MOST_CUTS = 0.005, 30, 6
# A change in r0 below this share is lost in the error of its iteration.
NOISE = 30 * ROOT_TOLERANCE
ROUGH = "a rate has a kink or no finite slope at this value, as abs and sqrt have at 0; try a value beside it"
UNEQUAL = "its slopes to the left and right differ, as where two patches share the leading eigenvalue"
TWO_PATCHES = "two patches share the leading eigenvalue, and a change may favour either; study each on its own"

Outcome = Gradient | float | NoDerivative


def sensitivity(scheme: Scheme) -> Solution:
    model = scheme.model
    constants = {name: datum for name, datum in model.data.items() if isinstance(datum, float)}
    if not constants:
        raise InputError('has no constant to vary; name some, as in beta = 2, and write "beta*I" in a rate', "data")
    require_threshold(scheme)
    invaders, remarks = among_residents(scheme)
    solution, problem = with_remarks(habitat_figures(invaders.habitat()), remarks), counting(invaders).discretised()
    modes = leading_modes(problem, scheme.job.numerics.tolerance) if problem else []
    key = problem.threshold_key if problem else "r0"
    value = (problem.solution if problem else solution).figures[key]
    if value is None and model._counted is not model and any(mode.value == math.inf for mode in modes):
        solution = solution.joined(problem.solution) if problem else solution
        solution.figures |= {part: dict.fromkeys(constants) for part in ("derivatives", "elasticities")}
        return solution
    if value is None:
        cure = "give the new infections as `incidence`, and a mesh if rates vary in space"
        raise InputError(f"has no {key} to differentiate; {cure}", "parameters")
    nodes = scheme.space._for_order(scheme.order).sites if scheme.space else None
    has_means = bool(nodes and nodes.extents)
    found: dict[str, Outcome] = {
        name: NoDerivative(why) for name in constants if (why := why_no_derivative(model, name, has_means))
    }
    responses = {name: Response(model, name, nodes) for name in constants if name not in found}
    if problem:
        smooth = {name: each for name, each in responses.items() if not each.is_rough}
        scales = {name: each.scale * (EDGE_SCALE if each.moves_an_edge else 1) for name, each in smooth.items()}
        found |= _by_adjoint(scheme, problem, modes, scales)
    gradients = {name: each for name, each in found.items() if isinstance(each, Gradient)}
    if problem:
        maps = {f"sensitivity_{name}": each.by_place for name, each in gradients.items()}
        describe_modes(scheme, problem, modes, maps)
        solution = with_remarks(solution.joined(problem.solution), remarks)
    _add_tables(solution, gradients)
    if others := {name: each for name, each in responses.items() if name not in found}:
        is_tight = problem is None or scheme.job.numerics.tolerance <= ROOT_TOLERANCE
        found |= _all_by_differences(scheme, others, value if is_tight else None)
    found = {name: found[name] for name in constants}
    derivatives = _checked_derivatives(found, model, key, solution, has_means)
    solution.figures["derivatives"] = derivatives
    solution.figures["elasticities"] = {
        name: None if each is None or not value else each * constants[name] / value
        for name, each in derivatives.items()
    }
    return solution


def _checked_derivatives(
    found: dict[str, Outcome], model: Model, key: str, solution: Solution, has_means: bool
) -> dict[str, float | None]:
    """None where there is no derivative, with a warning that says why."""
    derivatives: dict[str, float | None] = dict.fromkeys(found)
    lacking: dict[str, list[str]] = {}
    for name, outcome in found.items():
        slope = outcome.total if isinstance(outcome, Gradient) else outcome
        if slope == 0 and may_be_compared(model, name, has_means):
            slope = NoDerivative("it seems to sit in a comparison in a function; write a smooth step, as with tanh")
        if isinstance(slope, NoDerivative):
            lacking.setdefault(str(slope), []).append(name)
            continue
        derivatives[name] = float(slope)
        if may_be_compared(model, name, has_means):
            edge = "an edge in age, time or the state" if has_means else "an edge"
            solution.warnings.append(f"a function of {name} compares values; {edge} that {name} moves is not counted")
    solution.warnings += [f"{key} has no derivative by {', '.join(names)}: {why}" for why, names in lacking.items()]
    return derivatives


def _by_adjoint(
    scheme: Scheme, problem: Discretisation, modes: list[Mode], scales: dict[str, float]
) -> dict[str, Outcome]:
    """For those of the constants that the scheme can serve."""
    model, (part, *others) = scheme.model, sorted(range(len(modes)), key=lambda part: -modes[part].value)
    mode, invasion = modes[part], problem.parts[part].next_generation()
    gap = 1 - modes[others[0]].value / mode.value if others and mode.value else 1.0
    variations = [
        each for name in scales if not sets_a_time(model, name) and (each := _variation(model, name, scales[name]))
    ]
    variations = [each for each in variations if not (_moves_a_stay(each) or _starts_a_drift(scheme, each.name))]
    try:
        if problem.solution.status != DONE or mode.value == math.inf:
            raise NoDerivative("it is infinite" if mode.value == math.inf else "it did not converge")
        _require_simple(gap)
        # A mode with a remark is only rough.
        if mode.remark or not (variations and mode.value and isinstance(invasion, InvasionProblem)):
            return {}
        if (transposed := invasion.operator.transposed()) is None:
            return {}
        left = left_eigenvector(
            transposed, mode, lambda passes, residual, _: scheme.observer.progress("adjoint", passes, None, residual)
        )
        if left.remark:
            return {}
        if not left.converged:
            raise NoDerivative("its left eigenvector did not converge")
        _require_simple(gap := min(gap, spectral_gap(invasion.operator, mode, left.vector)))
        lagrangian = problem.lagrangian_changes(part, mode, left.vector, variations)
    except NoDerivative as kink:
        return dict.fromkeys(scales, kink)
    if gap < CLOSE:
        problem.solution.warnings.append(
            f"the next eigenvalue is only about {gap:.1g} of the first below it, so the maps of sensitivity hold only "
            "for local changes smaller than that"
        )
    rate = mode.value**2 / lagrangian.by_factor
    return {
        each.name: change.times(rate / each.span) if isinstance(change, Gradient) else change
        for each, change in zip(variations, lagrangian.by_variation, strict=True)
    }


def _starts_a_drift(scheme: Scheme, name: str) -> bool:
    """At 0 a drift has a kink at an outflow, and where there is no diffusion. Differences show whether `r0` has."""
    drifts = (each.drift for each in scheme.model._all_movements if not each.drifts)
    return any(name in part.data for drift in drifts for part in drift)


def _require_simple(gap: float) -> None:
    if gap < TIED:
        raise NoDerivative(TWO_PATCHES)


def _variation(model: Model, name: str, scale: float) -> Variation | None:
    """Only inwards where the constant's range ends, as that of a rate or a share may at 0 and at 1."""
    change, ends, span = RATE_CHANGE * scale, [model._counted] * 2, 0.0
    for number, side in enumerate((-1, 1)):
        if model.data[name] != number:
            with suppress(InputError):
                ends[number] = changed(model, name, side * change)._counted
                span += change
    return Variation(name, ends[0], ends[1], span) if span else None


def _moves_a_stay(variation: Variation | None) -> bool:
    """Whether it changes the length of a fixed stay or the number of stages, which the adjoint does not follow."""
    return variation is not None and variation.lower._stays != variation.upper._stays


def _all_by_differences(scheme: Scheme, responses: dict[str, Response], value: float | None) -> dict[str, Outcome]:
    """`value` is the reproduction number, if it is known as exactly as differences need it."""
    try:
        value = _threshold(scheme, next(iter(responses)), 0.0) if value is None else value
    except NoDerivative as failure:
        return dict.fromkeys(responses, failure)
    return {name: _by_differences(scheme, name, value, each) for name, each in responses.items()}


def _by_differences(scheme: Scheme, name: str, value: float, response: Response) -> Outcome:
    """Central ones, or one-sided ones of order 2 at the end of the constant's range.

    The change shrinks until two slopes agree, since r0 may bend sooner than the rates do. If they
    do not draw together, there is no derivative.
    """
    size, is_rough, threshold = response.scale, response.is_rough, partial(_threshold, scheme, name)
    change, earlier = ROOT_CHANGE * size, math.nan
    moves_a_stay = _moves_a_stay(_variation(scheme.model, name, size))
    for _ in range(MOST_CUTS + 1):
        try:
            slope, gap, is_central = _difference(threshold, change, value)
        except InputError as refusal:
            return NoDerivative(f"it cannot be changed a little ({refusal})")
        except NoDerivative as failure:
            return failure
        # An edge on the border between two nodes' cells makes a kink, which is the mesh's and not the model's. So does
        # a stay that ends on a step or has a whole shape.
        if response.moves_an_edge or moves_a_stay:
            return slope
        is_closing, is_lost = gap < earlier / 2, gap * change <= NOISE * value
        if gap <= BENT * abs(slope) and (is_closing or not is_rough):
            return slope
        if is_lost and (is_closing or math.isnan(earlier)):
            return slope if is_central or abs(slope) > 2 * gap else 0.0
        if is_lost or abs(gap - earlier) < gap / 10:
            break
        change, earlier = change / CUT, gap
    # A corner of a rate that lies on a node makes a slight kink, which is the mesh's and not the model's.
    if not is_rough and gap <= KINK * max(abs(slope), value / size / 10):
        return slope
    return NoDerivative(ROUGH if is_rough else UNEQUAL if is_central else "its slope grows without bound at this value")


def _difference(threshold: Callable[[float], float], change: float, value: float) -> tuple[float, float, bool]:
    """The slope, the gap between the two that it is made from, and whether those are to either side of `value`."""
    sides = {}
    for side in (-1, 1):
        with suppress(InputError):
            sides[side] = threshold(side * change)
    if len(sides) == 2:
        return (sides[1] - sides[-1]) / (2 * change), abs(sides[1] - 2 * value + sides[-1]) / change, True
    change *= next(iter(sides), 1)
    near, far = ((threshold(steps * change) - value) / (steps * change) for steps in (1, 2))
    return 2 * near - far, abs(near - far), False


def _threshold(scheme: Scheme, name: str, change: float) -> float:
    numerics = scheme.job.numerics
    job = replace(
        scheme.job, numerics=numerics.replace(tolerance=min(numerics.tolerance, ROOT_TOLERANCE)), is_auxiliary=True
    )
    model = changed(scheme.model, name, change)
    nearby = type(scheme)(model, scheme.space, job, Aside(scheme.observer, f"by {name}"))
    nearby = among_residents(nearby)[0]
    if (problem := counting(nearby).discretised()) is None:
        habitat = nearby.habitat()
        values = [None if habitat is None or isinstance(habitat, UnevenHabitat) else habitat.r0]
    else:
        modes = reproduction_numbers(problem, job.numerics.tolerance)
        if not all(mode.converged for mode in modes):
            raise NoDerivative("it did not converge at a value nearby")
        values = [mode.value for mode in modes]
    if None in values or math.inf in values:
        raise InputError("there is no finite reproduction number at a value nearby")
    return max(filter(None, values), default=0.0)


def _add_tables(solution: Solution, gradients: dict[str, Gradient]) -> None:
    for title, axis, part in (("ages", "age", "by_age"), ("phases", "phase", "by_phase")):
        columns = {name: getattr(each, part) for name, each in gradients.items() if getattr(each, part) is not None}
        if columns:
            middles, widths, _ = next(iter(columns.values()))
            densities = {f"sensitivity_{name}": each[2] for name, each in columns.items()}
            solution.tables[f"sensitivity_{title}"] = {axis: middles, "width": widths, **densities}
