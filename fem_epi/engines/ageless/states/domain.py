"""A reaction-diffusion system on a mesh, steady or over its period, as the tasks see it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.ageless.discretisation.pieces import Landscape
from fem_epi.engines.ageless.states.course import StateReport, frame_steps
from fem_epi.engines.ageless.states.disease_free import NoState
from fem_epi.engines.ageless.states.part import PieceProblem
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.interface import Discretisation, Equilibrium, LagrangianChanges, Mode, Variation
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Need


class Domain(Discretisation):
    parts: Sequence[PieceProblem]

    def __init__(
        self, system: ReactionDiffusion, space: Space, setting: DomainJob, observer: Observer, memory: float
    ) -> None:
        self._system, self._space, self._setting, self._observer = system, space, setting, observer
        self._iterates, self.solution = Iterates(observer, observer.recall()), Solution()
        self.period = (system.period or 1.0) * setting.job.cycles
        if not system.has_hosts:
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

    def describe_modes(self, modes: Sequence[Mode], fields: Mapping[str, Array]) -> None:
        self._finish()
        job, seasons, names = self._setting.job, self._setting.seasons, self._system.species
        if not self.parts or job.is_auxiliary:
            return
        steps = frame_steps(seasons.count, seasons.period, job.output.every) if seasons else [0]
        counts = seasons.bounds[steps] if seasons else np.zeros(1, int)
        hosts = self._gathered([part.disease_free.course(counts) for part in self.parts])
        shapes = self._gathered([self._shape(part, mode, counts) for part, mode in zip(self.parts, modes, strict=True)])
        infected = self._system.infected
        self._observer.retain(lambda step: False)
        for step, state, shape in zip(steps, hosts, shapes, strict=True):
            frame = {name: values for name, values in zip(names, state, strict=True) if name not in infected}
            frame["leading_mode"] = self._leading(shape)
            if len(infected) > 1:
                frame |= {f"leading_mode_{name}": each for name, each in zip(infected, shape, strict=True)}
            self._observer.frame(step, step * seasons.period / seasons.count if seasons else 0.0, frame | dict(fields))

    def describe_states(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> None:
        self._finish()
        solution, setting = self.solution, self._setting
        solution.state["densities"] = self._gathered([each.state for each in states])
        if setting.job.carried is not None:
            # There may be several states, and the runs on coarser meshes must find the same one.
            solution.state["start_points"] = self._space.mesh.points
        course = StateReport(self._system, self._space, setting)
        for part, state in zip(self.parts, states, strict=True):
            course.add(part.search, state.state, follow=not state.failures)
        course.describe(solution)
        if not setting.job.is_auxiliary:
            shape = self._gathered(
                [self._shape(part, mode, None) for part, mode in zip(self.parts, modes, strict=True)]
            )
            self._observer.retain(lambda step: False)
            for step, time, fields in course.frames():
                self._observer.frame(step, time, fields | {"leading_mode": self._leading(shape[0])})

    def lagrangian_changes(
        self, part: int, mode: Mode, left: Array, variations: Sequence[Variation]
    ) -> LagrangianChanges:
        from fem_epi.engines.ageless.thresholds.gradients import lagrangian_changes

        return lagrangian_changes(self.parts[part], self._setting, mode, left, variations)

    def _shape(self, part: PieceProblem, mode: Mode, counts: Array | None) -> Array:
        """The mode after those counts of operations, without its growth. Its greatest value is 1 on each piece."""
        shapes = np.abs(mode.vector)[None]
        if part.seasonal and self._setting.seasons and counts is not None and math.isfinite(mode.value):
            has_r0 = bool(self._system.incidence) and mode.value > 0
            shapes, logs = part.seasonal.period.course(shapes[0], 1 / mode.value if has_r0 else 1.0, counts.tolist())
            if not has_r0:
                times = np.searchsorted(self._setting.seasons.bounds, counts) / self._setting.seasons.count
                logs -= part.kept["growth"][0] * self._setting.seasons.period * times
            shapes = np.abs(shapes) * np.exp(logs - logs.max())[:, None, None]
        shapes = np.broadcast_to(shapes, (1 if counts is None else len(counts), *shapes.shape[1:]))
        return ratio(shapes, np.array(self._leading(shapes.swapaxes(0, 1)).max() or shapes.max()))

    def _leading(self, shape: Array) -> Array:
        """Hosts add up. Other species may differ in their units, so the tracked one stands for them."""
        return shape.sum(axis=0) if self._system.has_hosts else shape[0]

    def _gathered(self, arrays: Sequence[Array]) -> Array:
        """From the pieces to the whole mesh, along the last axis."""
        whole = np.zeros((*arrays[0].shape[:-1], self._space.nodes))
        for part, values in zip(self.parts, arrays, strict=True):
            whole[..., part.piece.nodes] = values
        return whole

    def _note_hosts(self) -> None:
        warnings, names = self.solution.warnings, self._system.species
        warnings += [
            f'{pulse.share.key}: this pulse comes once, so only task = "evolve" counts it'
            for pulse in self._system.pulses
            if pulse.phase is None
        ]
        if held := sorted({k for part in self.parts for k in part.disease_free.held}):
            warnings.append(
                f"the densities of {', '.join(names[k] for k in held)} are not renewed, and would only drain through "
                f"the boundary, so {self.threshold_key} is that of the densities at the start, held fixed"
            )
        if empty := sum(part.disease_free.died_out for part in self.parts):
            where = f" on {empty} of the {len(self.parts)} pieces of the mesh" * (empty < len(self.parts))
            warnings.append(f"the hosts die out by themselves{where}, so the disease-free state is empty there")

    def _finish(self) -> None:
        solution, seasons = self.solution, self._setting.seasons
        solution.divided = float(bool(seasons and seasons.divisions))
        solution.warnings += dict.fromkeys(note for part in self.parts for note in part.notes)
        if solution.figures.get(self.threshold_key) == math.inf:
            solution.figures[self.threshold_key] = None
            solution.warnings.append(
                f"{self.threshold_key} is infinite, and given as null: the infected last without new infections"
            )
        for name in self.parts[0].kept if self.parts else ():
            solution.state[name] = self._gathered([part.kept[name] for part in self.parts])
        if solution.status != DONE:
            self._iterates.close()
