"""What a job on `infection-age` needs to know before it has a step: its ages, its jumps and its pace."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.renewal.course import Ages, InfectionCourse, count_ages
from fem_epi.engines.renewal.rates import PHASES, InfectionRates
from fem_epi.engines.renewal.renewal import Renewal
from fem_epi.engines.renewal.span import Span, find_span, longest
from fem_epi.fronts.habitat import sample_nodes, sample_times, typical
from fem_epi.models.infection_age import InfectionAge
from fem_epi.operators.space import Space
from fem_epi.operators.timeline.averages import Breaks, find_breaks
from fem_epi.operators.timeline.jumps import find_jumps
from fem_epi.operators.timeline.periods import first_that_differs, require_period

# A campaign is looked at so many times, besides once between each two of its first jumps.
CAMPAIGN_TIMES = 8
ROUGH_AGES = 32


class Survey:
    """`end_time` is given for `evolve` alone, which follows all ages up to a finite `max_age`."""

    def __init__(self, model: InfectionAge, space: Space | None, tolerance: float, end_time: float | None) -> None:
        self.model, self._tolerance, self._end_time = model, tolerance, end_time
        nodes = sample_nodes(space) if space and model.varies_in_space else []
        self._places = [Sites(space.mesh, node) for node in nodes] if space and nodes else [None]
        self.everywhere = space.sites if space and nodes else None
        if model.period:
            ages = min(model.max_age, 10 * model.period) * np.array([0.013, 0.11, 0.47, 0.93])
            if end_time is None:
                require_period(model.timed, model.period, self.everywhere, a=ages)
            elif first_that_differs(model.timed, model.period, self.everywhere, end_time, a=ages):
                self.model = model = model.replace(period=None)
        self._length = model.period or end_time or 0.0
        self._breaks = find_breaks(model.timed, "t", self._length, self.everywhere) if self._length else Breaks()
        self.time_jumps, self._over_time = self._breaks.jumps, InfectionRates(model, None)
        if model.timed and self._length:
            # Each time costs a look at all ages. Only a season's mean is a figure, so only that needs every break.
            breaks, pieces = (
                (self._breaks, PHASES) if model.period else (Breaks(self.time_jumps[:PHASES]), CAMPAIGN_TIMES)
            )
            self._over_time = self._over_time.over(0, self._length, breaks, pieces)

    @cached_property
    def span(self) -> Span:
        """Seasons are averaged over, but an infection may pass wholly within any stage of a campaign."""
        is_campaign = self.model.timed and not self.model.period
        moments = [self._over_time.at(time) for time in self._over_time.times] if is_campaign else [self._over_time]
        pairs = islice(zip(cycle(self._places), cycle(moments)), max(len(self._places), len(moments)))
        samples = [replace(rates, sites=site) for site, rates in pairs]
        if not any(rate.depends_on("a") for rate in self.model.rates) and math.isinf(self.model.max_age):
            samples = samples[:1]
        return longest([find_span(rates, self._tolerance, self._end_time is not None) for rates in samples])

    @property
    def span_key(self) -> str:
        """The setting that decides how long the span is."""
        return "parameters.latency" if self.span.constant else "parameters.max_age"

    @cached_property
    def age_jumps(self) -> list[float]:
        end, latencies = self.span.end * (1 + 1e-6), self.model.latencies
        jumps = find_jumps(self.model.rates, "a", end, self.everywhere) if end else []
        return sorted({*latencies[(latencies > 0) & (latencies < end)].tolist(), *jumps})

    def ages(self, dt: float) -> Ages:
        """For a threshold, in which only the infectivity counts, so that the step need not divide `max_age`."""
        pooled = self.span.constant and self.model.is_seasonal
        return Ages(self.span, max(count_ages(self.span, dt, self.span_key) + pooled, 1), dt, pooled)

    def course(self, ages: Ages, sites: Sites | None) -> InfectionCourse:
        moments = [replace(self._over_time.at(time), sites=sites) for time in self._over_time.times]
        return InfectionCourse(ages, moments, self._breaks)

    def renewals(self, susceptible: Array) -> list[Renewal]:
        """The theory at some places, with the seasons averaged over. Each sees a campaign at a time of its own."""
        if self.model.timed and not self.model.period:
            times = sample_times(max(len(self._places), CAMPAIGN_TIMES), self._length)
            places = self._places * len(times)
            samples = [InfectionRates(self.model, site).at(time) for site, time in zip(places, times, strict=False)]
        else:
            samples = [replace(self._over_time, sites=site) for site in self._places]
        return [Renewal(rates, susceptible) for rates in samples]

    def typical(self, susceptible: Array) -> Renewal:
        renewals = self.renewals(susceptible)
        return typical(renewals, [min(each.r0, 1e300) - 1 for each in renewals])

    def coarsest_step(self, susceptible: Array) -> float:
        """A step at which the error is a few per cent."""
        pace = self.typical(susceptible).pace + (
            6 / self.model.period if self.model.is_seasonal and self.model.period else 0
        )
        transmissions = [rate for row in self.model.transmissions for rate in row]
        burst = find_breaks(transmissions, "t", self._length, self.everywhere).briefest if self._length else math.inf
        return min(0.5 / pace, self.model.max_age / 4, self._breaks.longest_step, burst)

    def local_r0(self, susceptible: Array, generation: float) -> Array:
        """At each node as if nobody moved: roughly, by the midpoint rule. `generation` is about the time of one."""
        rates, groups, span = replace(self._over_time, sites=self.everywhere), range(self.model.count), self.span
        width = span.end / ROUGH_AGES
        ages = np.append(width * (np.arange(ROUGH_AGES) + 0.5), span.end * (1 + 1e-6) + 1e-12)
        matrices = np.zeros((susceptible.shape[1], len(groups), len(groups)))
        for h in groups:
            removal = rates.removal(h, ages)
            times = np.exp(-width * (np.cumsum(removal, axis=1) - removal / 2))
            times[:, :-1] *= width
            times[:, -1] *= span.constant / (removal[:, -1] + 1e-2 / generation)
            for g in groups:
                matrices[:, g, h] = susceptible[g] * (rates.transmission(g, h, ages) * times).sum(axis=1)
        return np.abs(np.linalg.eigvals(matrices)).max(axis=1) if len(groups) > 1 else matrices[:, 0, 0]
