"""Finds a positive fixed point of a generation, stable or not."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.anderson import Anderson
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.newton import DEEPEST_FALL, LONGEST_STEP, newton_krylov

Map = Callable[[Array], Array]
MAX_PASSES, DEPTH = 500, 25
# The even part's weight in the unknowns. From 1 to 10 it makes little difference.
FLOOR, TINY = 3.0, 1e-200
# `risen` tries at most so many sizes, each for so many passes and at most so many times the last.
MOST_SIZES, PASSES_AT_A_SIZE, STEEPEST_RISE = 12, 3, 30.0
# Anderson's method has stalled after so many passes that beat no earlier one, or so many that failed.
STALL, MOST_FAILURES = 25, 6
# It forgets its past when the residual is this many times the least so far.
WORSE = 2.0
# The search for a size takes so many steps of at least this much in the logarithm, so as not to pass over a narrow
# range that sustains itself, and then ever longer ones.
SHORT_STEPS, SHORT_STEP, MOST_STEPS = 12, 0.3, 150
# A gain that changes by less than this share of itself belongs to a settled shape.
SETTLED_GAIN = 1e-3
# A peak of the gain's logarithm that is this little below 0 may pass it between two sizes, or as the shape settles.
NEAR_FOLD = 0.3


@dataclass(frozen=True)
class SettledTotals:
    totals: Array
    converged: bool
    error: float


def balanced(renew: Map, start: Array, scaled: Array, reach: float, folds: list[Array] | None = None) -> Array | float:
    """Rescales the entries that are `scaled` until a generation neither gains nor loses, and returns those totals.

    If it still does when they have shrunk or grown by the factor `reach`, returns what a generation multiplies them by.

    Near a fold, the sizes that gain are too few to hit, and lie close to an unstable state. So `folds` is given the
    totals from just above each size where the gain turns positive or peaks near 0, which lead to the stable one.
    """
    totals, before, stride = start, 0.0, SHORT_STEP
    first, falling = np.sum(start * scaled), list[tuple[float, Array]]()
    for step in range(MOST_STEPS if first else 0):
        size = np.sum(totals * scaled)
        try:
            image = renew(totals)
        except ArithmeticError:
            # Such as logistic births, beyond their capacity.
            if size < first / reach:
                raise
            totals, before = np.where(scaled, totals / 2, totals), -1.0
            continue
        if not (gain := np.sum(image * scaled) / size):
            return 0.0
        gain = math.log(gain)
        falling = [*falling[-2:], (gain, totals)]
        if folds is not None and before < 0 and len(falling) > 1:
            if gain > 0:
                folds.append(falling[-2][1])
            elif before > max(falling[0][0], gain, -NEAR_FOLD):
                folds.append(falling[0][1])
        if gain * before < 0 or abs(gain) < 1e-9:
            return np.where(scaled, image * math.exp(-gain / 2), image)
        stride *= 2 if step >= SHORT_STEPS else 1
        position = math.log(size / first)
        wanted = np.clip(position + math.copysign(max(abs(gain), stride), gain), -math.log(reach), math.log(reach))
        if abs(wanted - position) < 1e-6 and (abs(gain - before) < SETTLED_GAIN * abs(gain) or step == MOST_STEPS - 1):
            return math.exp(gain)
        totals, before = np.where(scaled, image * math.exp(wanted - position - gain), image), gain
    return totals


def risen(renew: Map, start: Array, scaled: Array, r0: float) -> Array:
    """Raises the entries that are `scaled` from a small start until a generation about sustains them. The rest follow.

    The inverse of the gain is nearly linear in their size, so this is the secant method on that, within a bracket.
    """
    totals, size = start, np.sum(start * scaled)
    below, above, last = 0.0, math.inf, (0.0, 1 / r0)
    for _ in range(MOST_SIZES):
        for _ in range(PASSES_AT_A_SIZE):
            image = renew(totals)
            loss = size / (np.sum(image * scaled) + TINY)
            totals = np.where(scaled, image * loss, image)
        if abs(loss - 1) < 0.1 * (1 - 1 / r0):
            break
        below, above = (size, above) if loss < 1 else (below, size)
        slope = (loss - last[1]) / (size - last[0])
        wanted = min(size + (1 - loss) / slope if slope > 0 else math.inf, STEEPEST_RISE * size)
        if not below < wanted < above:
            wanted = math.sqrt(below * above) if below else above / STEEPEST_RISE
        totals, size, last = np.where(scaled, totals * wanted / size, totals), wanted, (size, loss)
    return totals


def settle(
    renew: Map,
    start: Array,
    even: Map,
    tolerance: float,
    iterates: Iterates,
    max_passes: int | None = None,
    has_vanished: Callable[[Array], bool] = lambda totals: False,
) -> SettledTotals:
    """By Anderson's method, and where that stalls by Newton's. `even` is the linear map to a state's even part.

    The unknowns are `log(u + FLOOR even(u))`. So 0, a fixed point of every epidemic, is infinitely far away, while a
    place where the disease fades or dies out is solved for as it is; plain logarithms take many more passes there.
    """
    if not start.size:
        return SettledTotals(start, True, 0.0)
    max_passes = max_passes or MAX_PASSES
    found, passes = _by_anderson(renew, start, even, tolerance, iterates, max_passes, has_vanished)
    if found.converged or passes >= max_passes or has_vanished(found.totals):
        return found

    def monitor(step: int, error: float, totals: Array) -> bool:
        iterates.note(passes + step, error, totals=totals)
        return has_vanished(totals)

    def floor(totals: Array) -> Array:
        return FLOOR * even(totals) + TINY

    # The least residual may belong to a state that has all but vanished, so the start gets its turn too.
    for totals in (found.totals, start):
        result = newton_krylov(renew, totals, floor, tolerance, max_steps=min(max_passes - passes, 40), monitor=monitor)
        if result.converged:
            return SettledTotals(result.state, True, result.error)
    return found


def _by_anderson(
    renew: Map,
    totals: Array,
    even: Map,
    tolerance: float,
    iterates: Iterates,
    max_passes: int,
    has_vanished: Callable[[Array], bool],
) -> tuple[SettledTotals, int]:
    mixer, failures = Anderson(totals.size, DEPTH), 0
    best, least, best_at = SettledTotals(totals, False, math.inf), math.inf, 0
    for passes in range(1, max_passes + 1):
        try:
            image = renew(totals)
        except ArithmeticError:
            if not best_at:
                raise
            if (failures := failures + 1) > MOST_FAILURES:
                break
            totals = (totals + best.totals) / 2
            mixer.forget()
            continue
        raised = totals + FLOOR * even(totals) + TINY
        point, step = np.log(raised), np.log((image + FLOOR * even(image) + TINY) / raised)
        change = mixer.next(point, step, np.ones(1)) - point
        error = float(max(np.abs(step).max(), np.abs(change).max()))
        if error <= tolerance or has_vanished(image):
            return SettledTotals(image, error <= tolerance, error), passes
        if (size := float(np.linalg.norm(step))) < least:
            best, least, best_at = SettledTotals(totals, False, error), size, passes
        iterates.note(passes, error, totals=best.totals)
        if passes - best_at > STALL:
            break
        if size > WORSE * least:
            mixer.forget()
        change *= min(1.0, max(LONGEST_STEP, np.abs(step).max()) / np.abs(change).max())
        rise = raised * np.expm1(change)
        totals = np.maximum(totals + rise - FLOOR / (1 + FLOOR) * even(rise), DEEPEST_FALL * np.minimum(totals, image))
    return best, passes
