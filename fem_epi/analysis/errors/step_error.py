"""How far a solution is from its limit as the steps shrink."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns, Failed, Steps
from fem_epi.analysis.errors.extrapolation import NEGLIGIBLE, Extrapolation, extrapolate
from fem_epi.analysis.errors.figures import THRESHOLDS, Values, scale_of
from fem_epi.analysis.errors.step_sizes import (
    FARTHEST_RATIO,
    NEAREST_RATIO,
    is_erratic,
    measure,
    neighbour,
    on_jumps,
    ripple_of,
    step_near,
)
from fem_epi.engines.interface import StepRule
from fem_epi.solvers.options import divides

# The figures for whose sake a finer run is made.
HEADLINES = {(key,) for key in (*THRESHOLDS, "prevalence", "cases")}
# A limit serves to judge another run while its own correction is below this share of their distance.
SURE = 0.5
MOST_REFINEMENTS = 3
# Two runs cannot show their order. This factor on their estimate allows for one somewhat below 2.
UNSEEN_ORDER = 4 / 3


def step_errors(
    auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], steps: Steps, values: Values, order: int
) -> Values:
    """Each of `values` less its limit. The errors of several steps add up."""
    errors = [error_of_step(auxiliary, rules, number, steps, values, order) for number in range(len(rules))]
    total = {name: _added([each[name] for each in errors]) for name in values if all(name in each for each in errors)}
    # Runs with other steps may take the very same substeps, and then they cannot show the error of those.
    finer = auxiliary.with_finer_substeps(steps) or {}
    for name in total.keys() & finer.keys():
        change = values[name] - finer[name]
        total[name] = math.copysign(math.hypot(total[name], change), total[name] + change)
    return total


def error_of_step(
    auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], number: int, steps: Steps, values: Values, order: int = 2
) -> Values:
    at = _where_to_study(auxiliary, rules, number, steps)
    return _Series(auxiliary, rules, number, at).errors(values if at is steps else auxiliary.figures(at), order)


def _where_to_study(auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], number: int, steps: Steps) -> Steps:
    """The error of one step is much the same where the other is somewhat longer, which is cheaper or known already."""
    key = rules[number].key
    if len(rules) < 2 or (number and len(auxiliary.along(key, steps)) > 1):
        return steps
    dt = steps[rules[0].key]
    if number and not any(neighbour(rules[number], steps[key], ratio, [dt]) for ratio in (2, 1 / 2)):
        return {**steps, rules[0].key: dt / 2}  # No other multiple of dt falls on the same jumps.
    at = auxiliary.coarsest_with(key, steps)
    # The longer step must still have room to be halved.
    return steps if number and not divides(4 * at[rules[0].key], at[key]) else at


def _added(errors: list[float]) -> float:
    """Estimates are too rough to be trusted to cancel, so the sum is no smaller than its largest part."""
    return max(sum(errors), *errors, key=abs) if errors else 0.0


def solve_coarser(auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], steps: Steps) -> None:
    """The runs with longer steps that `step_errors` will ask for, the coarsest first."""
    _Series(auxiliary, rules, 0, steps).solve_coarser()


def nearby_runs(runs: dict[float, Values], step: float) -> dict[float, Values]:
    """That step's, and up to two coarser ones that are neither too near it to tell anything nor too far."""
    chosen = [step]
    for each in sorted(runs):
        if NEAREST_RATIO < each / chosen[-1] < FARTHEST_RATIO:
            chosen.append(each)
    return {each: runs[each] for each in chosen[:3]}


class _Series:
    """Runs that differ in one step."""

    def __init__(self, auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], number: int, steps: Steps) -> None:
        self._auxiliary, self._steps, self._is_erratic, rule = auxiliary, steps, is_erratic(rules), rules[number]
        self._step, self._parts = steps[rule.key], [steps[each.key] for each in rules[:number]]
        self._rule = replace(rule, spans=[*rule.spans, *(steps[each.key] for each in rules[number + 1 :])])

    def errors(self, values: Values, order: int) -> Values:
        """A run of order 2 is extrapolated itself. One of order 1, or whose step misses a jump, is far from its
        asymptotic range, and is compared with the limit of runs that are not.
        """
        aligned = self._aligned_step()
        finest = aligned or self._step
        if order < 2 and not aligned:
            finest = self._neighbour(finest, 2) or finest
        found = self._extrapolated(finest)
        for _ in range(MOST_REFINEMENTS):
            finer = self._neighbour(min(found), 1 / 2)
            if finer is None or not self._is_worth(finer, found, values, order):
                break
            try:
                found |= {finer: self._run(finer)}
            except Failed:
                break
        distances = _distances(values, extrapolate(found, ripple_of(self._rule, min(found)), self._is_erratic))
        is_unchecked = len(found) < 3 and min(found) == self._step
        return {name: UNSEEN_ORDER * each for name, each in distances.items()} if is_unchecked else distances

    def solve_coarser(self) -> None:
        coarser = None if self._aligned_step() else self._neighbour(self._step, 2)
        for step in filter(None, (coarser and self._neighbour(coarser, 2), coarser)):
            self._run(step)

    def _aligned_step(self) -> float | None:
        """A step near this one that falls on more jumps, if that is cheap."""
        step = step_near(self._rule, self._step)
        if self._parts or len(on_jumps(self._rule, step)) <= len(on_jumps(self._rule, self._step)):
            unit = measure(self._rule, self._step / 12)
            more = len(on_jumps(self._rule, unit)) > len(on_jumps(self._rule, self._step))
            return unit if more and not self._parts and unit < self._step and self._is_cheap(unit) else None
        return step

    def _extrapolated(self, finest: float) -> dict[float, Values]:
        """Three runs from `finest` up if there are such steps, and else a finer one."""
        self._run(finest)
        jumps = on_jumps(self._rule, finest)
        for _ in range(2):
            runs = nearby_runs(self._known(jumps), finest)
            if len(runs) < 3 and (coarser := self._neighbour(max(runs), 2)):
                with suppress(Failed):
                    self._run(coarser)
        runs = nearby_runs(self._known(jumps), finest)
        if len(runs) < 2:
            finer = self._neighbour(finest, 1 / 2)
            if finer is None:
                raise Failed("there is no other step to compare with")
            runs[finer] = self._run(finer)
        return runs

    def _is_worth(self, finer: float, runs: dict[float, Values], values: Values, order: int) -> bool:
        """Whether a headline figure's error is unsure enough for a run with that step."""
        limit = extrapolate(runs)
        distances = _distances(values, limit)
        unsure = any(
            abs(limit.errors[name]) > max(SURE * abs(distances[name]), NEGLIGIBLE * scale_of(name, limit.values))
            for name in HEADLINES & set(distances)
        )
        if order < 2:
            return unsure and (finer > self._step / 2.1 or self._is_cheap(finer))
        if min(runs) == self._step:
            # Two runs cannot show whether they are in the asymptotic range.
            unsure = unsure and (len(runs) < 3 or bool(limit.irregular & HEADLINES))
        return unsure and self._is_cheap(finer)

    def _known(self, jumps: list[float]) -> dict[float, Values]:
        runs = self._auxiliary.along(self._rule.key, self._steps)
        return {step: values for step, values in runs.items() if on_jumps(self._rule, step) == jumps}

    def _is_cheap(self, step: float) -> bool:
        return self._auxiliary.is_cheap({**self._steps, self._rule.key: step})

    def _neighbour(self, step: float, ratio: float) -> float | None:
        return neighbour(self._rule, step, ratio, self._parts)

    def _run(self, step: float) -> Values:
        return self._auxiliary.figures({**self._steps, self._rule.key: step})


def _distances(values: Values, limit: Extrapolation) -> Values:
    return {name: values[name] - limit.values[name] + error for name, error in limit.errors.items() if name in values}
