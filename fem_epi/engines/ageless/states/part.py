"""The thresholds and the steady or periodic state of one piece."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_epi.core.arrays import Array
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
from fem_epi.engines.ageless.states.disease_free import DiseaseFree, negative_reaction
from fem_epi.engines.ageless.states.search import Start, StateSearch
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.ageless.states.steady import BOLD, CAUTIOUS, MEASURED, SearchResult
from fem_epi.engines.ageless.states.succession import Competition
from fem_epi.engines.ageless.thresholds.floquet import SeasonalInvasion
from fem_epi.engines.ageless.thresholds.invasion import SteadyInvasion
from fem_epi.engines.interface import Eigenproblem, Equilibrium, Mode
from fem_epi.engines.invadable import Invadable, keeps_strains
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import Root
from fem_epi.solvers.options import Need
from fem_epi.solvers.strains import Strain

# The shares of the hosts that are infected at the start of a search.
LIGHT, HEAVY, HEAVIEST = 0.01, 0.5, 0.95
# Without hosts the densities have no known size, so one start is this much larger.
LARGER = 1e4


class PieceProblem:
    """`kept` gathers what a nearby job can start from, on the piece's nodes. `notes` are for the user."""

    def __init__(self, piece: Piece, setting: DomainJob, iterates: Iterates) -> None:
        self.piece, self._setting, self._iterates, self._numerics = piece, setting, iterates, setting.job.numerics
        self.notes: list[str] = []
        seasons, shape = setting.seasons, piece.free.shape
        nearby = self._nearby("without_disease", shape, iterates.stage("hosts"), "state")
        self.disease_free = DiseaseFree(
            piece, seasons, setting.pace, self._numerics.tolerance, iterates.stage("hosts"), nearby
        )
        self.mean = SteadyInvasion(self.disease_free, seasons.calendar if seasons else None, setting.pace)
        self.seasonal = SeasonalInvasion(self.mean, self.disease_free, seasons) if seasons else None
        self.kept = {"without_disease": self.disease_free.state}
        self._growth: Mode | None = None

    def next_generation(self) -> Eigenproblem | None:
        if not self.piece.system.incidence:
            return None
        guess = next(iter(self._nearby("threshold", (len(self.piece.nodes),))), [None])[0]
        solve = (
            partial(self.seasonal.reproduction_number, guess=guess) if self.seasonal else self.mean.reproduction_number
        )
        return partial(self._mode, "threshold", solve)

    def linearisation(self, mode: Mode | None, about: Equilibrium | None) -> Eigenproblem:
        if about is None:
            return partial(self._mode, "growth", (self.seasonal or self.mean).growth)
        return partial(self._stability, about)

    def equilibrium(self, mode: Mode) -> Equilibrium:
        assert self._growth
        invades, search, iterates = self._growth.value > 0, self.search, self._iterates.stage("state")
        competition = Competition(search, self.mean, mode.vector, iterates)
        nearby = self._nearby("densities", self.piece.free.shape, iterates, "state", carried=True)
        nearby = [each * self.piece.free for each in nearby if each[self.mean.species].any()]
        starts = [(each, MEASURED) for each in nearby[:1] if self._setting.job.carried]
        starts += self._starts(invades, competition.strains)
        found = search.run(nearby, starts, iterates, patient=invades)
        if found.outcome == "converged" and found.state[self.mean.species].any():
            admits_strains = not keeps_strains(self._setting.job)
            found, invadable = competition.outcome(found, admits_strains)
            if invadable and admits_strains and not invades:
                # That state can be invaded, while the disease-free one is stable.
                return Equilibrium(self._long_run_disease_free.state, False, sweeps=found.steps)
            self._remark(found, invades)
            return (Invadable if invadable else Equilibrium)(found.state, True, [], found.steps, found.error)
        name = found.outcome == "stalled" and search.system.negative_species(found.state)
        # One strain whose hosts leak into a compartment for good has no endemic state, however slowly it burns out.
        may_burn_out = found.outcome == "stalled" and len(competition.strains) == 1 and not search.max_steps
        burns_out = may_burn_out and search.system.sinks(found.state)
        if name or (invades and found.outcome in ("stalled", "unbounded") and not burns_out):
            failure = negative_reaction(name) if name else self._failure(found)
            return Equilibrium(found.state, True, [failure], found.steps, min(found.error, 1e300))
        if invades:
            self.notes.append(
                "the infection can invade, but no endemic state was found: it dies out again, either with the "
                "hosts or because the susceptible are not renewed; this is the disease-free state, and "
                'task = "evolve" shows the outbreak'
            )
        elif found.outcome == "unbounded":
            self.notes.append("a large introduction grows without bound; this is the disease-free state")
        return Equilibrium(self._long_run_disease_free.state, False, sweeps=found.steps)

    @cached_property
    def search(self) -> StateSearch:
        """For a state of all species."""
        setting, reactions, numerics = self._setting, self.piece.reactions, self._numerics
        calendar = setting.seasons.calendar if setting.seasons else None
        system = Subsystem(self.piece, reactions.species, reactions.change, calendar, setting.pace)
        search = StateSearch(system, setting.seasons, self.disease_free.state, setting.pace, numerics.tolerance)
        return replace(search, max_steps=numerics.max_sweeps, periods=setting.job.cycles)

    @cached_property
    def _long_run_disease_free(self) -> DiseaseFree:
        if not self.disease_free.held:
            return self.disease_free
        self.notes.append("in the long run all that is not renewed drains through the boundary, so this state has none")
        setting, iterates = self._setting, self._iterates.stage("drained hosts")
        return DiseaseFree(self.piece, setting.seasons, setting.pace, self._numerics.tolerance, iterates, drain=True)

    def _mode(self, name: str, solve: Callable[..., Root], tolerance: float) -> Mode:
        iterates = self._iterates.stage(name)
        if not self.mean.free.any():
            found = Root(0.0 if name == "threshold" else -math.inf, self.mean.even, True, 0)
        else:
            start = next(iter(self._nearby(f"{name}_mode", self.mean.free.shape, iterates, "mode")), None)
            found = solve(start, tolerance, lambda passes, residual, mode: iterates.note(passes, residual, mode=mode))
        self.kept |= {f"{name}_mode": found.vector, name: np.full(len(self.piece.nodes), found.value)}
        mode = Mode(found.value, found.vector, found.converged)
        self._growth = mode if name == "growth" else self._growth
        return mode

    def _stability(self, about: Equilibrium, tolerance: float) -> Mode:
        """At the disease-free state the Jacobian is block triangular, so the infected are taken apart."""
        assert self._growth
        iterates, setting = self._iterates.stage("multiplier"), self._setting
        try:
            if about.endemic:
                found = self.search.growth(about.state, tolerance, iterates)
                return Mode(found.value, found.vector, found.converged)
            disease_free, infected = self._long_run_disease_free, self._growth
            if disease_free is not self.disease_free and self.mean.free.any():
                mean = SteadyInvasion(disease_free, setting.seasons.calendar if setting.seasons else None, setting.pace)
                problem = SeasonalInvasion(mean, disease_free, setting.seasons) if setting.seasons else mean
                found = problem.growth(None, tolerance)
                infected = Mode(found.value, found.vector, found.converged)
            if disease_free.search is None or not _is_disturbable(disease_free.search.system):
                return infected
            found = disease_free.search.growth(disease_free.state, tolerance, iterates)
        except ArithmeticError:
            return Mode(math.nan, about.state, False)
        return Mode(max(found.value, infected.value), infected.vector, found.converged and infected.converged)

    def _nearby(
        self,
        name: str,
        shape: tuple[int, ...],
        iterates: Iterates | None = None,
        entry: str = "",
        carried: bool = False,
    ) -> list[Array]:
        """From a checkpoint, from a nearby job and from the user's earlier result, where they fit."""
        job, nodes = self._setting.job, self.piece.landscape.space.nodes
        sources: list[Mapping[str, Any]] = [job.guess or {}, job.carried or {} if carried else {}]
        found = []
        for source in (each for each in sources if name in each):
            if np.shape(source[name])[-1:] == (nodes,):
                found.append(source[name][..., self.piece.nodes])
            elif "start_points" in source:
                points = self.piece.landscape.space.mesh.points[self.piece.nodes]
                found.append(source[name][..., KDTree(source["start_points"]).query(points)[1]])
        found = [iterates.recall(entry, np.empty(0)), *found] if iterates else found
        return [each for each in found if each.shape == shape and np.isfinite(each).all()]

    def _starts(self, invades: bool, strains: Sequence[Strain]) -> list[Start]:
        """Each strain alone comes first, since strains that exclude each other have no state together to solve for."""
        every = self.mean.species
        alone = [np.flatnonzero(each.reaches).tolist() for each in strains]
        groups = [*(each for each in alone if len(each) < len(every)), every]
        if invades:
            ways = (HEAVY, BOLD), (LIGHT, MEASURED), (HEAVY, CAUTIOUS)
            return [(self._infected(share, each), approach) for share, approach in ways for each in groups]
        sizes = [1.0] if self.disease_free.state.any() else [1.0, LARGER]
        return [(size * self._infected(HEAVIEST, each), MEASURED) for size in sizes for each in groups]

    def _infected(self, share: float, species: list[int]) -> Array:
        """The disease-free state, with that share of it spread over those species."""
        hosts, state = self.disease_free.state.sum(axis=0), (1 - share) * self.disease_free.state
        everywhere = hosts + 1e-3 * hosts.max() * self.piece.density / self.piece.density.max()
        state[species] = share * (everywhere if hosts.any() else self.piece.density) / len(species)
        return state * self.piece.free

    def _remark(self, found: SearchResult, invades: bool) -> None:
        if not invades:
            self.notes.append("this endemic state exists although a small introduction dies out")
        periods = self.search.repeats_after(found.state) if self.search.period_map else 1
        if periods < self._setting.job.cycles:
            self.notes.append(
                f"no orbit of {self._setting.job.cycles} periods was found: this one repeats sooner, after {periods}"
            )

    def _failure(self, found: SearchResult) -> str:
        kind = "periodic" if Need.PERIODIC_STATE in self._setting.job.needs else "steady"
        if found.outcome == "unbounded":
            name = self.piece.system.species[int(found.state.max(axis=1).argmax())]
            return f"there is no {kind} state: {name} grows without bound; let its gains saturate, or add a loss"
        cure = "raise max_sweeps" if self._numerics.max_sweeps else 'start from the result of task = "evolve"'
        return f"no {kind} state was found in {found.steps} iterations, and there may be none; {cure}"


def _is_disturbable(system: Subsystem) -> bool:
    """Whether any disturbance keeps the totals."""
    return int(system.free.sum()) > system.totals.matrix.shape[0]
