"""The reproduction number and the growth rate.

The reproduction number is what the new infections must be divided by for the infected to neither grow nor fade
(Diekmann, Heesterbeek and Metz, J. Math. Biol., 1990; with seasons, Wang and Zhao, J. Dynam. Differential Equations,
2008). The growth rate is the further loss that does the same: the root of the Euler–Lotka equation, or a Floquet
exponent.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.krylov import MAX_PASSES, LinearMap, Monitor, Root, log_radius, unit_radius
from fem_epi.solvers.shift_invert import least_root
from fem_epi.solvers.threshold.operators import (
    GenerationMap,
    InvasionProblem,
    Mode,
    OwnSolver,
    Pencil,
    PeriodOperator,
    PositiveMap,
)
from fem_epi.solvers.threshold.slow_modes import SlowModes, sizes_by_phase

# Modes of the mean rates are only starts.
ROUGH = 1e-3
# The most passes that are spent on bringing a start into season.
SEASON_PASSES = 6
# A mode is sought again in its own units if those differ by this factor from its start's, at most so many times.
# That is also looked at after so many passes.
OUT_OF_SEASON, RESCALINGS, FIRST_PASSES = 30.0, 12, 40
LARGEST_EXPONENT = 600.0
# A negative discount that outweighs the losses makes the infected swell all their lives. Beyond exp(this) such a radius
# tells only on which side the growth rate lies, and its mode cannot be found.
RUNAWAY = 5.0
Allowed = Callable[[float], float]


def reproduction_number(problem: InvasionProblem | OwnSolver, tolerance: float) -> Mode:
    """To a relative tolerance. It is infinite if the infected last without new infections."""
    if not isinstance(problem, InvasionProblem):
        return problem(tolerance)
    operator, start, guess = problem.operator, problem.start, problem.guess
    if not operator.infects:
        return _kept(problem, Root(0.0, operator.start(None), True, 0))
    if isinstance(operator, Pencil):
        found = _least_root(
            problem, lambda factor: operator.inverse(factor, 0.0), operator.new_infections, 0.0, lambda x: tolerance * x
        )
        return _kept(problem, replace(found, value=1 / found.value if found.value else math.inf))
    assert isinstance(operator, PositiveMap)
    radius = LogRadius(operator, problem.monitor)
    if isinstance(operator, GenerationMap) and operator.is_proportional:
        found = radius(1.0, 0.0, operator.start(start), lambda value: tolerance)
        return _kept(problem, replace(found, value=math.exp(found.value)))
    if isinstance(operator, PeriodOperator) and operator.mean and (start is None or not guess or guess == math.inf):
        rough = reproduction_number(InvasionProblem(operator.mean), ROUGH)
        start, guess = rough.vector, rough.value
    start, guess = operator.start(start), guess if guess and guess < math.inf else 1.0
    steepness = operator.steepness(start, 1 / guess) or 1.0
    return _kept(problem, unit_radius(lambda r0, *rest: radius(1 / r0, 0.0, *rest), start, guess, tolerance, steepness))


def growth_rate(problem: InvasionProblem | OwnSolver, tolerance: float, generation: Mode | None = None) -> Mode:
    """A generation map needs the mode of its reproduction number, as `generation`."""
    if not isinstance(problem, InvasionProblem):
        return problem(tolerance)
    operator, start = problem.operator, problem.start
    if isinstance(operator, GenerationMap):
        assert generation is not None
        return _kept(problem, _euler_lotka(problem, operator, generation, tolerance))
    if not operator.start(None).any():
        return _kept(problem, Root(-math.inf, operator.start(None), True, 0))
    if isinstance(operator, Pencil):
        return _kept(problem, _abscissa(problem, operator, tolerance))
    assert isinstance(operator, PeriodOperator)
    if start is None and operator.mean:
        start = growth_rate(InvasionProblem(operator.mean), ROUGH).vector
    found = LogRadius(operator, problem.monitor)(1.0, 0.0, operator.start(start), lambda value: tolerance)
    return _kept(problem, replace(found, value=found.value / operator.duration))


def _kept(problem: InvasionProblem, found: Root) -> Mode:
    mode = Mode(found.value, found.vector, found.converged and not math.isnan(found.value))
    problem.keep(mode)
    return mode


class LogRadius:
    """The logarithm of a map's spectral radius, at a factor and a discount, with the error that is `allowed` there."""

    def __init__(self, operator: PositiveMap, monitor: Monitor = None) -> None:
        self._operator, self._monitor, self._modes = operator, monitor, dict[int, Array]()

    def __call__(self, factor: float, discount: float, start: Array, allowed: Allowed) -> Root:
        try:
            if len(self._operator.strains) > 1:
                return self._by_strain(factor, discount, start, allowed)
            return self._within(None, factor, discount, start, allowed)
        except ArithmeticError:
            if not isinstance(self._operator, GenerationMap):
                raise
            # The infected of one generation grow past all bounds.
            return Root(math.inf, start, True, 0)

    def _by_strain(self, factor: float, discount: float, start: Array, allowed: Allowed) -> Root:
        """Each is solved for apart, since the mode of one has nothing of another that may have passed it."""
        roots, strains = [], self._operator.strains
        for number, strain in enumerate(strains):
            own = np.abs(self._modes.get(number, start)) * strain.own[:, None]
            own = own if own.any() else own + strain.own[:, None]
            roots.append(self._within(strain.own, factor, discount, own, allowed))
            self._modes[number] = roots[-1].vector
        root, strain = max(zip(roots, strains, strict=True), key=lambda each: each[0].value)
        if (strain.reaches != strain.own).any():
            root = self._within(strain.reaches, factor, discount, root.vector, allowed)
        return replace(root, converged=root.converged and all(each.converged for each in roots))

    def _within(self, rows: Array | None, factor: float, discount: float, start: Array, allowed: Allowed) -> Root:
        """A small residual says little of a trough that is smaller still, so the mode's own units must bear it out."""
        max_passes, given = FIRST_PASSES, start
        for _ in range(RESCALINGS):
            found, is_in_season = self._in_units_of(start, rows, factor, discount, allowed, max_passes)
            if discount < 0 and found.value > RUNAWAY:
                return Root(math.inf, given, True, found.passes)
            if found.value == -math.inf or (is_in_season and (found.converged or max_passes == MAX_PASSES)):
                return found
            start, max_passes = (found.vector, MAX_PASSES) if is_in_season else (np.abs(found.vector), FIRST_PASSES)
        return replace(found, converged=False)

    def _in_units_of(
        self, start: Array, rows: Array | None, factor: float, discount: float, allowed: Allowed, max_passes: int
    ) -> tuple[Root, bool]:
        operator, precondition = self._operator, self._operator.preconditioner(discount)
        seasons = precondition if isinstance(precondition, SlowModes) and precondition.has_phases else None

        def mapped(vector: Array) -> tuple[Array, float]:
            image, log = operator(vector, factor, discount)
            if not np.isfinite(image).all():
                raise ArithmeticError("a linear map overflowed")
            return image if rows is None else image * rows[:, None], log

        first, scale = mapped(start)
        for _ in range(SEASON_PASSES):
            if not (seasons and first.any()) or (better := seasons.in_season(start, first)) is None:
                break
            start, (first, scale) = better, mapped(better)
        units = operator.units(start)

        def apply(z: Array) -> Array:
            image, log = mapped(z * units)
            return image / units * math.exp(min(log - scale, LARGEST_EXPONENT))

        found = log_radius(
            apply,
            start / units,
            lambda value: allowed(value + scale),
            max_passes=max_passes if seasons else MAX_PASSES,
            image=first / units,
            monitor=_in_units(self._monitor, units),
            precondition=precondition,
        )
        mode = found.vector * units
        found = replace(found, value=found.value + scale, vector=mode / np.abs(mode).max())
        return found, not seasons or np.ptp(np.log(sizes_by_phase(mode) / sizes_by_phase(start))) < math.log(
            OUT_OF_SEASON
        )


def _euler_lotka(problem: InvasionProblem, operator: GenerationMap, generation: Mode, tolerance: float) -> Root:
    """The first guess, and the unit of the search, are those of an infection in one stage or, if it grows, in two."""
    time, radius, r0 = operator.generation_time, LogRadius(operator, problem.monitor), generation.value
    guess = (2 * (math.sqrt(r0) - 1) if r0 > 1 else r0 - 1) / time if problem.guess is None else problem.guess
    unit = 1 / time + abs(guess) / 2
    start = operator.start(generation.vector if problem.start is None else problem.start)
    found = unit_radius(lambda x, *rest: radius(1.0, guess + unit * math.log(x), *rest), start, 1.0, tolerance)
    if 0 < found.value < math.inf:
        return replace(found, value=guess + unit * math.log(found.value))
    has_ended = found.value == generation.value == 0
    return replace(found, value=-math.inf if has_ended else guess, converged=has_ended)


def _abscissa(problem: InvasionProblem, pencil: Pencil, tolerance: float) -> Root:
    """From a discount at which the infected fade."""

    def allowed(decay: float) -> float:
        return tolerance * max(abs(decay), 1e-2 * pencil.pace)

    for margin in pencil.pace * 0.01 * 10.0 ** np.arange(8):
        shift = -pencil.ceiling - margin
        found = _least_root(problem, lambda decay: pencil.inverse(1.0, -decay), lambda values: values, shift, allowed)
        if found.value != shift:
            break
    return replace(found, value=-found.value, converged=found.converged and found.value != shift)


def _least_root(
    problem: InvasionProblem,
    inverse: Callable[[float], LinearMap | None],
    gain: LinearMap,
    shift: float,
    allowed: Allowed,
) -> Root:
    """As `least_root`, in the units of the first iterate."""
    operator, first = problem.operator, inverse(shift)
    start = operator.start(problem.start)
    if first is None:
        return Root(shift, start, True, 0)
    start = first(gain(start))
    if not start.any():
        return Root(math.inf, operator.start(None), True, 0)
    units = operator.units(start)

    def balanced(at: float) -> LinearMap | None:
        solve = first if at == shift else inverse(at)
        return solve and (lambda values: solve(values) / units)

    monitor = _in_units(problem.monitor, units)
    found = least_root(balanced, lambda z: gain(z * units), start / units, shift, allowed, monitor)
    return replace(found, vector=found.vector * units)


def _in_units(monitor: Monitor, units: Array) -> Monitor:
    return monitor and (lambda passes, residual, z: monitor(passes, residual, (z * units).real))
