"""Chooses the steps for an accuracy, from the errors of coarse runs."""

import math
from collections.abc import Sequence
from dataclasses import replace

from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns, Failed, Steps
from fem_epi.analysis.errors.extrapolation import extrapolate
from fem_epi.analysis.errors.figures import shortfall
from fem_epi.analysis.errors.step_error import error_of_step, nearby_runs
from fem_epi.analysis.errors.step_sizes import is_erratic, measure, neighbour, ripple_of, step_near
from fem_epi.core.errors import InputError, SingularMatrix
from fem_epi.core.memory import memory_limit
from fem_epi.engines.interface import StepRule
from fem_epi.solvers.options import divides, spelled

# The share of the accuracy that a step aims at, since the estimate is not exact.
MARGIN = 0.7
# An error is trusted to follow order 2 over this ratio of steps. Further than that, a run is made on the way.
TRUSTED_RATIO, LEAST_STRIDE, LONGEST_STRIDE = 3.0, 1.4, 3.5
MOST_RUNS, MOST_FAILURES = 9, 3
FAR_LONGER = 16


def choose_steps(
    auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], given: Steps, accuracy: float
) -> dict[str, float]:
    """Each step that is not given, the shortest first, with the longer ones held at their coarsest."""
    steps, free = dict(given), [rule for rule in rules if rule.key not in given]
    for number, rule in reversed(list(enumerate(rules))):
        if rule in free:
            search = _Search(auxiliary, rules, number, steps, accuracy / len(free))
            steps[rule.key] = search.step_up_to(rule.coarsest)
    for rule in free:
        search = _Search(auxiliary, rules, rules.index(rule), steps, accuracy / len(free))
        steps[rule.key] = search.run(is_last=rule is free[-1])
    return {rule.key: steps[rule.key] for rule in rules}


def refined(auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], steps: Steps, excess: float) -> Steps:
    """Steps whose error, now `excess` times the accuracy, should be within it."""
    if len(rules) > 1:
        # A step stays if its own error is well within the accuracy.
        values = auxiliary.figures(steps)
        first, second = (shortfall(error_of_step(auxiliary, rules, number, steps, values), values) for number in (0, 1))
        (dt, age_step), least = steps.values(), max(first, second) / excess / 2
        halves_age = second > least
        halves_dt = first > least or (halves_age and not divides(dt, age_step / 2))
        return dict(zip(steps, (dt / (1 + halves_dt), age_step / (1 + halves_age)), strict=True))
    ratio = min(max(math.sqrt(excess / MARGIN), LEAST_STRIDE), LONGEST_STRIDE)
    return {rules[0].key: step_near(rules[0], steps[rules[0].key] / ratio)}


class _Search:
    """For one step."""

    def __init__(
        self, auxiliary: AuxiliaryRuns, rules: Sequence[StepRule], number: int, steps: Steps, accuracy: float
    ) -> None:
        self._auxiliary, self._steps, self._accuracy, rule = auxiliary, steps, accuracy, rules[number]
        self._parts = [steps[each.key] for each in rules[:number] if each.key in steps]
        # Until a shorter step is chosen, this one leaves it the longest measure that its spans allow.
        units = [measure(each, math.inf) for each in rules[:number] if each.key not in steps]
        self._parts += [unit for unit in units if unit < rule.coarsest]
        longer = [steps[each.key] for each in rules[number + 1 :]]
        self._rule = replace(rule, spans=[*rule.spans, *longer])
        self._longer, self._is_erratic = min(longer, default=None), is_erratic(rules)

    def step_up_to(self, longest: float) -> float:
        # Leaves the next step room to be halved twice. One that is far longer has other ways to shrink too.
        multiple = 1 if self._longer is None else 2 if self._longer > FAR_LONGER * longest else 4
        step = step_near(self._rule, longest, multiple)
        if all(divides(part, step) for part in self._parts):
            return step
        unit, part = measure(self._rule, math.inf), max(self._parts)
        counts = range(max(1, math.floor(longest / part)), 0, -1)
        return next((count * part for count in counts if divides(count * part, unit)), part)

    def run(self, is_last: bool) -> float:
        """If no search comes after it, a step that is not known to be too long may turn out to be the job's own."""
        step, failures, errors = self._steps[self._rule.key], 0, [math.inf, math.inf]
        may_suffice = False
        for _ in range(MOST_RUNS):
            try:
                self._auxiliary.figures(self._with(step), in_full=is_last and may_suffice)
            except Failed as failure:
                failures += 1
                if failures > MOST_FAILURES or _is_no_fault_of_the_step(failure):
                    return step  # The run itself says what is wrong.
                step = self._halved(step)
                continue
            runs = nearby_runs(self._auxiliary.along(self._rule.key, self._with(step)), step)
            if may_suffice := len(runs) < 2:
                following = self._halved(step)
            else:
                limit = extrapolate(runs, ripple_of(self._rule, step), self._is_erratic)
                errors.append(shortfall(limit.errors, limit.values))
                wanted = step * math.sqrt(MARGIN * self._accuracy / (errors[-1] + 1e-300))
                # Two runs cannot show their order, so they must have room to spare.
                is_enough = wanted >= step * (1 if len(runs) > 2 else LEAST_STRIDE)
                if is_enough or errors[-1] >= errors[-2] >= errors[-3]:
                    return step
                if len(runs) > 2:
                    self._require_room(self.step_up_to(wanted), step, errors[-1])
                if wanted > step / TRUSTED_RATIO:
                    return self.step_up_to(min(wanted, step / LEAST_STRIDE))
                following = self.step_up_to(max(2 * wanted, step / LONGEST_STRIDE))
            if following >= step:
                return step
            step = following
        return step

    def _halved(self, step: float) -> float:
        return neighbour(self._rule, step, 1 / 2, self._parts) or step

    def _with(self, step: float) -> Steps:
        return {**self._steps, self._rule.key: step}

    def _require_room(self, wanted: float, known: float, error: float) -> None:
        """`error` is that of the step `known`."""
        needed, limit = self._auxiliary.memory(self._with(wanted)), memory_limit()
        if needed <= limit:
            return
        fits = wanted
        while fits < known and self._auxiliary.memory(self._with(self.step_up_to(fits))) > limit:
            fits *= 1.1
        fits = min(self.step_up_to(fits), known)
        reached = error * (fits / known) ** 2 / MARGIN
        raise InputError(
            f"needs {self._rule.key} = {spelled(wanted)} and so about {needed / 1e9:.3g} GB of memory, and there are "
            f"{limit / 1e9:.3g} GB; accuracy = {1.06 * reached:.2g} fits, with {self._rule.key} = {spelled(fits)}, "
            "or use a coarser mesh",
            "numerics.accuracy",
        )


def _is_no_fault_of_the_step(failure: Failed) -> bool:
    """Whether the run refused an input that a shorter step would not mend."""
    refusal = failure.__cause__
    if not isinstance(refusal, InputError) or isinstance(refusal, SingularMatrix):
        return False
    return refusal.key not in ("numerics.dt", "numerics.age_step")
