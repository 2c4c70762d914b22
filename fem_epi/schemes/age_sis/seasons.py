"""Which rates follow a season, and whether they keep the period. A rate is judged by its values."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.jumps import find_jumps
from fem_epi.fem.space import Space
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.schemes.age_sis.sampling import some, some_sites
from fem_epi.solvers.options import Job

# Round-off would put a time on the grid on either side of a jump there, so samples lie this share of a step off it.
OFF_GRID = 0.381966
SAMPLED_AGES = 40
# A rate is looked at in batches of times with about BATCH values each, and at no more than VALUES in all.
BATCH, VALUES = 2_000_000, 40_000_000
# A state that lasts has no end, so its rates are checked over a lifetime, and over no fewer periods than this.
PERIODS_CHECKED = 101
# A period or an angle that was typed to six digits drifts by about this share of the rate in each period.
DRIFT = 1e-5


def seasonal_rates(model: AgeSIS, space: Space, job: Job) -> list[Coefficient]:
    """Those that vary in time and must repeat. In `evolve` only the hosts' rates must."""
    rates = model.host_rates if job.task == "evolve" else model.rates
    return [rate for rate in rates if rate.depends_on("t") and _varies(rate, model, space, job)]


def require_seasons(model: AgeSIS, space: Space, grid: Grid, job: Job) -> None:
    """Refuses a rate that does not suit the task, at any time of the run."""
    seasonal = seasonal_rates(model, space, job)
    if seasonal and job.task == "steady":
        raise InputError('varies in time, so there is no steady state; use task = "periodic"', seasonal[0].key)
    if seasonal or job.task == "periodic":
        model.required("period", f"{seasonal[0].key} varies in time, so give its period" if seasonal else "give it")
    for rate in seasonal:
        _require_period(rate, model, space, job)
    for rate in model.rates if job.task == "evolve" else ():
        if rate.depends_on("t") and rate not in model.host_rates:
            # Evaluating a rate refuses one that goes bad late in the run.
            steps = math.ceil(job.numerics.end_time / grid.dt - 1e-6)
            for times in _batches(rate, grid.dt * np.unique(np.linspace(1, steps, min(steps, 100_000)).round())):
                _sampled(rate, model, space, times)


def _sampled(rate: Coefficient, model: AgeSIS, space: Space, times: Array) -> Array:
    """At a few nodes and ages, with the times along the first axis."""
    ages = model.max_age * (np.arange(SAMPLED_AGES) + OFF_GRID) / SAMPLED_AGES
    return rate(some_sites(space), t=times[:, None, None], a=ages[None, None, :], b=ages[None, :, None])


def _batches(rate: Coefficient, times: Array, kept: Array | None = None) -> list[Array]:
    """As many of the times as can be afforded, and all that are `kept`."""
    width = math.prod({"x": 200, "t": 1}.get(name, SAMPLED_AGES) for name in rate.variables)
    times = some(times, min(len(times), VALUES // width // 10))
    times = times if kept is None else np.concatenate([kept, times])
    return np.array_split(times, math.ceil(len(times) * width / BATCH))


def _telling_times(rate: Coefficient, model: AgeSIS, space: Space, job: Job) -> list[Array]:
    """Batches of times over the whole run: one in each step, and one between any two jumps, however close."""
    dt, ages = job.numerics.dt, model.max_age * (np.arange(10) + OFF_GRID) / 10
    lasting = max(model.max_age, (PERIODS_CHECKED + 1) * (model.period or model.max_age))
    end = max(job.numerics.end_time, 2 * (model.period or 0)) if job.task == "evolve" else lasting
    jumps = np.array([0, *find_jumps([rate], "t", end, some_sites(space), a=ages, b=ages), end])
    steps = np.unique(np.linspace(0, end / dt - 1, 100_000).clip(0).round())
    between = jumps[:-1] + OFF_GRID * np.diff(jumps)
    return _batches(rate, dt * (steps + OFF_GRID), some(between, min(len(between), 300)))


def _varies(rate: Coefficient, model: AgeSIS, space: Space, job: Job) -> bool:
    first = _sampled(rate, model, space, np.zeros(1))
    early = job.numerics.dt * (np.arange(20) + OFF_GRID)
    return any(
        (_sampled(rate, model, space, times) != first).any()
        for times in (early, model.max_age * np.geomspace(1e-3, 1e4, 100))
    ) or any((_sampled(rate, model, space, times) != first).any() for times in _telling_times(rate, model, space, job))


def _require_period(rate: Coefficient, model: AgeSIS, space: Space, job: Job) -> None:
    period = model.period
    assert period is not None
    size = _sampled(rate, model, space, period * (np.arange(50) + OFF_GRID) / 50).max(axis=0)
    for times in _telling_times(rate, model, space, job):
        periods, phases = np.divmod(times, period)
        values, later = _sampled(rate, model, space, phases), _sampled(rate, model, space, times)
        wrong = np.abs(later - values) > DRIFT * np.minimum(periods, PERIODS_CHECKED)[:, None, None] * np.maximum(
            size, values
        )
        if wrong.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            cure = "correct the rate or `period`"
            if job.task == "evolve":
                cure += ". The hosts of age-sis repeat; for hosts that change for a time, use `compartments`"
            raise InputError(
                f"does not have the period {period:g}: it is {values[at]:.6g} at t = {phases[at[0]]:.6g} and "
                f"{later[at]:.6g} at t = {times[at[0]]:.6g}; {cure}",
                rate.key,
            )
