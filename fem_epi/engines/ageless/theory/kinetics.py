"""A system with steady rates at one place: its linearisation ahead of a front, and the state behind."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.ageless.theory.well_mixed import UNBOUNDED, Unsettled, WellMixed, trajectory
from fem_epi.fronts.dispersion import Dispersion, disperse

NOW = np.zeros(1)
# An outbreak starts from this share of the densities ahead, and has taken off after so many e-folding times.
INTRODUCTION, TAKE_OFF = 1e-14, 60
# A spiral is followed for this many steps. Its centre is then solved for.
MAX_STEPS = 1500
# An outbreak that changes by less than this share in its e-folding time is at its equilibrium.
AT_REST = 1e-12
# Below this share of their peak, the infected are gone or in a trough.
TROUGH = 1e-6
# A heavy infection takes these shares of the hosts, or else is these multiples of the densities ahead.
HEAVY_SHARES, HEAVY_DOSES = (0.5, 0.99), (0.9, 30, 1e6, 1e12)


class Kinetics:
    def __init__(self, mixed: WellMixed) -> None:
        self.mixed, self.ahead = mixed, _settled(mixed, mixed.given)
        self._jacobian = mixed.jacobian(self.ahead[:, None], NOW)[0]
        self.growth_rate = _growth(self.tail_matrix(0.0))
        self._scale = float(self.ahead.max()) or mixed.scale

    def tail_matrix(self, rate: float) -> Array:
        """How the infected species grow in a tail `exp(−rate x)`."""
        return self.mixed.in_tail(self._jacobian, rate)

    @cached_property
    def pace(self) -> float:
        """The fastest linear rate at the disease-free state."""
        return self.mixed.pace(self.ahead)

    @cached_property
    def dispersion(self) -> Dispersion:
        linear = disperse(lambda rate: _growth(self.tail_matrix(rate)), self.mixed.carriage.speed)
        return replace(linear, is_bistable=lambda: self.mixed.moves and self.bistable_equilibrium is not None)

    @cached_property
    def bistable_equilibrium(self) -> Array | None:
        """The stable endemic equilibrium, if a large introduction ends in one though a small one does not grow."""
        if self.growth_rate > 0:
            return None
        mixed, ahead = self.mixed, self.ahead
        infected = np.isin(np.arange(mixed.count), mixed.infected) / len(mixed.infected)
        starts = [
            ahead + share * (_all_infected(mixed, ahead) - ahead) for share in HEAVY_SHARES * mixed.system.has_hosts
        ]
        starts = starts or [ahead + dose * self._scale * infected for dose in HEAVY_DOSES]
        return next((found for start in starts if (found := self._endemic_from(start)) is not None), None)

    @cached_property
    def own_pace(self) -> float:
        """How fast a small introduction fades or, if that is faster, how fast a larger one changes."""
        if self.bistable_equilibrium is None:
            return -self.growth_rate
        states = self.ahead[:, None] + (self.bistable_equilibrium - self.ahead)[:, None] * np.linspace(0.05, 0.95, 19)
        infected = self.mixed.infected
        rates = self.mixed.change(states)[infected].sum(axis=0) / states[infected].sum(axis=0)
        return max(-self.growth_rate, float(np.abs(rates).max()))

    @cached_property
    def own_length(self) -> float:
        """About the length over which a front decays where a small introduction does not grow."""
        mixed, pace = self.mixed, self.own_pace
        jumps = sum(kernel.variance(mixed.dimension) for _, kernel in mixed.system.convolutions.values())
        return math.sqrt(mixed.diffusions[mixed.infected].max() / pace + jumps) if pace else 0.0

    @cached_property
    def r0(self) -> float | None:
        """None without an incidence, and infinite if the infected last without new infections."""
        if not self.mixed.system.incidence:
            return None
        gains = self.mixed.in_tail(self.mixed.jacobian(self.ahead[:, None], NOW, of_incidence=True)[0], 0.0)
        rest = self.tail_matrix(0.0) - gains
        if _growth(rest) >= 0:
            return math.inf
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(-rest, gains))).max())

    @cached_property
    def outbreak(self) -> tuple[Array, Array]:
        """Times and densities of a well-mixed outbreak from a small introduction, as far as it can be followed."""
        growth, infected, scale = self.growth_rate, self.mixed.infected, self._scale
        roots, vectors = np.linalg.eig(self.tail_matrix(0.0))
        start, leading = self.ahead.copy(), np.abs(vectors[:, roots.real.argmax()])
        start[infected] = INTRODUCTION * scale * leading / leading.max()

        def is_over(time: float, state: Array) -> bool:
            lost = state[infected].max() < INTRODUCTION / 2 * scale or np.abs(state).max() > UNBOUNDED * scale
            return bool(lost or (time > TAKE_OFF / growth and self._drift(state) <= AT_REST * growth * state.max()))

        span, tolerances = (0, 128 * TAKE_OFF / growth), (1e-7, 1e-3 * INTRODUCTION * scale)
        follow = partial(trajectory, lambda _, u: self.mixed.change_of(u), start, span, tolerances, MAX_STEPS, is_over)
        found = follow()
        # Just above the threshold, LSODA's own first step suits the slow growth, and fails on the fast rates.
        return found if len(found[0]) > 1 else follow(first_step=1e-3 / max(self.pace, growth))

    @cached_property
    def behind(self) -> Array | None:
        """The equilibrium that an outbreak ends in, or circles; None if there is none."""
        if self.growth_rate <= 0:
            return self.ahead
        (times, states), infected = self.outbreak, self.mixed.infected
        if len(times) < 2 or np.abs(states).max() > UNBOUNDED * self._scale / 10 or states.min() < -1e-6 * states.max():
            return None
        peaks, last = states.max(axis=1), np.abs(states[:, -1])
        # A species that stays empty has no size of its own.
        sizes = np.where(peaks > 0, peaks, peaks.max())
        if (last <= TROUGH * sizes)[infected].all() and (spared := self._spared(last)) is not None:
            return spared
        if self._drift(last) <= AT_REST * self.growth_rate * last.max() and (last > 1e-9 * sizes)[infected].any():
            return np.where(last > AT_REST * sizes, last, 0.0)
        late = times >= min(0.8 * times[-1], times[-2])
        mean = np.abs(np.trapezoid(states[:, late], times[late]) / np.ptp(times[late]))
        guesses = [last] if self._drift(last) <= 1e-6 * self.growth_rate * last.max() else []
        return self.mixed.equilibrium_near([*guesses, mean, np.abs(states[:, states[infected[0]].argmax()])], last)

    def is_stable(self, state: Array) -> bool:
        """Whether no even disturbance of an equilibrium grows. One of a conserved total neither grows nor decays."""
        return _is_stable(self.mixed.slopes(state))

    def _endemic_from(self, start: Array) -> Array | None:
        mixed, infected, scale = self.mixed, self.mixed.infected, self._scale
        if not (pace := mixed.pace(start) if np.isfinite(mixed.change_of(start)).all() else 0.0):
            return None

        def is_over(time: float, state: Array) -> bool:
            lost = state[infected].max() < TROUGH * scale or np.abs(state).max() > UNBOUNDED * scale
            return bool(lost or time * pace > 1 and time * self._drift(state) < 1e-4 * state[infected].max())

        span, tolerances = (0, 1e30 / pace), (1e-5, 1e-3 * TROUGH * scale)
        last = trajectory(lambda _, u: mixed.change_of(u), start, span, tolerances, MAX_STEPS, is_over)[1][:, -1]
        if not TROUGH * scale <= last[infected].max() <= np.abs(last).max() <= UNBOUNDED * scale:
            return None
        found = mixed.equilibrium_near([np.abs(last)], self.ahead)
        if found is None or found[infected[0]] < TROUGH * scale or not self.is_stable(found):
            return None
        # An infection that nothing changes lasts too, at any density.
        return found if mixed.change_of(self.ahead + 0.37 * (found - self.ahead))[infected].any() else None

    def _drift(self, state: Array) -> float:
        return float(np.abs(self.mixed.change_of(state)).max())

    def _spared(self, last: Array) -> Array | None:
        """What is left if the outbreak has burnt out; None if the hosts come back, and it with them."""
        try:
            state = _settled(self.mixed, last * np.isin(np.arange(len(last)), self.mixed.uninfected))
        except Unsettled:
            return None
        return state if self.is_stable(state) else None


def _all_infected(mixed: WellMixed, state: Array) -> Array:
    """Each population is spread evenly over its infected, if it has any."""
    spread, infected = state.copy(), np.isin(np.arange(mixed.count), mixed.infected)
    for rows in (rows for rows in mixed.system.population_rows if infected[rows].any()):
        spread[rows] = state[rows].sum() * infected[rows] / infected[rows].sum()
    return spread


def _growth(matrix: Array) -> float:
    if not np.abs(matrix).max() < 1e90:
        return math.inf
    return float(matrix.item() if matrix.size == 1 else np.linalg.eigvals(matrix).real.max())


def _settled(mixed: WellMixed, start: Array) -> Array:
    """What the uninfected species come to from there."""
    if mixed.is_at_rest(start, NOW):
        return start
    state = mixed.disease_free(start).state[:, 0]
    if not _is_stable(mixed.slopes(state)[np.ix_(mixed.uninfected, mixed.uninfected)]):
        raise Unsettled("leads to no steady disease-free state")
    return state


def _is_stable(jacobian: Array) -> bool:
    roots = np.linalg.eigvals(jacobian)
    return bool(roots.real.max() <= 1e-8 * np.abs(roots).max())
