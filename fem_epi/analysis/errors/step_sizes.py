"""The steps that a `StepRule` allows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from fem_epi.core.errors import InputError
from fem_epi.engines.interface import Scheme, StepRule
from fem_epi.solvers.options import divides

# A jump is worth a step this much shorter: off the grid it costs the scheme an order.
WORTH_A_JUMP = 3.0
# The end of a run with two steps is worth more, since runs that end at different times cannot be compared.
WORTH_THE_END = 16.0
# Two steps that are nearer than this differ too little to be compared, and beyond the other the coarser says little.
NEAREST_RATIO, FARTHEST_RATIO = 1.3, 4.01
LARGEST_DENOMINATOR = 100_000


def rules_for(scheme: Scheme) -> list[StepRule]:
    """The scheme's rules. A run in time does well to end on a step."""
    end = scheme.job.end_time
    rules = scheme.step_rules()
    if end and rules:
        coarsest = min(rules[0].coarsest, end / 4)
        # The far end of a short campaign is not worth shortening all steps for.
        near = {second for first, second in pairwise(sorted(set(rules[0].jumps))) if second - first < coarsest / 2}
        rules[0] = replace(rules[0], coarsest=coarsest, jumps=[end, *(j for j in rules[0].jumps if j not in near)])
        is_chosen = len(rules) > 1 and not getattr(scheme.job.numerics, rules[0].key)
        if is_chosen and common_measure(measure(rules[0], math.inf), end) > coarsest / WORTH_THE_END:
            rules[0] = replace(rules[0], spans=[*rules[0].spans, end])
    return rules


def common_measure(first: float, second: float) -> float:
    """The longest step that divides both; 0 if there is none to speak of."""
    ratio = Fraction(second / first).limit_denominator(LARGEST_DENOMINATOR)
    return first / ratio.denominator if math.isclose(ratio, second / first, rel_tol=3e-10) else 0.0


def measure(rule: StepRule, shortest: float) -> float:
    """The longest step that divides the spans, and as many of the jumps as leave it no shorter than `shortest`."""
    unit = 0.0
    for span in rule.spans:
        if not (unit := common_measure(unit or span, span)):
            spans = " and ".join(f"{each:.10g}" for each in rule.spans)
            raise InputError(f"no step divides {spans}; round one of them", f"numerics.{rule.key}")
    for jump in rule.jumps:
        if (shared := common_measure(unit or jump, jump)) >= shortest * (1 - 1e-9):
            unit = shared
    return unit or rule.coarsest


def step_near(rule: StepRule, longest: float, multiple: int = 1) -> float:
    """The longest round step up to `longest`. The number of them in its shortest span is a multiple of `multiple`."""
    unit = measure(rule, longest / WORTH_A_JUMP)
    multiple //= math.gcd(multiple, round(min(rule.spans, default=unit) / unit))
    return unit / (multiple * round_count(unit / longest / multiple))


def round_count(least: float) -> int:
    """The next number with no prime factor above 5, so that coarser steps divide the same spans."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(max(1, math.ceil(min(least, 1e15) - 1e-9)), real=True))


def ripple_of(rule: StepRule, step: float) -> float:
    return rule.ripple if step > rule.briefest * (1 + 1e-9) else 0.0


def is_erratic(rules: Sequence[StepRule]) -> bool:
    """Cohorts and graded intervals of age meet the jumps of the rates differently at each step."""
    return any(rule.key == "age_step" for rule in rules)


def on_jumps(rule: StepRule, step: float) -> list[float]:
    return [jump for jump in rule.jumps if divides(step, jump)]


def neighbour(rule: StepRule, step: float, ratio: float, parts: Iterable[float] = ()) -> float | None:
    """The step nearest `ratio` times this one that falls on the same jumps, and is a multiple of each of `parts`."""
    unit = measure(replace(rule, jumps=on_jumps(rule, step), coarsest=8 * step), 0.0)
    count = round(unit / step / ratio)
    candidates = [
        unit / each
        for each in range(max(1, count - 200), count + 200)
        if NEAREST_RATIO < (unit / each / step) ** math.copysign(1, ratio - 1) < FARTHEST_RATIO
        and all(divides(part, unit / each) for part in parts)
    ]
    return min(candidates, key=lambda each: abs(math.log(each / step / ratio)), default=None)
