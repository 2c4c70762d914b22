"""The reproduction number and the growth rate.

The reproduction number is what the new infections must be divided by for the infected to neither grow nor fade
(Diekmann, Heesterbeek and Metz, J. Math. Biol., 1990; with seasons, Wang and Zhao, J. Dynam. Differential Equations,
2008). The growth rate is the further loss that does the same: the root of the Euler–Lotka equation, or a Floquet
exponent.
"""

import math
from collections.abc import Callable
from contextlib import suppress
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
# Under a drift, a mode is trusted in units that it follows to within this factor. Otherwise it is sought again in its
# own, to the second number at least, which moves them by at most the third. They reach down between the last two.
FLAT, SHARP, STRIDE, SHALLOW, DEEPEST = 100.0, 1e-9, 1e-8, 1e-230, 1e-275
MOST_ROUNDS, ROUND_PASSES = 50, 150
# A root is checked so many tolerances beyond itself. If that fails, a bracket is halved so often before the next try.
BEYOND, HALVINGS, MOST_HALVINGS = 100, 8, 200
TOO_STEEP = "the leading mode rises so steeply along the drift that no number can hold it, so its shape is only rough"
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
            problem, lambda factor: (factor, 0.0), operator.new_infections, 0.0, lambda x: tolerance * x
        )
        return _kept(problem, replace(found, value=1 / found.value if found.value else math.inf))
    assert isinstance(operator, PositiveMap)
    radius = LogRadius(operator, problem.monitor)
    if isinstance(operator, GenerationMap) and operator.is_proportional:
        found = radius(1.0, 0.0, operator.start(start), lambda value: tolerance)
        return _kept(problem, replace(found, value=math.exp(found.value / operator.steepness(found.vector, 1.0))))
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
    remark = TOO_STEEP if isinstance(found, _RoughRoot) else None
    mode = Mode(found.value, found.vector, found.converged and not math.isnan(found.value), remark)
    problem.keep(mode)
    return mode


def profile_of(vector: Array, units: Array, floor: float = DEEPEST) -> Array:
    """Its size at each node in those units, over the greatest, and no less than the `floor`."""
    sizes = np.abs(vector / units).reshape(-1, vector.shape[-1]).max(axis=0)
    return np.maximum(sizes / (sizes.max() or 1.0), floor)


class _RoughRoot(Root):
    """Its value is right, and its vector is not."""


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
        """Under a drift the mode is sought in its own units, until it is flat in them or the radius stays the same."""
        operator, floor, before, finest = self._operator, SHALLOW, math.nan, math.inf
        if not operator.is_carried:
            return self._in_season(rows, factor, discount, start, allowed, np.ones(1), MAX_PASSES)

        def sharpened(value: float) -> float:
            return min(allowed(value), finest)

        for _ in range(MOST_ROUNDS):
            # One pass evens out the round-off in the tails.
            image = np.abs(operator(start, factor, discount)[0]) * (1 if rows is None else rows[:, None])
            start = image / image.max() if 0 < image.max() < math.inf else start
            profile = profile_of(start, operator.units(start), floor)
            found = self._in_season(rows, factor, discount, start, sharpened, profile, ROUND_PASSES)
            if not math.isfinite(found.value):
                return found
            sizes = profile_of(found.vector, operator.units(found.vector) * profile, 0.0)
            least, is_cut = sizes[sizes > 0].min(), (profile[sizes > 0] == floor).any()
            is_same = abs(found.value - before) <= BEYOND * max(sharpened(found.value), SHARP)
            if found.converged and (is_same or (least > 1 / FLAT and not is_cut)):
                return found
            if (floor := floor * STRIDE**is_cut) < DEEPEST:
                break
            before = found.value if found.converged and sharpened(found.value) <= BEYOND * SHARP else math.nan
            finest = SHARP if is_cut or least < 1 / FLAT**2 else finest
            start = np.abs(found.vector) + STRIDE * np.abs(start) / np.abs(start).max()
        return replace(found, converged=False)

    def _in_season(
        self,
        rows: Array | None,
        factor: float,
        discount: float,
        start: Array,
        allowed: Allowed,
        profile: Array,
        most_passes: int,
    ) -> Root:
        """A small residual says little of a trough that is smaller still, so the mode's own units must bear it out."""
        max_passes, given = FIRST_PASSES, start
        for _ in range(RESCALINGS):
            found, is_in_season = self._in_units_of(
                start, rows, factor, discount, allowed, (max_passes, most_passes), profile
            )
            if discount < 0 and found.value > RUNAWAY:
                return Root(math.inf, given, True, found.passes)
            if found.value == -math.inf or (is_in_season and (found.converged or max_passes == most_passes)):
                return found
            start, max_passes = (found.vector, most_passes) if is_in_season else (np.abs(found.vector), FIRST_PASSES)
        return replace(found, converged=False)

    def _in_units_of(
        self,
        start: Array,
        rows: Array | None,
        factor: float,
        discount: float,
        allowed: Allowed,
        max_passes: tuple[int, int],
        profile: Array,
    ) -> tuple[Root, bool]:
        """The first of `max_passes` is for a map with a season, and the second for any other."""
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
        units = operator.units(start) * profile
        if isinstance(precondition, SlowModes) and len(profile) > 1:
            precondition.rescale(profile)

        def apply(z: Array) -> Array:
            image, log = mapped(z * units)
            return image / units * math.exp(min(log - scale, LARGEST_EXPONENT))

        found = log_radius(
            apply,
            start / units,
            lambda value: allowed(value + scale),
            max_passes=max_passes[not seasons],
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
        found = _least_root(problem, lambda decay: (1.0, -decay), lambda values: values, shift, allowed)
        if found.value != shift:
            break
    return replace(found, value=-found.value, converged=found.converged and found.value != shift)


def _least_root(
    problem: InvasionProblem,
    at: Callable[[float], tuple[float, float]],
    gain: LinearMap,
    shift: float,
    allowed: Allowed,
) -> Root:
    """As `least_root`, in the units of the first iterate. `at` gives the factor and the discount for a shift."""
    operator = problem.operator
    assert isinstance(operator, Pencil)
    first, start = operator.inverse(*at(shift)), operator.start(problem.start)
    if first is None:
        return Root(shift, start, True, 0)
    start = first(gain(start))
    if not start.any():
        return Root(math.inf, operator.start(None), True, 0)

    def from_below(low: float, nearest: LinearMap, start: Array, units: Array) -> Root:
        def balanced(root: float) -> LinearMap | None:
            solve = nearest if root == low else operator.inverse(*at(root))
            return solve and (lambda values: solve(values) / units)

        monitor = _in_units(problem.monitor, units)
        found = least_root(balanced, lambda z: gain(z * units), start / units, low, allowed, monitor)
        return replace(found, vector=found.vector * units)

    found = from_below(shift, first, start, operator.units(start))
    if not operator.is_carried or found.value == math.inf:
        return found

    # The infected fade at every shift below the root and at none above, which a bisection can rest on.
    low, high = shift, math.inf
    for _ in range(MOST_HALVINGS // HALVINGS):
        margin = BEYOND * allowed(found.value)
        if low < found.value + margin < high:
            low, high = (
                (found.value + margin, high)
                if operator.fades(*at(found.value + margin))
                else (low, found.value + margin)
            )
        if found.converged and low - margin < found.value <= high <= found.value + margin:
            return found
        for _ in range(HALVINGS):
            middle = (low + high) / 2 if high < math.inf else 2 * max(low, found.value) - shift
            low, high = (middle, high) if operator.fades(*at(middle)) else (low, middle)
        if high - low <= allowed(low):
            return _RoughRoot((low + high) / 2, start, True, found.passes)
        with suppress(ArithmeticError), np.errstate(all="ignore"):
            if nearest := operator.inverse(*at(low)):
                start = _inverse_iteration(nearest, gain, start)
                units = operator.units(start)
                found = from_below(low, nearest, start, units * profile_of(start, units))
    return replace(found, converged=False)


def _inverse_iteration(solve: LinearMap, gain: LinearMap, start: Array) -> Array:
    """Its solves only add, so even the smallest entries are accurate."""
    for _ in range(3):
        start = np.abs(solve(gain(start / np.abs(start).max())))
        if not 0 < start.max() < math.inf:
            raise ArithmeticError("a linear map overflowed")
    return start / start.max()


def _in_units(monitor: Monitor, units: Array) -> Monitor:
    return monitor and (lambda passes, residual, z: monitor(passes, residual, (z * units).real))
