"""What happens when: Strang's steps, cut at pulses, with their reactions cut at jumps and narrow peaks in the rates."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.timeline import periods
from fem_epi.operators.timeline.averages import breaks_in_time
from fem_epi.solvers.options import Need

# Two times this close, in steps, are the same. A rate is read this far inside a step, on its own side of a jump.
SAME = 1e-6
# Evenly spread times that stand for a period, besides one between each two jumps.
SAMPLES = 24
# The jumps and pulses of all periods are listed before a run.
MOST_PERIODS = 1_000_000


class Operation(NamedTuple):
    """A reaction or a movement from `start` to `end`, or the pulse with that `number`."""

    kind: Literal["react", "move", "pulse"]
    start: float
    end: float
    number: int = 0


class Timetable:
    """The `jumps` and `pulses` up to `end`. Pulses with a date count only `with_dates`."""

    def __init__(self, system: ReactionDiffusion, sites: Sites, end: float, with_dates: bool = False) -> None:
        if system.period and seasonal_keys(system) and end > MOST_PERIODS * system.period:
            raise InputError(
                f"is {system.period:g}, so the run spans {end / system.period:.3g} periods, and the limit is "
                f"{MOST_PERIODS:,}; check the units of period, end_time and dt",
                "parameters.period",
            )
        self.end, breaks = end, breaks_in_time(system.timed, end, system.period, sites)
        self.jumps, self.cuts = list(breaks.jumps), breaks.cuts.tolist()
        self._moves_in_time = any(each.depends_on("t") for each in system.movements)
        pulses = []
        for number, pulse in enumerate(system.pulses):
            if pulse.phase is not None and system.period:
                # The state at a time is that after its pulses, so the first with phase 0 ends the first period.
                first = pulse.phase % system.period or system.period
                pulses += [(first + k * system.period, number) for k in range(math.ceil(end / system.period))]
            elif pulse.time is not None and with_dates:
                pulses.append((pulse.time, number))
        self.pulses = sorted(pulses)
        self._dates = [time for time, _ in self.pulses]

    @property
    def events(self) -> list[float]:
        """The times that a step does well to fall on."""
        return sorted({*self.jumps, *(time for time in self._dates if 0 < time < self.end * (1 - 1e-9))})

    def step(self, start: float, end: float) -> list[Operation]:
        """A pulse cuts the whole step: done on the wrong side of a movement, it would cost an order."""
        near, operations = SAME * (end - start), []
        first = bisect_right(self._dates, start + near) if start else 0
        for time, number in self.pulses[first : bisect_right(self._dates, end + near)]:
            time = end if time > end - near else time
            operations += [*self._split(start, time, near), Operation("pulse", time, time, number)]
            start = time
        return operations + self._split(start, end, near)

    def steps(self, count: int) -> list[list[Operation]]:
        """That many, to the end."""
        return [self.step(start, end) for start, end in pairwise(np.linspace(0, self.end, count + 1).tolist())]

    def samples(self) -> tuple[Array, Array]:
        """Times, and their weights in a mean: the midpoint rule between the cuts."""
        edges = np.union1d(np.linspace(0, self.end, SAMPLES + 1), self.cuts)
        wide = np.diff(edges) > 1e-9 * self.end
        return ((edges[:-1] + edges[1:]) / 2)[wide], np.diff(edges)[wide] / self.end

    def _split(self, start: float, end: float, near: float) -> list[Operation]:
        if end - start <= near:
            return []
        middle = (start + end) / 2
        moves = self._cut("move", start, end, near) if self._moves_in_time else [Operation("move", start, end)]
        return [*self._cut("react", start, middle, near), *moves, *self._cut("react", middle, end, near)]

    def _cut(self, kind: Literal["react", "move"], start: float, end: float, near: float) -> list[Operation]:
        inside = self.cuts[bisect_right(self.cuts, start + near / 10) : bisect_left(self.cuts, end - near / 10)]
        return [Operation(kind, *span) for span in pairwise([start, *inside, end])]


class Moments(Timetable):
    """Some times that stand for all, with no pulses between them."""

    def __init__(self, times: Array) -> None:
        self._times, self.end, self.pulses = times, 1.0, []

    def samples(self) -> tuple[Array, Array]:
        return self._times, np.full(len(self._times), 1 / len(self._times))


def samples_of(calendar: Timetable | None) -> tuple[Array, Array]:
    """Without a calendar, time 0 stands for all."""
    return calendar.samples() if calendar else (np.zeros(1), np.ones(1))


def check_rates(system: ReactionDiffusion, sites: Sites, times: Sequence[float] | Array) -> None:
    """Refuses a rate of time and place that leaves its range at any of those times."""
    for term in system.given_terms.values():
        for time in times if term in system.timed else ():
            term(sites, t=time)


def seasonal_keys(system: ReactionDiffusion) -> list[str]:
    """Those of all that follows time, but for the pulses that come once."""
    return [each.key for each in (*system.timed, *(pulse.share for pulse in system.pulses if pulse.phase is not None))]


def require_period(system: ReactionDiffusion, sites: Sites | None, needs: Need) -> None:
    """Refuses rates that follow time in a way that rules out a steady state, a periodic one or a threshold."""
    periods.require_season(
        seasonal_keys(system), system.period, Need.STEADY_STATE in needs, Need.PERIODIC_STATE in needs
    )
    if system.period:
        periods.require_period(system.timed, system.period, sites)
