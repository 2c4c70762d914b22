"""Figures that are extrapolated to steps of 0 from three coarse runs, by Richardson's rule.

All steps shrink together: rung n of the ladder has the first steps over n. So every run falls on the same jumps, and
their errors follow one series in 1/n.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns, Failed, Steps
from fem_epi.analysis.errors.figures import THRESHOLDS, Values, apart, differences, figure_of, shortfall
from fem_epi.analysis.errors.step_choice import MARGIN
from fem_epi.analysis.errors.step_sizes import on_jumps, ripple_of, round_count, step_near
from fem_epi.core.memory import memory_limit
from fem_epi.engines.interface import StepRule

# The last run itself, which gives the series and the fields, may be this many times less accurate than the figures.
ROUGH = 3.0
# Two limits may agree by chance, so a figure's error is no less than this share of its correction.
UNSEEN = 0.2
# From one rung to the next.
LEAST_STRIDE, LONGEST_STRIDE = 4 / 3, 3
MOST_RUNGS = 7
# Up to so many rungs, a cheap one is made to bring the errors this many times below the accuracy.
FEW_RUNGS, SPARE = 5, 4.0
# The limit from the coarser pair of runs is about this many times further off than that from the finer.
EARLIER_LIMIT = 4.0
# A run that is this near the limit has much the same error of the mesh.
NEAR = 0.05
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Limit:
    """The `corrections` take the figures of the run with `steps` to their limits, which have these `errors`.

    The run with the `coarse` steps is the cheapest on which to study the mesh.
    """

    steps: Steps
    corrections: Values
    errors: Values
    coarse: Steps

    def applied_to(self, values: Values) -> Values | None:
        """None if that would leave a figure's range, or take it across a threshold that the state is on one side of."""
        limits = {name: value + self.corrections.get(name, 0.0) for name, value in values.items()}
        for name, value in values.items():
            is_share = apart(name)[1][0] == "shares"
            if abs(correction := limits[name] - value) > abs(value) / 2:
                # Such as the share of a strain that has died out.
                if not is_share or abs(correction) > ROUND_OFF:
                    return None
                limits[name] = value
            if name[0] in THRESHOLDS and (value > 1) != (limits[name] > 1):
                return None
            if is_share:
                limits[name] = value if limits[name] > 1 else limits[name]
        for population in {apart(name)[0] for name in limits}:
            names = [figure_of(population, key) for key in ("prevalence_min", "prevalence", "prevalence_max")]
            ordered = [*(limits[name] for name in names if name in limits), 1.0]
            # The mean of a prevalence that is always 1 has round-off.
            if any(low - high > ROUND_OFF * high for low, high in pairwise(ordered)):
                return None
        return limits


def first_rung(rules: Sequence[StepRule]) -> Steps | None:
    """None unless the rules allow a ladder, and coarse steps fall on every jump and resolve every rate."""
    steps: dict[str, float] = {}
    for rule in reversed(rules):
        if rule.roughest is None:
            return None
        step = step_near(replace(rule, spans=[*rule.spans, *steps.values()]), rule.roughest)
        if len(on_jumps(rule, step)) < len(rule.jumps) or ripple_of(rule, step):
            return None
        steps = {rule.key: step, **steps}
    return steps or None


def climb(
    auxiliary: AuxiliaryRuns, first: Steps, accuracy: float, solve: Callable[[Steps], Values], kept: Steps
) -> Limit | None:
    """`solve` gives the figures of a rung that is likely to be the last. A resumed run has `kept` its rung.

    None if the runs fail, or do not lead to the accuracy. The steps must then be sought one by one.
    """
    runs: dict[int, Values] = {}
    rung, may_be_last = 1, False

    def steps_on(rung: int) -> Steps:
        return {key: step / rung for key, step in first.items()}

    resumed = round(first["dt"] / kept["dt"]) if kept else 0
    if kept and not (resumed > 2 and all(math.isclose(kept[key], step) for key, step in steps_on(resumed).items())):
        return None
    while len(runs) < MOST_RUNGS and auxiliary.memory(steps_on(rung)) < memory_limit() / 2:
        is_dear = auxiliary.is_dearer_to_save(steps_on(rung))
        try:
            is_job = may_be_last and rung >= resumed and not is_dear
            runs[rung] = values = (solve if is_job else auxiliary.figures)(steps_on(rung))
        except Failed:
            return None
        if len(runs) < 2:
            rung = 2
            continue
        corrections, errors = _richardson(runs)
        rough, excess = shortfall(corrections, values) / (ROUGH * accuracy), shortfall(errors, values) / accuracy
        if len(runs) < FEW_RUNGS and auxiliary.is_cheap(steps_on(round_count(rung * _stride(rough, SPARE * excess)))):
            excess *= SPARE
        if errors and max(rough, excess) <= 1:
            limits = {name: values[name] + each for name, each in corrections.items()}
            off = {each: shortfall(differences(runs[each], limits), limits) for each in runs}
            coarse = min((each for each in runs if off[each] < NEAR), default=rung)
            if is_dear:
                rung = min((each for each in runs if each > 2 and off[each] <= ROUGH * accuracy), default=rung)
            return Limit(steps_on(rung), differences(limits, runs[rung]), errors, steps_on(coarse))
        stride = _stride(rough, excess)
        # A first limit that corrects by more than the accuracy is seldom confirmed, so it takes two more rungs.
        may_be_last = stride <= LONGEST_STRIDE and (len(runs) > 2 or rough * ROUGH <= 1)
        rung = round_count(rung * (stride if may_be_last else min(max(stride / 2, LEAST_STRIDE), LONGEST_STRIDE)))
    return None


def _stride(rough: float, excess: float) -> float:
    """By which to shorten the steps, where the run and the limit are so many times less accurate than they must be."""
    return float(max(math.sqrt(rough / MARGIN), (excess / EARLIER_LIMIT) ** (1 / 3), LEAST_STRIDE))


def _richardson(runs: dict[int, Values]) -> tuple[Values, Values]:
    """The corrections to the last run, and the errors that they leave; none of those from two runs.

    An error is the distance to the limit from the two runs before. That is more than a term of order 3 leaves, and
    with the `factor` at least half of what a term of order 1 does.
    """
    *earlier, coarse, fine = rungs = sorted(runs)[-3:]
    corrections = _corrections(runs, coarse, fine)
    if not earlier:
        return corrections, {}
    before, moved = _corrections(runs, rungs[0], coarse), differences(runs[fine], runs[coarse])
    factor = max(1.0, (rungs[0] + coarse) / (fine - rungs[0]) / 2)
    return corrections, {
        name: max(factor * (before.get(name, 0.0) - moved[name] - each), UNSEEN * each, key=abs)
        for name, each in corrections.items()
    }


def _corrections(runs: dict[int, Values], coarse: int, fine: int) -> Values:
    return {name: each / ((fine / coarse) ** 2 - 1) for name, each in differences(runs[fine], runs[coarse]).items()}
