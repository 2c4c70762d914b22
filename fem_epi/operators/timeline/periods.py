"""Whether rates follow time, and repeat with a period. Every model gets the same verdict, from the rates' values."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.timeline.jumps import jumps_of, samples_of
from fem_epi.operators.timeline.sections import OFFSET, Section, remembered

# A state that lasts has no end, so its rates are checked over so many periods, and beyond any time that they name.
PERIODS_CHECKED, MOST_PERIODS = 102, 10_000
# An angle or a period that was typed to six digits is off by up to this share, and so the phase drifts.
DRIFT = 5e-6
PHASES, SITES, MOST_TIMES = 50, 100, 1000
# A rate that may not vary at all is looked at in about so many values, and at no fewer times than that.
VALUES, FEWEST_TIMES = 300_000, 100


class Mismatch(NamedTuple):
    """A rate's `values` at two `times` that are whole periods apart."""

    key: str
    times: tuple[float, float]
    values: tuple[float, float]


def affordable_times(rate: Coefficient, sites: Sites, ages: Array) -> int:
    """At how many times a rate can be evaluated at all those sites and ages."""
    sizes = {"x": len(sites), "t": 1}
    return max(VALUES // math.prod(sizes.get(name, len(ages)) for name in rate.variables), FEWEST_TIMES)


def at_times(rate: Coefficient, times: Array, sites: Sites, ages: Array) -> Array:
    """With the times along the first axis. It refuses a rate that leaves its range."""
    return rate(sites, t=times[:, None, None], a=ages[None, None, :], b=ages[None, :, None])


def varies_in_time(rate: Coefficient, end: float, sites: Sites, ages: Array) -> bool:
    """A rate may name the time and yet be steady, as when the amplitude of its season is 0."""
    if not rate.depends_on("t"):
        return False
    first = at_times(rate, np.zeros(1), sites, ages)
    # Most rates are told by a few times, of all sizes.
    if (at_times(rate, ages.max() * np.geomspace(1e-3, 1e4, 50), sites, ages) != first).any():
        return True
    section = Section(rate, "t", end, sites, dict.fromkeys("ab", ages[::4]))
    lists = _telling_times(section, min(affordable_times(rate, sites, ages), MOST_TIMES))
    return any((at_times(rate, times, sites, ages) != first).any() for times in lists)


def require_season(timed: Sequence[str], period: float | None, is_steady: bool, is_periodic: bool = False) -> None:
    """Refuses to seek a steady state, or anything over a period, where the rates with the keys `timed` rule it out."""
    if timed and is_steady:
        raise InputError('follows time, so there is no steady state; use task = "periodic" or "evolve"', timed[0])
    if period is None and (timed or is_periodic):
        why = f"since {timed[0]} follows time" if timed else 'or use task = "steady" if there are no seasons'
        raise InputError(f"is missing; give the time after which the rates repeat, {why}", "parameters.period")


def first_that_differs(
    rates: Iterable[Coefficient], period: float, sites: Sites | None, end: float | None = None, **others: Any
) -> Mismatch | None:
    """Of the rates that do not repeat up to `end`, or for good. `others` are as for `find_jumps`."""
    for rate in (each for each in rates if each.depends_on("t")):
        named = Section(rate, "t", period, sites).named_numbers
        latest = max((abs(each) for each in named if abs(each) < MOST_PERIODS * period), default=0.0)
        spans = [end] if end else [PERIODS_CHECKED * period, 2 * latest][: 1 + (2 * latest > PERIODS_CHECKED * period)]
        for span in spans:
            if found := _difference(Section(rate, "t", span, sites, others, SITES), period):
                return found
    return None


def require_period(
    rates: Iterable[Coefficient], period: float, sites: Sites | None, end: float | None = None, **others: Any
) -> None:
    """Refuses a rate that does not repeat. With an `end` it is one that must repeat even in a run."""
    if found := first_that_differs(rates, period, sites, end, **others):
        (early, late), (first, second) = found.times, found.values
        cure = "use `compartments` for hosts that change" if end else 'use task = "evolve", which follows any course'
        raise InputError(
            f"does not repeat after period = {period:g}: it is {first:.6g} at t = {early:.6g} and {second:.6g} at "
            f"t = {late:.6g}; correct the period, write a season in t % {period:g}, or {cure}",
            found.key,
        )


@remembered
def _difference(section: Section, period: float) -> Mismatch | None:
    """Each value must lie among those of the first period that are within the drift of its phase."""
    few = Section(section.rate, "t", section.end, section.sites, section.others)
    times = np.concatenate([period * (np.arange(PHASES) + OFFSET) / PHASES, *_telling_times(few, MOST_TIMES)])
    # What happens in the first period alone shows in the second.
    times = np.unique(np.where(times < period, times + period, times))
    times = times[times < section.end]
    if not len(times):
        return None
    phases = times % period
    try:
        later, near = section(times), [section((phases + side * DRIFT * times) % period) for side in (0, -1, 1)]
    except InputError:
        return None  # The held values lie outside a table. Whatever else is wrong is refused where the rate is used.
    slack = 2 * DRIFT * (times // period) * np.abs(near[0]).max(axis=1, keepdims=True)
    excess = np.maximum(np.min(near, axis=0) - later, later - np.max(near, axis=0)) - slack
    if not excess.max() > 0:
        return None
    # The first time at which the difference is plain to see.
    at = int((excess.max(axis=0) >= excess.max() / 2).argmax())
    row = int(excess[:, at].argmax())
    return Mismatch(section.rate.key, (phases[at], times[at]), (near[0][row, at], later[row, at]))


def _telling_times(section: Section, most: int) -> list[Array]:
    """At most so many about all that the rate names, and as many between its jumps."""
    jumps = np.array([0, *jumps_of(section), section.end])
    return [each[:: 1 + len(each) // most] for each in (samples_of(section), jumps[:-1] + OFFSET * np.diff(jumps))]
