"""A system with periodic rates at one place: Floquet's theory ahead of a front, and the cycle behind.

`r0` is what the incidence must be divided by for a small introduction to neither grow nor fade over a period (Wang and
Zhao, J. Dynam. Differential Equations, 2008).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer
from fem_epi.engines.ageless.discretisation.schedule import SAME, Timetable
from fem_epi.engines.ageless.theory.well_mixed import Unsettled, WellMixed
from fem_epi.fronts.dispersion import Dispersion, disperse
from fem_epi.fronts.floquet import Phases
from fem_epi.models.host_system import HostSystem
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import Root, unit_radius
from fem_epi.solvers.options import Job, Need, Numerics

if TYPE_CHECKING:
    from fem_epi.engines.ageless.states.cycle import PeriodMap, PeriodSteps
    from fem_epi.engines.ageless.states.part import PieceProblem

# The steps of a period are doubled, from the fewest, until the growth rate moves by less than this share of the rates.
FEWEST_STEPS, MAX_STEPS, ACCURACY = 48, 6144, 1e-9
# The engine follows the states through a period in so many steps. Their substeps are at least so many, and no longer
# than this share of the fastest stay unless there would be more than so many.
ORBIT_STEPS, FEWEST_SUBSTEPS, SHORT, MANY_SUBSTEPS = 192, 8, 0.01, 64
# An outbreak starts from this share of the densities ahead, and has taken off after so many e-folding times.
INTRODUCTION, TAKE_OFF = 1e-4, 20
FEWEST_PERIODS, MOST_PERIODS = 12, 192
# The relative tolerances of the reproduction number, and of the cycle behind, which only marks a front.
TOLERANCE, ROUGH = 1e-11, 1e-8


class SeasonalKinetics:
    def __init__(self, mixed: WellMixed) -> None:
        system = mixed.system
        assert system.period
        self.mixed, self.period = mixed, system.period
        self._pulses = _pulse_matrices(mixed, self.period)
        cuts = find_breaks(system.timed, "t", self.period, mixed.site).cuts
        self._breaks = np.unique([0, *cuts, *self._pulses, self.period])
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
        gains = self.mixed.in_tail(self.mixed.jacobian(self._states, self._phases.times, of_incidence=True), 0.0)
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
        state = self.ahead.copy()
        state[self.mixed.infected] = INTRODUCTION * (float(self.ahead.max()) or self.mixed.scale)
        times, states = [np.zeros(1)], [state[:, None]]
        periods = TAKE_OFF / (self.growth_rate * self.period)
        with suppress(ArithmeticError):
            for count in range(int(np.clip(periods, FEWEST_PERIODS, MOST_PERIODS))):
                phases, course = self._course(self._part.problem.period_map, states[-1][:, -1])
                times.append(phases + count * self.period)
                states.append(course)
        return np.concatenate(times), np.hstack(states)

    @cached_property
    def cycle_behind(self) -> tuple[Array, Array] | None:
        """Phases, and the endemic densities at them; None if an outbreak comes to no such cycle."""
        from fem_epi.solvers.states.search import Search

        if self.growth_rate <= 0:
            return None
        epidemic, problem = self._part.epidemic(None), self._part.problem
        assert epidemic.seeded
        starts = problem.starts(epidemic.seeded, [problem.infected | True], math.inf)
        found = Search(problem, ROUGH, epidemic.iterates, patient=False).run([], starts)
        cycle = self._course(problem.period_map, found.state[:, 0]) if found.converged else None
        return cycle if cycle and cycle[1][self.mixed.infected[0]].min() > 0 else None

    @cached_property
    def _seasons(self) -> "PeriodSteps":
        from fem_epi.engines.ageless.states.cycle import PeriodSteps

        stays = self.mixed.pace(self.mixed.given) * self.period / (2 * ORBIT_STEPS)
        substeps = max(FEWEST_SUBSTEPS, min(math.ceil(stays / SHORT), MANY_SUBSTEPS), math.ceil(stays))
        return PeriodSteps(Timetable(self.mixed.system, self.mixed.piece.sites, self.period), ORBIT_STEPS, substeps)

    @cached_property
    def _part(self) -> "PieceProblem":
        from fem_epi.engines.ageless.discretisation.pieces import Landscape
        from fem_epi.engines.ageless.states.part import PieceProblem
        from fem_epi.engines.ageless.states.setting import DomainJob

        job = Job(Need.PERIODIC_STATE, Numerics(), residents={"densities": self.ahead[:, None]})
        system, piece = self.mixed.system, self.mixed.piece
        if isinstance(system, HostSystem) and system.convolutions:
            piece = Landscape(system.in_one_place(), piece.landscape.space).whole()
        return PieceProblem(piece, DomainJob(job, self._seasons, self.pace), Iterates(Observer()))

    def _course(self, period_map: "PeriodMap | None", state: Array) -> tuple[Array, Array]:
        """The phases just within each end of each reaction of a period from that state, and the states there."""
        operations = self._seasons.operations
        states = np.repeat(state[None], len(operations) + 1, axis=0)
        if period_map:
            period_map.follow(state[:, None], lambda count, now: states.__setitem__(count, now[:, 0]))
        counts = np.flatnonzero([each.kind == "react" for each in operations])
        phases = np.array([operations[k][1:3] for k in counts]) @ [[1 - SAME, SAME], [SAME, 1 - SAME]]
        return phases.ravel(), states[np.add.outer(counts, [0, 1]).ravel()].T

    def _exponent(self, rates: Array) -> float:
        infected = np.ix_(self.mixed.infected, self.mixed.infected)
        return self._phases.exponent(rates, {phase: matrix[infected] for phase, matrix in self._pulses.items()})

    def _refine(self) -> None:
        self.ahead = self.mixed.given
        orbit = None if self._is_at_rest else self._orbit()
        steps, before = FEWEST_STEPS, math.inf
        while True:
            self._phases = Phases.between(self._breaks, steps)
            times = self._phases.times
            self._states = np.repeat(self.ahead[:, None], len(times), axis=1)
            self._states = np.abs(orbit(times)) if orbit else self._states
            self._jacobian = self.mixed.jacobian(self._states, times)
            self.growth_rate = growth = self._exponent(self.mixed.in_tail(self._jacobian, 0.0))
            self.error = abs(growth - before) / (float(np.abs(self._jacobian).max()) or 1)
            if not self.error > ACCURACY * (100 if orbit else 1) or steps >= MAX_STEPS:
                return
            steps, before = 2 * steps, growth

    @cached_property
    def _is_at_rest(self) -> bool:
        given, times = self.mixed.given, Phases.between(self._breaks, FEWEST_STEPS).times
        return self.mixed.is_at_rest(given, times) and all(
            (each @ given == given).all() for each in self._pulses.values()
        )

    def _orbit(self) -> Callable[[Array], Array]:
        """The disease-free state through the period. It sets `ahead`, which is that at phase 0."""
        from scipy.interpolate import CubicHermiteSpline

        found = self.mixed.disease_free(self.mixed.given, self._seasons)
        self.ahead = found.state[:, 0]
        phases, states = self._course(found.problem.period_map if found.problem else None, self.ahead)
        return CubicHermiteSpline(phases, states, self.mixed.change(states, phases), axis=1)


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
