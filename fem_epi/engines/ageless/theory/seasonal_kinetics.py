"""A system with periodic rates at one place: Floquet's theory ahead of a front, and the cycle behind.

`r0` is what the incidence must be divided by for a small introduction to neither grow nor fade over a period (Wang and
Zhao, J. Dynam. Differential Equations, 2008).
"""

import math
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.ageless.theory.well_mixed import UNBOUNDED, Unsettled, WellMixed, trajectory
from fem_epi.fronts.dispersion import Dispersion, disperse
from fem_epi.fronts.floquet import Phases
from fem_epi.fronts.rest import difference_jacobian, rest_near
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.solvers.krylov import Root, unit_radius

# The steps of a period are doubled, from the fewest, until the growth rate moves by less than this share of the rates.
FEWEST_STEPS, MAX_STEPS, ACCURACY = 48, 6144, 1e-9
# Newton's method is tried after each of these many more periods.
PATIENCE = (3, 12, 48)
MAX_SOLVER_STEPS = 20_000
# An outbreak starts from this share of the densities ahead, and has taken off after so many e-folding times.
INTRODUCTION, TAKE_OFF = 1e-4, 20
# One that stays below this share of its peak through the second half of its run is over.
BURNT_OUT = 1e-12
# The relative tolerance of the reproduction number.
TOLERANCE = 1e-11


class SeasonalKinetics:
    def __init__(self, mixed: WellMixed) -> None:
        system = mixed.system
        assert system.period
        self.mixed, self.period = mixed, system.period
        self._pulses = _pulse_matrices(mixed, self.period)
        cuts = find_breaks(system.timed, "t", self.period, mixed.site).cuts
        self._breaks = np.unique([0, *cuts, *self._pulses, self.period])
        self.ahead = self._settled()
        self._refine()

    @cached_property
    def pace(self) -> float:
        """The fastest linear rate at the disease-free state."""
        return max(float(np.abs(np.linalg.eigvals(self.mixed.in_tail(self._jacobian, 0.0))).max()), 1 / self.period)

    @cached_property
    def dispersion(self) -> Dispersion:
        mixed, times = self.mixed, self._phases.times
        return disperse(lambda rate: self._exponent(mixed.in_tail(self._jacobian, rate, times)), mixed.carriage.speed)

    @cached_property
    def r0(self) -> float | None:
        """None without an incidence, and infinite if the infected last without new infections."""
        if not self.mixed.system.incidence:
            return None
        gains = self.mixed.in_tail(self.mixed.jacobian(self._states, self._phases.times, "incidence"), 0.0)
        rest = self.mixed.in_tail(self._jacobian, 0.0) - gains
        if self._exponent(rest) >= 0:
            return math.inf

        def log_radius(r0: float, start: Array, allowed: object) -> Root:
            return Root(self.period * self._exponent(rest + gains / r0), start, True, 1)

        found = unit_radius(log_radius, np.ones(1), 1.0, TOLERANCE, self.period * self.pace)
        if not found.converged:
            raise Unsettled("leads to a season whose reproduction number was not found")
        return found.value

    @cached_property
    def outbreak(self) -> tuple[Array, Array]:
        """Times and densities of a well-mixed outbreak, over whole periods."""
        scale = float(self.ahead.max()) or self.mixed.scale
        state, times, states = self.ahead.copy(), [], []
        state[self.mixed.infected] = INTRODUCTION * scale
        periods = TAKE_OFF / (self.dispersion.growth_rate * self.period)
        for count in range(int(np.clip(periods, PATIENCE[1], 4 * PATIENCE[-1]))):
            if (run := self._run(state[:, None], 1e-6)) is None:
                break
            times.append(run[0] + count * self.period)
            states.append(run[1])
            state = run[1][:, -1]
        return (np.concatenate(times), np.hstack(states)) if times else (np.zeros(1), state[:, None])

    @cached_property
    def cycle_behind(self) -> tuple[Array, Array] | None:
        """Phases, and the endemic densities at them; None if an outbreak comes to no such cycle."""
        if self.dispersion.growth_rate <= 0:
            return None
        states, lead = self.outbreak[1], self.mixed.infected[0]
        sizes, times = states.max(axis=1) + 1e-300, self.outbreak[0]
        if states[lead, times >= times[-1] / 2].max() < BURNT_OUT * sizes[lead]:
            return None
        found = rest_near(lambda u: self._after(u) - u, states[:, -1], sizes, 1e-5, max_steps=12)
        run = None if found is None else self._run(found[:, None], 1e-8)
        return run if run and run[1][lead].min() > 0 and run[1][lead].max() > 1e-6 * sizes[lead] else None

    def _exponent(self, rates: Array) -> float:
        infected = np.ix_(self.mixed.infected, self.mixed.infected)
        return self._phases.exponent(rates, {phase: matrix[infected] for phase, matrix in self._pulses.items()})

    def _refine(self) -> None:
        from scipy.interpolate import CubicHermiteSpline

        run = None if self._is_at_rest else self._run(self.ahead[:, None], 1e-12)
        orbit = run and CubicHermiteSpline(*run, self.mixed.change(run[1], run[0]), axis=1)
        steps, before = FEWEST_STEPS, math.inf
        while True:
            self._phases = Phases.between(self._breaks, steps)
            times = self._phases.times
            self._states = np.repeat(self.ahead[:, None], len(times), axis=1)
            self._states = np.abs(orbit(times)) if orbit else self._states
            self._jacobian = self.mixed.jacobian(self._states, times)
            self.growth_rate = growth = self._exponent(self.mixed.in_tail(self._jacobian, 0.0))
            self.error = abs(growth - before) / (float(np.abs(self._jacobian).max()) or 1)
            if not self.error > ACCURACY * (100 if run else 1) or steps >= MAX_STEPS:
                return
            steps, before = 2 * steps, growth

    @cached_property
    def _is_at_rest(self) -> bool:
        given, times = self.mixed.given, Phases.between(self._breaks, FEWEST_STEPS).times
        return self.mixed.is_at_rest(given, times) and all(
            (each @ given == given).all() for each in self._pulses.values()
        )

    def _settled(self) -> Array:
        """The disease-free state at phase 0."""
        mixed = self.mixed
        if self._is_at_rest:
            return mixed.given

        def change(uninfected: Array) -> Array:
            return self._after(mixed.without_disease(uninfected))[mixed.uninfected] - uninfected

        state = mixed.given[mixed.uninfected]
        sizes = state + 1e-9 * mixed.scale
        for periods in PATIENCE:
            for _ in range(periods):
                state = state + change(state[:, None])[:, 0]
                if not np.isfinite(state).all():
                    raise Unsettled("starts hosts that grow without bound, or fall below 0")
                sizes = np.maximum(sizes, state)
            if (found := rest_near(change, state, sizes, 1e-7, max_steps=25)) is not None:
                multipliers = 1 + np.linalg.eigvals(difference_jacobian(change, found, sizes)[1])
                if np.abs(multipliers).max() <= 1 + 1e-6:
                    return mixed.without_disease(found)
        raise Unsettled("leads to no disease-free state that repeats with the period")

    def _after(self, states: Array) -> Array:
        """A period later, or NaN."""
        run = self._run(states, 1e-10)
        return run[1][:, -1].reshape(states.shape, order="F") if run else np.full(states.shape, np.nan)

    def _run(self, states: Array, tolerance: float) -> tuple[Array, Array] | None:
        """Over a period, with the columns one after another so that they share their steps."""
        times, runs, shape, scale = [], [], states.shape, self.mixed.scale
        for start, end in zip(self._breaks[:-1], self._breaks[1:], strict=True):
            # A rate that jumps at a break is read on this side of it.
            span = (start + 1e-9 * (end - start), end - 1e-9 * (end - start))
            states = self._pulses[start] @ states if start in self._pulses else states
            steps, run = trajectory(
                lambda time, u: self.mixed.change_of(np.abs(u).reshape(shape, order="F"), time).ravel("F"),
                states.ravel("F"),
                span,
                (tolerance, 1e-12 * tolerance * scale),
                MAX_SOLVER_STEPS,
                lambda _, u: bool(np.abs(u).max() > UNBOUNDED * scale),
                shape[0] - 1 if shape[1] > 1 else None,
            )
            if steps[-1] < span[1] or run.min() < -1e-6 * run.max():
                return None
            times.append(steps)
            runs.append(np.abs(run))
            states = runs[-1][:, -1].reshape(shape, order="F")
        return np.concatenate(times), np.hstack(runs)


def _pulse_matrices(mixed: WellMixed, period: float) -> dict[float, Array]:
    """By phase. Pulses at one phase act in their order."""
    matrices: dict[float, Array] = {}
    for pulse in mixed.system.pulses:
        assert pulse.phase is not None
        source, share = mixed.names.index(pulse.source), pulse.share(mixed.site, t=pulse.phase).item()
        matrix = np.eye(mixed.count)
        matrix[source, source] -= share
        if pulse.target is not None:
            matrix[mixed.names.index(pulse.target), source] += share
        matrices[pulse.phase % period] = matrix @ matrices.get(pulse.phase % period, np.eye(mixed.count))
    return matrices
