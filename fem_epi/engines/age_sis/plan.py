"""A job with its grid and the rule for its step, and the refusal of one that cannot be done."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.engines.interface import StepRule
from fem_epi.models.age_sis import AgeSIS
from fem_epi.operators.space import Space
from fem_epi.operators.timeline import periods
from fem_epi.operators.timeline.averages import Breaks, breaks_in_time, find_breaks
from fem_epi.operators.timeline.sections import OFFSET, band_edges
from fem_epi.operators.transport.movement import density_at_nodes
from fem_epi.solvers.marching import step_count
from fem_epi.solvers.options import Job, Need

if TYPE_CHECKING:
    from fem_epi.engines.age_sis.method import Method

SAMPLED_NODES, SAMPLED_AGES, SAMPLED_STEPS = 200, 40, 100_000
# Below this share of the greatest density a node is empty, so that products of densities stay numbers.
EMPTY = 1e-100
# Mortality may blow up at `max_age`, which looks like a jump within this share of it.
POLE = 1e-5
# For the mesh, its matrices and their factors.
BYTES_FOR_A_NODE = 5000
# The fewest steps that show the shape of a life and of a season.
STEPS_IN_A_LIFE, STEPS_IN_A_SEASON = 8, 6
# However fast the rates, the search starts with no more ages than this. The reaction is exact, so they may suffice.
MAX_FIRST_AGES = 400
SCALE_AGES, SCALE_PHASES = 64, 8


@dataclass(frozen=True)
class SISPlan:
    """`scheme` is "kim" or "second-order"."""

    model: AgeSIS
    space: Space
    job: Job
    scheme: str

    @cached_property
    def method(self) -> "Method":
        # Only the scheme in use is loaded, for a quick start.
        if self.scheme == "kim":
            from fem_epi.engines.age_sis.kim.method import METHOD
        else:
            from fem_epi.engines.age_sis.second_order.generation import METHOD
        return METHOD

    @cached_property
    def density(self) -> Array:
        """On all nodes; ones if none is given."""
        values = density_at_nodes(self.space, self.model.density)
        if not values[~self.space.fixed].any():
            raise InputError(
                "is 0 at every free node, so no hosts live; check it, or use a smaller size", "parameters.density"
            )
        return np.where(values > EMPTY * values.max(), values, 0)

    @cached_property
    def inhabited(self) -> Array:
        """The nodes that may hold hosts."""
        return np.flatnonzero(~self.space.fixed & (self.density > 0))

    @cached_property
    def sites(self) -> Sites:
        """A few of the nodes where hosts live, for looking at a rate before the work."""
        return Sites(self.space.mesh, self.inhabited[_spread(len(self.inhabited), SAMPLED_NODES)])

    @cached_property
    def seasonal(self) -> list[Coefficient]:
        """The rates that vary in time and must repeat. In a run only the hosts' rates must."""
        model = self.model
        end = self._run_span or max(model.max_age, periods.PERIODS_CHECKED * (model.period or model.max_age))
        rates = model.host_rates if self.job.is_run else model.rates
        return [rate for rate in rates if periods.varies_in_time(rate, end, self.sites, self._some_ages)]

    @cached_property
    def grid(self) -> SISGrid:
        """It has one phase unless the task or a season calls for more."""
        model, numerics, needs = self.model, self.job.numerics, self.job.needs
        steps = numerics.steps_in(model.max_age, "max_age", model.period)
        phases = numerics.steps_in(model.period, "period", model.max_age) if model.period else 1
        if steps < 2:
            raise InputError("is so large that the grid has no age but 0; use at most half of max_age", "numerics.dt")
        dt = model.max_age / steps if abs(numerics.dt * steps / model.max_age - 1) > 1e-14 else numerics.dt
        cyclic = Need.PERIODIC_STATE in needs or (Need.STEADY_STATE not in needs and self.seasonal)
        return self.method.grid(dt, steps, phases if cyclic else 1, cache(self.breaks))

    def memory(self) -> float:
        """In bytes."""
        model, grid, nodes, evolves = self.model, self.grid, self.space.nodes, self.job.is_run
        rates = model.host_rates + [model.transmission, model.recovery] * (not evolves)
        sizes = {"x": nodes, "a": grid.steps, "t": grid.phases}
        entries: float = sum(len(grid.lags) ** 2 * math.prod(sizes[name] for name in rate.variables) for rate in rates)
        cycle, contact = nodes * grid.steps * grid.phases, model.contact
        uneven = model.births is not None or any(rate.depends_on("x") for rate in model.host_rates)
        if evolves:
            entries += self.method.states * nodes * grid.steps + 2 * cycle * uneven
        else:
            cycles = self.method.cycles + uneven + 2 * (contact.constant != 0) + 12 * contact.depends_on("a")
            entries += cycles * cycle + 60 * nodes * grid.phases
        if contact.constant != 0:
            rows = grid.steps if contact.depends_on("a") else 1
            entries += rows * grid.steps * (8 + 4 * grid.phases * contact.depends_on("t"))
        return 8.0 * (entries + 6 * grid.phases**2 + 100 * grid.steps) + BYTES_FOR_A_NODE * nodes

    def checked(self) -> "SISPlan":
        what = f"{self.space.nodes} nodes, {self.grid.steps:.6g} ages and {self.grid.phases:.6g} phases"
        require_memory(self.memory(), what, "use a larger dt or a larger mesh size", "numerics.dt")
        model, job, ages = self.model, self.job, self._some_ages
        keys = [rate.key for rate in self.seasonal]
        periods.require_season(keys, model.period, Need.STEADY_STATE in job.needs, Need.PERIODIC_STATE in job.needs)
        if model.period and not job.is_auxiliary:
            periods.require_period(self.seasonal, model.period, self.sites, self._run_span, a=ages[::4], b=ages[::4])
        for rate in model.rates if job.is_run else ():
            if rate.depends_on("t") and rate not in model.host_rates:
                # Evaluating a rate refuses one that goes bad late in the run.
                count = min(periods.affordable_times(rate, self.sites, ages), SAMPLED_STEPS)
                periods.at_times(rate, job.numerics.dt * (1 + _spread(step_count(job), count)), self.sites, ages)
        return self

    def breaks(self, rate: Coefficient, variable: str) -> Breaks:
        """In `a`, or in `t` over a run and a period at the least."""
        model, end = self.model, self.model.max_age
        if variable == "t":
            ages = end * (np.arange(10) + 0.5) / 10
            span = max(self.job.end_time or 0, model.period or 0)
            return breaks_in_time([rate], span, model.period, self.sites, a=ages, b=ages) if span else Breaks()
        found, edges = find_breaks([rate], "a", end, self.sites), band_edges(rate)
        # A table's edges are exact, and those that are found have ten digits.
        jumps = np.union1d(edges, [jump for jump in found.jumps if not np.isclose(edges, jump, 1e-7, 0).any()])
        return replace(found, jumps=jumps[(jumps > 0) & (jumps < (1 - POLE) * end)].tolist())

    @property
    def _some_ages(self) -> Array:
        return self.model.max_age * (np.arange(SAMPLED_AGES) + OFFSET) / SAMPLED_AGES

    @property
    def _run_span(self) -> float | None:
        """Over which the hosts of a run must repeat."""
        return self.job.end_time and max(self.job.end_time, 2 * (self.model.period or 0))


def _spread(count: int, most: int) -> Array:
    """At most so many of the numbers below `count`, evenly spread, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).astype(int))


def step_rule(model: AgeSIS, sites: Sites, job: Job) -> StepRule:
    period = model.period
    end = job.end_time
    ages = model.max_age * (np.arange(10) + 0.5) / 10
    breaks = [find_breaks(model.rates, "a", model.max_age, sites)]
    if span := end or period:
        breaks.append(breaks_in_time(model.rates, span, period, sites, a=ages, b=ages))
    jumps = [jump for each in breaks for jump in each.jumps]
    limits = [model.max_age / STEPS_IN_A_LIFE, max(_time_scale(model, sites), model.max_age / MAX_FIRST_AGES)]
    limits += [each.longest_step for each in breaks]
    if span:
        # The other rates are taken exactly, however short their bursts.
        limits.append(breaks_in_time([model.contact], span, period, sites, a=ages, b=ages).briefest)
    if period and any(rate.depends_on("t") for rate in model.rates):
        limits.append(period / STEPS_IN_A_SEASON)
    if end:
        limits.append(end / 2)
    return StepRule("dt", [model.max_age, period] if period else [model.max_age], min(limits), sorted(set(jumps)))


def _time_scale(model: AgeSIS, sites: Sites) -> float:
    """How long an infection lasts in a typical living host, where that is shortest."""
    width = model.max_age / SCALE_AGES
    at = {
        "a": width * (np.arange(SCALE_AGES) + 0.5)[:, None, None],
        "t": (model.period or 1.0) * (np.arange(SCALE_PHASES) + OFFSET) / SCALE_PHASES,
    }
    mortality, recovery = (
        np.broadcast_to(rate(sites, **at).mean(axis=-1), (SCALE_AGES, len(sites)))
        for rate in (model.mortality, model.recovery)
    )
    living = np.exp(-width * (np.cumsum(mortality, axis=0) - mortality))
    fastest = np.average(mortality + recovery, axis=0, weights=living).max()
    return float(1 / fastest) if fastest else np.inf
