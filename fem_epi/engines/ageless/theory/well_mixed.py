"""A system at one well-mixed place: its reactions and their Jacobians, and the engine's problems on that one node.

The engine is loaded only where a state must be searched for, since that takes longer than the rest of a threshold.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.data.expressions.formula import Formula
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.ageless.discretisation.formulas import OnNodes, by_numpy, reactions_of
from fem_epi.engines.ageless.discretisation.schedule import Moments
from fem_epi.fronts.carriage import Carriage
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import OnePlace
from fem_epi.solvers.iterates import Iterates

if TYPE_CHECKING:
    from fem_epi.engines.ageless.discretisation.pieces import Piece
    from fem_epi.engines.ageless.states.cycle import PeriodSteps
    from fem_epi.engines.ageless.states.disease_free import DiseaseFree

# A change below this share of the linear rates is none: the user rounded a steady state.
ROUNDED = 1e-6
# Densities this many times those ahead have blown up.
UNBOUNDED = 1e15
# A dose that is as good as 0, and a slope over it that is as good as infinite.
TRACE, STEEP = 1e-100, 1e30
TOLERANCE = 1e-11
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
        self._reactions = reactions_of(system)
        self._change = self._reactions.well_mixed(self._reactions.change)
        self._react, self._jacobians = self._evaluator(self._change), dict[int, Callable[[Array, Array], Array]]()

    def _evaluator(self, formulas: Sequence[Formula]) -> Callable[[Array, Array | float], Array]:
        values_of, frozen = by_numpy(formulas, self.names, self.site), self._frozen
        if frozen is None:
            return values_of

        def mean(fields: Array, time: Array | float) -> Array:
            each = values_of(np.repeat(fields, len(frozen), axis=1), np.tile(frozen, fields.shape[1]))
            return np.asarray(each.reshape(len(formulas), fields.shape[1], len(frozen)).mean(axis=2))

        return mean

    def react(self, fields: Array, time: Array | float = 0.0) -> Array:
        """Of (fields, columns), with one time or a time for each column."""
        return self._react(fields, time)

    def change(self, states: Array, time: Array | float = 0.0) -> Array:
        """Of (species, columns)."""
        return self.react(states[self.sources], time)

    def change_of(self, state: Array) -> Array:
        """Of one state under steady rates. With many species it is compiled, for an integrator's many calls."""
        fields = state[self.sources, None]
        return (self.react if self.count < COMPILED_FROM else self._compiled)(fields)[:, 0]

    @cached_property
    def _compiled(self) -> Callable[[Array], Array]:
        change = OnNodes(self._change, self.names, OnePlace(self.site).sites)
        clocks = change.clocks(np.zeros(1) if self._frozen is None else self._frozen)
        weights = np.full(len(clocks), 1 / len(clocks))
        return lambda fields: change.mean(fields, clocks, weights)

    def slopes(self, state: Array) -> Array:
        """The Jacobian of all the species. A ratio such as I/hosts has no slope where the hosts have died out."""
        by_field = self._partials(0, state[:, None], np.zeros(1))[0]
        return np.nan_to_num(by_field, posinf=0, neginf=0) @ np.eye(self.count)[self.sources]

    def _sizes(self, states: Array) -> Array:
        """For each species, the greatest density in its population, or in any if that is empty."""
        sizes = np.empty(self.count)
        for rows in self.system.population_rows:
            sizes[rows] = states[rows].max() or states.max() or self.scale
        return sizes

    def pace(self, state: Array) -> float:
        """The fastest linear rate."""
        return float(np.abs(np.linalg.eigvals(self.slopes(state))).max())

    def _partials(self, kind: int, states: Array, times: Array) -> Array:
        """One of the reactions' `local_jacobians`, as (times, species, fields)."""
        formulas: Mapping[tuple[int, int], Formula] = self._reactions.local_jacobians[kind]
        if kind not in self._jacobians:
            self._jacobians[kind] = self._evaluator(list(formulas.values()))
        matrices = np.zeros((len(times), self.count, len(self.names)))
        rows, columns = np.array([*formulas], int).reshape(-1, 2).T
        matrices[:, rows, columns] = self._jacobians[kind](states[self.sources], times).T
        return matrices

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

    def jacobian(self, states: Array, times: Array, of_incidence: bool = False) -> Array:
        """That of the infected species' terms at disease-free states, as (times, infected, fields).

        Where a formula is 0/0 there, as that of `u*sqrt(u)` is, the slope over a trace of infection takes its place.
        """
        jacobian = self._partials(1 + of_incidence, states, times)[:, self.infected]
        if of_incidence and np.isfinite(jacobian).all():
            return jacobian
        terms = self._evaluator(self._reactions.well_mixed(self._reactions.incidence)) if of_incidence else self._react
        for field in np.flatnonzero(np.isin(self.sources, self.infected)).tolist():
            fields = states[self.sources]
            fields[field] = TRACE * self.scale
            over_trace = (terms(fields, times)[self.infected] / fields[field]).T
            jacobian[..., field] = np.where(np.isnan(jacobian[..., field]), over_trace, jacobian[..., field])
            if not (np.isfinite(jacobian[..., field]).all() and np.abs(over_trace).max() < STEEP):
                raise InputError(
                    f"has no finite slope with respect to {self._shown(field)} at 0, so there is no linear speed; "
                    "it must vanish without infection, and grow at most in proportion to it",
                    "parameters",
                )
        return jacobian

    @cached_property
    def piece(self) -> "Piece":
        from fem_epi.engines.ageless.discretisation.pieces import Landscape

        return Landscape(self.system, OnePlace(self.site)).whole()

    def disease_free(self, start: Array, seasons: "PeriodSteps | None" = None) -> "DiseaseFree":
        """What the uninfected species settle to from there. Raises `Unsettled`."""
        from fem_epi.engines.ageless.states.disease_free import DiseaseFree, NoState

        pace, iterates = self.pace(start) or 1 / (self.system.period or 1.0), Iterates(Observer())
        try:
            return DiseaseFree(
                self.piece, seasons, pace, TOLERANCE, iterates, start=start[:, None], calendar=self._moments
            )
        except NoState as missing:
            raise Unsettled(f"leads to no disease-free state ({missing.message})") from None

    def equilibrium_near(self, guesses: Sequence[Array], reference: Array) -> Array | None:
        """An endemic one, stable or not, with the conserved totals of the `reference`."""
        from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
        from fem_epi.engines.ageless.states.steady import SteadySpecies
        from fem_epi.solvers.states.problem import Start
        from fem_epi.solvers.states.pseudo_transient import BOLD
        from fem_epi.solvers.states.search import Search

        reactions, pace = self._reactions, self.pace(guesses[0]) or 1.0
        system = Subsystem(self.piece, reactions.species, reactions.change, self._moments, pace)
        search = Search(SteadySpecies(system, reference[:, None]), TOLERANCE, Iterates(Observer()))
        found = search.results([], [Start(each[:, None], approach) for approach in (None, BOLD) for each in guesses])
        return next((each.state[:, 0] for each in found if each.converged and each.state[self.infected].any()), None)

    @property
    def _moments(self) -> Moments | None:
        return None if self._frozen is None else Moments(self._frozen)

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
    first_step: float | None = None,
) -> tuple[Array, Array]:
    """Times, and states as columns, by LSODA with relative and absolute `tolerances`. It ends early if it fails."""
    from scipy.integrate import LSODA

    solver = LSODA(change, span[0], start, span[1], first_step, rtol=tolerances[0], atol=tolerances[1])
    times, states = [span[0]], [start]
    while solver.status == "running" and len(times) <= max_steps and not stop(times[-1], states[-1]):
        if solver.step() or not np.isfinite(solver.y).all():
            break
        times.append(solver.t)
        states.append(solver.y)
    return np.array(times), np.array(states).T
