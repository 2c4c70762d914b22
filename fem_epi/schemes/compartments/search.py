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
MAX_PASSES, DEPTH = 500, 40
# Anderson's method has stalled after so many passes that beat no earlier one, or so many that failed.
STALL, MOST_FAILURES = 25, 6
# The search for a size takes so many steps of at least this much in the logarithm, so as not to pass over a narrow
# range that sustains itself, and then ever longer ones.
SHORT_STEPS, SHORT_STEP, MOST_STEPS = 12, 0.3, 150
# A gain that changes by less than this share of itself belongs to a settled shape.
SETTLED_GAIN = 1e-3


@dataclass(frozen=True)
class Found:
    totals: Array
    converged: bool
    error: float


def balanced(renew: Map, start: Array, scaled: Array, reach: float) -> Array | float:
    """Rescales the entries that are `scaled` until a generation neither gains nor loses, and returns those totals.

    If it still does when they have shrunk or grown by the factor `reach`, returns what a generation multiplies them by.
    """
    totals, before, stride = start, 0.0, SHORT_STEP
    first = np.sum(start * scaled)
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
        if gain * before < 0 or abs(gain) < 1e-9:
            return np.where(scaled, image * math.exp(-gain / 2), image)
        stride *= 2 if step >= SHORT_STEPS else 1
        position = math.log(size / first)
        wanted = np.clip(position + math.copysign(max(abs(gain), stride), gain), -math.log(reach), math.log(reach))
        if abs(wanted - position) < 1e-6 and (abs(gain - before) < SETTLED_GAIN * abs(gain) or step == MOST_STEPS - 1):
            return math.exp(gain)
        totals, before = np.where(scaled, image * math.exp(wanted - position - gain), image), gain
    return totals


def settle(
    renew: Map,
    start: Array,
    floor: Map,
    tolerance: float,
    iterates: Iterates,
    most: int | None = None,
    has_vanished: Callable[[Array], bool] = lambda totals: False,
) -> Found:
    """By Anderson's method on the logarithms, which 0 does not draw; and where that stalls, by Newton's."""
    if not start.size:
        return Found(start, True, 0.0)
    most = most or MAX_PASSES
    found, passes = _by_anderson(renew, start, floor, tolerance, iterates, most, has_vanished)
    if found.converged or passes >= most or has_vanished(found.totals):
        return found

    def watch(step: int, error: float, totals: Array) -> bool:
        iterates.note(passes + step, error, totals=totals)
        return has_vanished(totals)

    result = newton_krylov(renew, found.totals, floor, tolerance, max_steps=min(most - passes, 40), watch=watch)
    return Found(result.state, result.converged, result.error)


def _by_anderson(
    renew: Map,
    totals: Array,
    floor: Map,
    tolerance: float,
    iterates: Iterates,
    most: int,
    has_vanished: Callable[[Array], bool],
) -> tuple[Found, int]:
    mixer, low, failures = Anderson(totals.size, DEPTH), floor(totals), 0
    best, least, best_at = Found(totals, False, math.inf), math.inf, 0
    for passes in range(1, most + 1):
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
        if np.abs(np.log(floor(totals + image) / low)).max() > 3:
            low = floor(totals + image)
            mixer.forget()
        point = np.log(totals + low)
        step = np.log((image + low) / (totals + low))
        change = mixer.next(point, step, np.ones(1)) - point
        error = float(max(np.abs(step).max(), np.abs(change).max()))
        if error <= tolerance or has_vanished(image):
            return Found(image, error <= tolerance, error), passes
        if (size := float(np.linalg.norm(step))) < least:
            best, least, best_at = Found(totals, False, error), size, passes
        iterates.note(passes, error, totals=best.totals)
        if passes - best_at > STALL:
            break
        change *= min(1.0, max(LONGEST_STEP, np.abs(step).max()) / np.abs(change).max())
        totals = np.maximum(totals + (totals + low) * np.expm1(change), DEEPEST_FALL * np.minimum(totals, image))
    return best, passes
