"""The reactions of a system at one place, where all is well mixed, and their Jacobian at the disease-free state."""

from collections.abc import Callable

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.fronts.carriage import Carriage
from fem_epi.fronts.rest import difference_jacobian
from fem_epi.models.reaction_diffusion import ReactionDiffusion

# A change below this share of the linear rates is none: the user rounded a steady state.
ROUNDED = 1e-6
# Densities this many times those ahead have blown up.
UNBOUNDED = 1e15
# The doses at which a slope is tried, as shares of the densities ahead.
DOSES = 10.0 ** -np.arange(2, 15)
# With fewer species, loading the compiler takes longer than it saves.
COMPILED_FROM = 6


class Unsettled(Exception):
    """The uninfected species come to no disease-free state. The message goes on from "parameters.ahead"."""


class WellMixed:
    """`site` is None when nothing varies in space. Fields are the species and then the nonlocal terms, down axis 0.

    With `frozen` times, the reactions are their means over those, whatever the time.
    """

    def __init__(
        self, system: ReactionDiffusion, site: Sites | None, dimension: int, frozen: Array | None = None
    ) -> None:
        self.system, self.site, self._frozen = system, site, frozen
        self.count, self.names = len(system.species), [*system.species, *system.convolutions]
        self.sources = np.array([*range(self.count), *(source for source, _ in system.convolutions.values())])
        self.infected = [system.species.index(name) for name in system.infected]
        self.uninfected = [k for k in range(self.count) if k not in self.infected]
        self.diffusions = np.array([each(site).item() for each in system.diffusions])
        span = system.period or (0.0 if frozen is None else 2 * float(frozen.mean()))
        self.carriage = Carriage([system.movements[k] for k in self.infected], dimension, site, t=span)
        self.dimension = self.carriage.dimension
        self.moves = bool(self.diffusions[self.infected].any() or system.convolutions or self.carriage.moves)
        self.given = system.state_ahead(site)[:, 0]
        self.scale = float(self.given.max()) or 1.0
        self._parts = {part: system.evaluator(site, part) for part in ("reactions", "incidence")}
        self._compiled: dict[int, Callable[[Array, float], Array]] = {}

    def react(self, fields: Array, time: Array | float = 0.0, part: str = "reactions") -> Array:
        """Of (fields, columns), with one time or a time for each column."""
        if self._frozen is None:
            return self._react(fields, time, part)
        each = self._react(np.repeat(fields, len(self._frozen), axis=1), np.tile(self._frozen, fields.shape[1]), part)
        return each.reshape(self.count, -1, len(self._frozen)).mean(axis=2)

    def _react(self, fields: Array, time: Array | float, part: str) -> Array:
        changes = np.empty((self.count, fields.shape[1]))
        with np.errstate(all="ignore"):
            for k, change in enumerate(self._parts[part](dict(zip(self.names, fields, strict=True)), time)):
                changes[k] = change
        return changes

    def change(self, states: Array, time: Array | float = 0.0) -> Array:
        """Of (species, columns)."""
        return self.react(states[self.sources], time)

    def change_of(self, states: Array, time: float = 0.0) -> Array:
        """Of one state or several at one time. With many species it is compiled, for an integrator's many calls."""
        fields = states.reshape(self.count, -1)[self.sources]
        if self.count < COMPILED_FROM:
            return self.react(fields, time).reshape(states.shape)
        if fields.shape[1] not in self._compiled:
            self._compiled[fields.shape[1]] = self._compile(fields.shape[1])
        return self._compiled[fields.shape[1]](fields, time).reshape(states.shape)

    def _compile(self, columns: int) -> Callable[[Array, float], Array]:
        from fem_epi.engines.ageless.discretisation.formulas import OnNodes, reactions_of
        from fem_epi.mesh.building.shapes import interval

        site = self.site or Sites(interval(1, 1), np.zeros(1, int))
        sites = Sites(site.mesh, np.repeat(site.corners, columns, axis=0))
        reactions = reactions_of(self.system)
        change = OnNodes(reactions.well_mixed(reactions.change), self.names, sites)
        if self._frozen is None and self.system.timed:
            return lambda fields, time: change(fields, time).copy()
        clocks = change.clocks(np.zeros(1) if self._frozen is None else self._frozen)
        weights = np.full(len(clocks), 1 / len(clocks))
        return lambda fields, time: change.mean(fields, clocks, weights)

    def without_disease(self, uninfected: Array) -> Array:
        """All the species, from the uninfected ones."""
        states = np.zeros((self.count, *uninfected.shape[1:]))
        states[self.uninfected] = uninfected
        return states

    def _sizes(self, states: Array) -> Array:
        """For each species, the greatest density in its population, or in any if that is empty."""
        sizes = np.empty(self.count)
        for rows in self.system.population_rows:
            sizes[rows] = states[rows].max() or states.max() or self.scale
        return sizes

    def pace(self, state: Array) -> float:
        """The fastest linear rate."""
        jacobian = difference_jacobian(self.change, state, self._sizes(self.given))[1]
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).max())

    def is_at_rest(self, state: Array, times: Array) -> bool:
        """Whether a disease-free state is steady. Refuses reactions that make infection out of none."""
        states = np.repeat(state[:, None], len(times), axis=1)
        drift = self.change(states, times)
        for k in range(self.count):
            if not np.isfinite(drift[k]).all() or (k in self.infected and drift[k].any()):
                fault = "changes there" if np.isfinite(drift[k]).all() else "has no finite reaction there"
                raise InputError(
                    f"is not a steady state: {self._shown(k)} {fault}; give the disease-free state, in which the "
                    "reactions of the infected vanish",
                    "parameters.ahead",
                )
        if not drift.any():
            return True
        if len(self.system.populations) > 1:
            return bool((np.abs(drift).max(axis=1) <= ROUNDED * self.pace(state) * self._sizes(state)).all())
        return bool(np.abs(drift).max() <= ROUNDED * np.abs(self.jacobian(states, times)).max() * self.scale)

    def jacobian(self, states: Array, times: Array, part: str = "reactions") -> Array:
        """The Jacobian of the infected species' terms, as (times, infected, fields).

        Each entry is a difference quotient, at the dose where it changes least.
        """
        sizes = self._sizes(states)[self.sources]
        jacobian = np.zeros((len(times), len(self.infected), len(self.sources)))
        for field in np.flatnonzero(np.isin(self.sources, self.infected)).tolist():
            doses = sizes[field] * DOSES
            fields = np.repeat(states[self.sources], 2 * len(doses), axis=1)
            fields[field] = np.tile(np.concatenate([doses, 2 * doses]), len(times))
            ratios = self.react(fields, np.repeat(times, 2 * len(doses)), part)[self.infected] / fields[field]
            near, far = np.split(ratios.reshape(len(self.infected), len(times), -1), 2, axis=2)
            estimates = 2 * near - far
            wobble = np.nan_to_num(np.abs(np.diff(estimates)), nan=np.inf, posinf=1e300)
            # Two doses in a row may agree by the luck of round-off.
            steadiest = (wobble[..., 1:] + wobble[..., :-1]).argmin(axis=2, keepdims=True) + 1
            jacobian[..., field] = np.take_along_axis(estimates, steadiest, 2)[..., 0].T
            if not (np.take_along_axis(wobble, steadiest, 2) <= 1e-4 * (np.abs(jacobian).max() + 1e-2)).all():
                raise InputError(
                    f"has no finite slope with respect to {self._shown(field)} at 0, so there is no linear speed; "
                    "it must vanish without infection, and grow at most in proportion to it",
                    "parameters",
                )
        return jacobian

    def _shown(self, field: int) -> str:
        return self.system.compartment_of(self.names[field])

    def in_tail(self, jacobian: Array, rate: float, times: Array | None = None) -> Array:
        """The matrix by which the infected species grow in a tail `exp(−rate x)`, on the last two axes.

        x runs downstream. With `times`, the Jacobian has them on its first axis.
        """
        weights = np.zeros((len(self.sources), self.count))
        moments = [
            kernel.moment(abs(rate), self.dimension) if rate else 1 for _, kernel in self.system.convolutions.values()
        ]
        weights[np.arange(len(weights)), self.sources] = np.minimum([1.0] * self.count + moments, 1e200)
        moving = self.diffusions[self.infected] * rate**2
        if rate and self.carriage.moves:
            frozen = np.zeros(1) if self._frozen is None else self._frozen
            carried = self.carriage.growth(rate, t=(frozen if times is None else times)[None])
            moving = moving + (carried.mean(axis=0) if times is None else carried)
        return jacobian @ weights[:, self.infected] + moving[..., None] * np.eye(len(self.infected))


def trajectory(
    change: Callable[[float, Array], Array],
    start: Array,
    span: tuple[float, float],
    tolerances: tuple[float, float],
    max_steps: int,
    stop: Callable[[float, Array], bool] = lambda time, state: False,
    band: int | None = None,
    first_step: float | None = None,
) -> tuple[Array, Array]:
    """Times, and states as columns, by LSODA with relative and absolute `tolerances`. It ends early if it fails.

    No unknown depends on one that is more than `band` places away.
    """
    from scipy.integrate import LSODA

    solver = LSODA(
        change, span[0], start, span[1], first_step, rtol=tolerances[0], atol=tolerances[1], lband=band, uband=band
    )
    times, states = [span[0]], [start]
    while solver.status == "running" and len(times) <= max_steps and not stop(times[-1], states[-1]):
        if solver.step() or not np.isfinite(solver.y).all():
            break
        times.append(solver.t)
        states.append(solver.y)
    return np.array(times), np.array(states).T
