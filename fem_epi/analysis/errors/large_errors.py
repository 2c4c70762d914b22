"""Warnings where an error is large, or leaves a conclusion open."""

import math
from collections.abc import Callable, Mapping

from fem_epi.analysis.errors.auxiliary_runs import Failed
from fem_epi.analysis.errors.extrapolation import NEGLIGIBLE
from fem_epi.analysis.errors.figures import SECOND_CREST, SERIES, THRESHOLDS, Name, Values, apart, as_summary, relative
from fem_epi.core.populations import HOSTS, of_population
from fem_epi.core.solution import Solution, ThresholdInDoubt

LARGE = 0.01
# A cure aims well below that.
CURED = 0.003
ROUND_OFF = 1e-9
# A crest that is lower than this share of the highest may not be the same one in the runs that are compared.
NEAR_CREST = 0.9


def add_errors(
    solution: Solution,
    values: Values,
    estimates: Mapping[str, Values | Failed | None],
    cure: Callable[[str, float], str],
) -> None:
    """`estimates` are by their source, step or mesh. Adds them to the figures, with the warnings that they call for."""
    known = {}
    for source, errors in estimates.items():
        if isinstance(errors, Failed):
            solution.warnings.append(f"{source}_error could not be estimated, so it is null: {errors}")
        elif errors is not None:
            errors = _with_second_crest(errors, values)
            known[source] = {name: _at_least(error, values[name]) for name, error in errors.items() if name in values}
            solution.figures[f"{source}_error"] = as_summary(known[source])
            if large := large_errors(source, known[source], values):
                solution.warnings.append(f"{large[0]}; {cure(source, large[1])}")
    for key, conclusion in open_conclusions(list(known.values()), values).items():
        warning = "; ".join([conclusion, *(cure(source, 2) for source in known if any(known[source].values()))])
        solution.warnings.append(ThresholdInDoubt(warning) if key in THRESHOLDS else warning)


def _with_second_crest(errors: Values, values: Values) -> Values:
    """The error of `prevalence_max` covers a second crest that may overtake the first."""
    errors = dict(errors)
    for top in [name for name in errors if name in values and apart(name)[1] == ("prevalence_max",)]:
        second = (SERIES, of_population("prevalence", apart(top)[0]), SECOND_CREST)
        if second in errors and values.get(second, -math.inf) >= NEAR_CREST * values[top]:
            errors[top] = max(errors[top], min(values[top] - values[second] + errors[second], 0.0), key=abs)
    return errors


def _at_least(error: float, value: float) -> float:
    """The runs that are compared are solved loosely, and cannot vouch for less. What none of them changes is exact."""
    is_exact = abs(error) <= ROUND_OFF * abs(value)
    return error if is_exact else math.copysign(max(abs(error), NEGLIGIBLE * abs(value)), error)


def large_errors(source: str, errors: Values, values: Values) -> tuple[str, float] | None:
    """What is more than 1 % off because of the `source`, and by how much a second-order one must shrink to cure it."""
    shares = {name: share for name, share in relative(errors, values).items() if share > LARGE and name[0] != SERIES}
    if not shares:
        return None
    listed = ", ".join(f"{_percent(share)} in {_title(name)}" for name, share in list(shares.items())[:5])
    more = f", and large in {len(shares) - 5} more" if len(shares) > 5 else ""
    return f"the error of the {source} is about {listed}{more}", math.sqrt(min(max(shares.values()), 1.0) / CURED)


def open_conclusions(parts: list[Values], values: Values) -> dict[str, str]:
    """A side of 1 is in doubt if the limit may lie on the other, with each error up to twice its estimate."""
    questions = {key: f"which side of 1 {key} is on" for key in THRESHOLDS}
    questions["floquet_multiplier"] = "whether the state is stable"
    found = {}
    for key, question in questions.items():
        errors = [part[key,] for part in parts if (key,) in part]
        if errors:
            lowest = values[key,] - sum(max(2 * error, -error / 2) for error in errors)
            highest = values[key,] + sum(max(-2 * error, error / 2) for error in errors)
            if lowest < 1 < highest:
                found[key] = f"the error leaves in doubt {question}"
    return found


def _title(name: Name) -> str:
    population, own = apart(name)
    return " of ".join(own if len(own) > 1 or population == HOSTS else (*own, population))


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %" if share < 10 else f"{share:.1g} times the size"
