"""A reaction-diffusion system on a mesh, steady or over its period, as the tasks see it."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.core.observer import Observer
from fem_epi.core.populations import HOSTS
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.ageless.discretisation.pieces import Landscape
from fem_epi.engines.ageless.states.course import DiseaseFreeOrbit, SystemOrbit, stage_counts
from fem_epi.engines.ageless.states.disease_free import NoState
from fem_epi.engines.ageless.states.part import PieceProblem
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.interface import Discretisation, Equilibrium, LagrangianChanges, Mode, Variation
from fem_epi.engines.snapshots import ModeShape, Orbit
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Need


class Domain(Discretisation):
    parts: Sequence[PieceProblem]

    def __init__(
        self, system: ReactionDiffusion, space: Space, setting: DomainJob, observer: Observer, memory: float
    ) -> None:
        self._system, self._space, self._setting = system, space, setting
        self._iterates, self.solution = Iterates(observer, observer.recall()), Solution()
        self.period = (system.period or 1.0) * setting.job.cycles
        if not (system.has_hosts or space.is_one_place):
            self.threshold_key, self.growth_key = "domain_r0", "domain_growth_rate"
        try:
            require_memory(memory, "this run", "use a larger size or a larger dt", "mesh.size")
            pieces = Landscape(system, space).pieces()
            self.parts = [PieceProblem(piece, setting, self._iterates.part(k)) for k, piece in enumerate(pieces)]
        except InputError as missing:
            # The figures of an unbounded habitat are still worth having.
            is_beyond_us = isinstance(missing, NoState) or missing.key == "mesh.size"
            if system.has_hosts or Need.GROWTH not in setting.job.needs or not is_beyond_us:
                raise
            self.parts = []
            self.solution.warnings.append(f"domain_r0 and domain_growth_rate are null: {missing}")
        self._note_hosts()

    def nodes_of(self, part: int) -> Array:
        return self.parts[part].piece.nodes

    def disease_free_orbit(self, modes: Sequence[Mode]) -> Orbit | None:
        self._finish()
        if not self.parts:
            return None
        return DiseaseFreeOrbit(self._system, self._space.mass, self._setting, self.parts, partial(self._shapes, modes))

    def orbit(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> Orbit:
        self._finish()
        solution, setting = self.solution, self._setting
        solution.state["densities"] = self._gathered([each.state for each in states])
        solution.state |= stage_counts(self._system)
        if setting.job.carried is not None:
            # There may be several states, and the runs on coarser meshes must find the same one.
            solution.state["start_points"] = self._space.mesh.points
        return SystemOrbit(self._system, self._space, setting, self.parts, partial(self._shapes, modes), states)

    def lagrangian_changes(
        self, part: int, mode: Mode, left: Array, variations: Sequence[Variation]
    ) -> LagrangianChanges:
        from fem_epi.engines.ageless.thresholds.gradients import lagrangian_changes

        return lagrangian_changes(self.parts[part], self._setting, mode, left, variations)

    def _shapes(self, modes: Sequence[Mode], steps: Sequence[int]) -> Iterator[ModeShape]:
        """Each part's mode at those steps, without its growth. Without any, it is that at phase 0."""
        seasons = self._setting.seasons
        for part, mode in zip(self.parts, modes, strict=False):
            if not (part.seasonal and seasons and steps and math.isfinite(mode.value)):
                yield ModeShape([0], np.abs(mode.vector)[None], part.piece.nodes)
                continue
            has_r0, counts = bool(self._system.incidence) and mode.value > 0, seasons.bounds[list(steps)].tolist()
            shapes, logs = part.seasonal.period.course(np.abs(mode.vector), 1 / mode.value if has_r0 else 1.0, counts)
            if not has_r0:
                logs -= part.kept["growth"][0] * seasons.period * np.array(steps) / seasons.count
            yield ModeShape(steps, np.abs(shapes) * np.exp(logs - logs.max())[:, None, None], part.piece.nodes)

    def _gathered(self, arrays: Sequence[Array]) -> Array:
        """From the pieces to the whole mesh, along the last axis."""
        whole = np.zeros((*arrays[0].shape[:-1], self._space.nodes))
        for part, values in zip(self.parts, arrays, strict=True):
            whole[..., part.piece.nodes] = values
        return whole

    def _note_hosts(self) -> None:
        warnings, system = self.solution.warnings, self._system
        warnings += dict.fromkeys(
            f'{pulse.share.key}: this pulse comes once, so only task = "evolve" counts it'
            for pulse in system.pulses
            if pulse.phase is None
        )
        if held := sorted({k for part in self.parts for k in part.disease_free.held}):
            names = ", ".join(dict.fromkeys(system.compartment_of(system.species[k]) for k in held))
            warnings.append(
                f"the densities of {names} are not renewed, and would only drain through "
                f"the boundary, so {self.threshold_key} is that of the densities at the start, held fixed"
            )
        for name, rows in zip(system.populations or [HOSTS], system.population_rows, strict=True):
            if empty := sum(part.disease_free.has_died_out(rows) for part in self.parts):
                where = f" on {empty} of the {len(self.parts)} pieces of the mesh" * (empty < len(self.parts))
                outcome = "is empty" if len(system.populations) < 2 else "has none of them"
                warnings.append(f"the {name} die out by themselves{where}, so the disease-free state {outcome} there")

    def _finish(self) -> None:
        solution, seasons = self.solution, self._setting.seasons
        solution.divided = float(bool(seasons and seasons.divisions))
        solution.warnings += dict.fromkeys(note for part in self.parts for note in part.notes)
        for name in self.parts[0].kept if self.parts else ():
            solution.state[name] = self._gathered([part.kept[name] for part in self.parts])
        if solution.status != DONE:
            self._iterates.close()
