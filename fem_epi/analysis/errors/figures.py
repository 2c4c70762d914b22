"""The figures of a solution that depend on its steps and mesh, and the sizes against which their errors are judged."""

import math
from collections.abc import Mapping
from typing import Any

from fem_epi.core.extremes import crests_of
from fem_epi.core.populations import HOSTS, POPULATIONS, of_population
from fem_epi.core.solution import Errors, Solution, entries_of

# A figure's key, and for a table of figures the keys that lead to its entry.
Name = tuple[str, ...]
Values = dict[Name, float]

THRESHOLDS = {"r0": "growth_rate", "domain_r0": "domain_growth_rate"}
# These describe the run, and not the model.
DIAGNOSTICS = {"residual", "end_time", "smallest_value", "age_cut", "dt", "age_step", "extrapolation"}
# This looks beyond the end of the run, which errs by more than any step or mesh can show.
DIAGNOSTICS |= {"measured_speed"}
# The window of a speed moves by whole steps, so it wobbles. The totals stand for it in choosing a step.
WOBBLING = {("raw_speed",)}
# Compared in choosing a step, but not reported.
SERIES = "series"
# It may have a far larger error than the highest crest, and so be the highest in truth.
SECOND_CREST = "second crest"
# A disturbance that shrinks faster than this is as good as gone, whatever its digits.
SMALL_MULTIPLIER = 0.05
# A total that has faded below this share of its peak is judged against that share.
FADED = 0.1
# The peak of one compartment is no figure, and that of a stay of hours would set the step of a run of years. So it may
# be this many times less accurate.
ROUGH_PEAK = 30
# Likewise the trough of a cycle against its mean, and an entry of a table against the largest.
SMALL_SHARE, NEGLIGIBLE_SHARE = 1e-3, 1e-9
# Within this of r0 = 1 the state is so sensitive that its relative accuracy would cost without bound.
NEAR_THRESHOLD = 0.02


def values_of(solution: Solution, in_time: bool) -> Values:
    """A run `in_time` is also known by where each column of its series ends and peaks."""
    figures = {key: each for key, each in solution.figures.items() if key not in DIAGNOSTICS | solution.exact}
    values = {name: float(each) for name, each in entries_of(figures) if isinstance(each, float)}
    prevalences = [of_population("prevalence", name) for name in (HOSTS, *(figures.get(POPULATIONS) or ()))]
    series = solution.tables.get("series", {}) if in_time else {}
    for name, column in series.items():
        if name not in ("time", "front_position"):
            values[SERIES, name, "end"] = float(column[-1])
            crests = crests_of(series, name, solution.breaks)
            values[SERIES, name, "peak"] = crests[0]
            values |= {(SERIES, name, SECOND_CREST): crests[:2][-1]} if name in prevalences else {}
    return {name: value for name, value in values.items() if math.isfinite(value)}


def apart(name: Name) -> tuple[str, Name]:
    """The population that a figure is of, and its name among the figures of that one."""
    return (name[1], name[2:]) if name[0] == POPULATIONS else (HOSTS, name)


def figure_of(population: str, *name: str) -> Name:
    return name if population == HOSTS else (POPULATIONS, population, *name)


def scale_of(name: Name, values: Mapping[Name, float]) -> float:
    """The size that an error in this figure is relative to: its own, unless that is small by chance."""
    size, (population, (key, *entry)) = abs(values[name]), apart(name)
    if name[-1] == SECOND_CREST:
        return math.inf
    if key == SERIES and name[2] == "peak" and any(other[-2:] == ("shares", name[1]) for other in values):
        return ROUGH_PEAK * size
    column = name[1] if key == SERIES else of_population(key, population)
    # Carcasses that have rotted away are few by chance, and so are the vectors of a dry season.
    column = population if key == "population" and population != HOSTS else column
    if (peak := values.get((SERIES, column, "peak"))) is not None:
        return max(size, FADED * abs(peak))
    if entry and any(other[0] == SERIES for other in values):
        return math.inf  # The series of that entry stands for it.
    if key == "floquet_multiplier":
        return max(size, SMALL_MULTIPLIER)
    if key == "prevalence_min":
        return max(size, SMALL_SHARE * values.get(figure_of(population, "prevalence"), 0.0))
    if key == "elasticities":
        return max(size, 1.0)
    if key in ("attraction_rate", "derivatives"):
        return math.inf  # The multiplier and the elasticities stand for them.
    for threshold, growth in THRESHOLDS.items():
        if key == growth and values.get((threshold,), 0) > 0:
            # A growth rate passes through 0 with log r0, so it is judged against the rate of one generation.
            return size / min(1.0, abs(math.log(values[threshold,])) + 1e-12)
    table = figure_of(population, key)
    return max(
        size, NEGLIGIBLE_SHARE * max(abs(each) for other, each in values.items() if other[: len(table)] == table)
    )


def differences(values: Values, others: Values) -> Values:
    return {name: value - others[name] for name, value in values.items() if name in others}


def relative(errors: Mapping[Name, float], values: Mapping[Name, float]) -> Values:
    return {name: abs(error) / scale for name, error in errors.items() if (scale := scale_of(name, values))}


def from_threshold(values: Values) -> float:
    """How far r0 is from 1, up to 1."""
    return min([1.0, *(abs(values[key,] - 1) for key in THRESHOLDS if (key,) in values)])


def _sets_steps(name: Name, values: Values) -> bool:
    """The prevalence of vectors leaps when they hatch after a dry season, so no step would resolve its extremes."""
    population, own = apart(name)
    if name[0] == SERIES and name[2] == "peak":
        whose = name[1].removeprefix("prevalence_")
        return whose == name[1] or (POPULATIONS, whose, "prevalence_max") not in values
    return name not in WOBBLING and (population == HOSTS or own[0] not in ("prevalence_min", "prevalence_max"))


def shortfall(errors: Values, values: Values) -> float:
    """The largest relative error, as far as `accuracy` covers it."""
    leniency = min(1.0, from_threshold(values) / NEAR_THRESHOLD)
    shares = [(name, share) for name, share in relative(errors, values).items() if _sets_steps(name, values)]
    return max((share * (1.0 if name[0] in THRESHOLDS else leniency) for name, share in shares), default=0.0)


def set_values(solution: Solution, values: Values) -> None:
    for name, value in values.items():
        solution.figures |= _with_entry(solution.figures, name, value)


def as_summary(errors: Mapping[Name, float]) -> Errors:
    """Their sizes, laid out as the figures are."""
    table: Errors = {}
    for name, error in errors.items():
        if name[0] != SERIES:
            table = _with_entry(table, name, abs(error))
    return table


def _with_entry(table: Mapping[str, Any], name: Name, value: float) -> dict[str, Any]:
    return {**table, name[0]: _with_entry(table.get(name[0], {}), name[1:], value) if name[1:] else value}
