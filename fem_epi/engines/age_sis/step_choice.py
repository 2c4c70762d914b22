"""What the step of `age-sis` must divide, and how long it may be at most to tell anything."""

import numpy as np

from fem_epi.data.maps.sites import Sites
from fem_epi.engines.interface import StepRule
from fem_epi.models.age_sis import AgeSIS
from fem_epi.operators.timeline.averages import breaks_in_time, find_breaks
from fem_epi.solvers.options import Job

# The fewest steps that show the shape of a life and of a season.
STEPS_IN_A_LIFE, STEPS_IN_A_SEASON = 8, 6
# However fast the rates, the search starts with no more ages than this. The reaction is exact, so they may suffice.
MAX_FIRST_AGES = 400
SAMPLED_AGES, SAMPLED_PHASES = 64, 8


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
    width = model.max_age / SAMPLED_AGES
    at = {
        "a": width * (np.arange(SAMPLED_AGES) + 0.5)[:, None, None],
        "t": (model.period or 1.0) * (np.arange(SAMPLED_PHASES) + 0.381966) / SAMPLED_PHASES,
    }
    mortality, recovery = (
        np.broadcast_to(rate(sites, **at).mean(axis=-1), (SAMPLED_AGES, len(sites)))
        for rate in (model.mortality, model.recovery)
    )
    living = np.exp(-width * (np.cumsum(mortality, axis=0) - mortality))
    fastest = np.average(mortality + recovery, axis=0, weights=living).max()
    return float(1 / fastest) if fastest else np.inf
