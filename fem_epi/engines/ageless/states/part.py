"""What one piece offers: its thresholds, and the problem of its steady or periodic state."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
from fem_epi.engines.ageless.states.cycle import problem_of
from fem_epi.engines.ageless.states.disease_free import DiseaseFree
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.ageless.states.steady import SpeciesProblem
from fem_epi.engines.ageless.thresholds.invasion import SeasonalInvasion, SteadyInvasion
from fem_epi.engines.interface import Epidemic, Equilibrium, Mode
from fem_epi.engines.warm_starts import WarmStarts
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.states.problem import Attempt, Start
from fem_epi.solvers.states.pseudo_transient import HEAVY, MEASURED
from fem_epi.solvers.states.stability import Disturbances
from fem_epi.solvers.strains import Strain, strains_of
from fem_epi.solvers.threshold.operators import InvasionProblem
from fem_epi.solvers.threshold.roots import growth_rate


class PieceProblem:
    """`kept` gathers what a nearby job can start from, on the piece's nodes. `notes` are for the user."""

    def __init__(self, piece: Piece, setting: DomainJob, iterates: Iterates) -> None:
        self.piece, self._setting, self._iterates, self._numerics = piece, setting, iterates, setting.job.numerics
        self.notes: list[str] = []
        seasons, shape = setting.seasons, piece.free.shape
        nearby = self._nearby("without_disease", shape, iterates.stage("hosts"), "state")
        if (settled := setting.job.residents) is not None:
            nearby = [settled["densities"][:, piece.nodes]]
        self.disease_free = DiseaseFree(
            piece, seasons, setting.pace, self._numerics.tolerance, iterates.stage("hosts"), nearby
        )
        self.mean = SteadyInvasion(self.disease_free, seasons.calendar if seasons else None, setting.pace)
        self.seasonal = SeasonalInvasion(self.mean, self.disease_free, seasons) if seasons else None
        self.kept = {"without_disease": self.disease_free.state}
        self._growth: Mode | None = None

    def next_generation(self) -> InvasionProblem | None:
        return self._invasion("threshold") if self.piece.system.incidence else None

    def linearisation(self, mode: Mode | None) -> InvasionProblem:
        return self._invasion("growth")

    def epidemic(self, mode: Mode | None) -> Epidemic:
        piece, rare, units = self.piece, self.mean, np.zeros(self.piece.free.shape)
        if not rare.species:
            hosts = self.disease_free.problem or self.problem
            return Epidemic(hosts, self._iterates, 0.0, self._without_disease, self._disturbances, has_no_infected=True)
        units[rare.species] = rare.free * piece.density if len(piece.system.populations) == 1 else rare.even
        nearby = self._nearby("densities", units.shape, self._iterates.stage("state"), "state", carried=True)
        nearby = [each * piece.free for each in nearby if each[rare.species].any()]
        strains, dependants = self._strains(
            ratio(np.abs(mode.vector), units[rare.species]) if mode else 1.0 * rare.free
        )
        return Epidemic(
            self.problem,
            self._iterates,
            math.exp(min(self._growth.value / self._setting.pace, 1.0)) if self._growth else math.inf,
            self._without_disease,
            self._disturbances,
            nearby,
            [Start(each, MEASURED) for each in nearby[:1] if self._setting.job.carried],
            self._seeded,
            strains,
            dependants,
            units,
            list(map(piece.system.compartment_of, piece.system.species)),
        )

    @cached_property
    def problem(self) -> SpeciesProblem:
        """The problem of all species."""
        setting, reactions = self._setting, self.piece.reactions
        calendar = setting.seasons.calendar if setting.seasons else None
        system = Subsystem(self.piece, reactions.species, reactions.change, calendar, setting.pace)
        trial = self._seeded(HEAVY, np.ones(len(reactions.species), bool))
        return problem_of(system, self.disease_free.state, setting.seasons, trial, setting.job.cycles)

    @cached_property
    def _long_run_disease_free(self) -> DiseaseFree:
        if not self.disease_free.held:
            return self.disease_free
        self.notes.append("in the long run all that is not renewed drains through the boundary, so this state has none")
        setting, iterates = self._setting, self._iterates.stage("drained hosts")
        return DiseaseFree(self.piece, setting.seasons, setting.pace, self._numerics.tolerance, iterates, drain=True)

    def _invasion(self, name: str) -> InvasionProblem:
        iterates, nodes = self._iterates.stage(name), len(self.piece.nodes)
        self.mean.require_slopes()

        def keep(mode: Mode) -> None:
            self.kept |= {f"{name}_mode": mode.vector, name: np.full(nodes, mode.value)}
            self._growth = mode if name == "growth" else self._growth

        return InvasionProblem(
            self.seasonal or self.mean,
            next(iter(self._nearby(f"{name}_mode", self.mean.free.shape, iterates, "mode")), None),
            next(iter(self._nearby(name, (nodes,))), [None])[0],
            lambda passes, residual, mode: iterates.note(passes, residual, mode=mode),
            keep,
        )

    def _without_disease(self, start: Array | None) -> Attempt:
        if start is None:
            return Attempt(self._long_run_disease_free.state, "converged")
        setting, iterates, hosts = self._setting, self._iterates.stage("hosts that are left"), start.copy()
        hosts[self.mean.species] = 0.0
        # The infected recover, so the others make up their totals.
        if totals := self.problem.system.totals:
            hosts += totals.projection(hosts)(totals.of(start - hosts))
            hosts[self.mean.species] = 0.0
        tolerance = self._numerics.tolerance
        left = DiseaseFree(self.piece, setting.seasons, setting.pace, tolerance, iterates, start=hosts)
        return Attempt(left.state, "converged")

    def _disturbances(self, about: Equilibrium) -> Iterator[Disturbances]:
        """At the disease-free state the Jacobian is block triangular, so the infected are taken apart."""
        if about.endemic or (self.mean.species and not self._growth):
            yield from self.problem.disturbances(about.state)
            return
        disease_free, setting, growth = self._long_run_disease_free, self._setting, self._growth
        if disease_free is not self.disease_free and self.mean.free.any():
            mean = SteadyInvasion(disease_free, setting.seasons.calendar if setting.seasons else None, setting.pace)
            problem = SeasonalInvasion(mean, disease_free, setting.seasons) if setting.seasons else mean
            yield partial(growth_rate, InvasionProblem(problem))
        elif growth:
            yield lambda tolerance: growth
        if (hosts := disease_free.problem) and _is_disturbable(hosts.system):
            yield from hosts.disturbances(disease_free.state[hosts.system.species])

    def _nearby(
        self,
        name: str,
        shape: tuple[int, ...],
        iterates: Iterates | None = None,
        entry: str = "",
        carried: bool = False,
    ) -> list[Array]:
        """From a checkpoint, from a nearby job and from the user's earlier result, where they fit."""
        warm_starts = WarmStarts(self._setting.job, self.piece.landscape.space.mesh.points, self.piece.nodes)
        return warm_starts.read(
            name, shape, carried=carried, checkpoint=iterates.recall(entry, np.empty(0)) if iterates else None
        )

    def _strains(self, shares: Array) -> tuple[list[Strain], list[Strain]]:
        """Those that can sustain themselves, and the others. The first has the greatest of those `shares` of a mode."""
        partials, rows = self.mean.local.max(axis=0), np.eye(len(self.piece.free), dtype=bool)[self.mean.species]
        strains, dependants = list[Strain](), list[Strain]()
        for each in sorted(strains_of(np.abs(self.mean.local).max(axis=0) > 0), key=lambda one: -shares[one.own].max()):
            can_last = each.own.sum() > 1 or partials[each.own][:, each.own].max() > 0
            (strains if can_last else dependants).append(Strain(each.own @ rows, each.reaches @ rows))
        return strains, dependants

    def _seeded(self, share: float, rows: Array) -> Array:
        """The disease-free state, with that share of each population spread over its infected among those rows."""
        piece, rare, state = self.piece, self.mean, self.disease_free.state.copy()
        infected = np.isin(np.arange(len(state)), rare.species)
        unseeded = []
        for own in piece.system.population_rows:
            species, density = [k for k in own if infected[k] and rows[k]], piece.densities[own[0]]
            hosts = state[own].sum(axis=0)
            if species and not hosts.any() and len(own) < len(state):
                unseeded += species
            elif species or len(own) == len(state):
                everywhere = hosts + 1e-3 * hosts.max() * density / density.max()
                state[own] *= 1 - share
                state[species] = share * (everywhere if hosts.any() else density) / max(len(species), 1)
        if unseeded:
            # Carcasses or bacteria have no total to take a share of, so they get as many as match the other infected.
            places = [rare.species.index(k) for k in unseeded]
            state[unseeded] = (ratio(state[rare.species], rare.even).max() or share) * rare.even[places]
        return state * piece.free


def _is_disturbable(system: Subsystem) -> bool:
    """Whether any disturbance keeps the totals."""
    return int(system.free.sum()) > system.totals.matrix.shape[0]
