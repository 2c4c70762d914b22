"""The figures, series and fields of a steady or periodic state, gathered over its pieces and phases."""

import math
from collections.abc import Iterator

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.extremes import Discontinuities, highest, lowest
from fem_epi.core.solution import Solution
from fem_epi.data.expressions.formula import total
from fem_epi.engines.ageless.discretisation.formulas import OnNodes
from fem_epi.engines.ageless.discretisation.schedule import SAME, Operation
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.ageless.states.steady import SpeciesProblem
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Need

# The fields that are saved in each period, unless `[output] every` says otherwise.
FRAMES = 24


def frame_steps(count: int, span: float, every: float | None) -> list[int]:
    """Of `count` steps over the span, those whose fields are saved."""
    stride = max(1.0, every * count / span if every else count / FRAMES)
    return sorted({round(k * stride) for k in range(math.ceil(count / stride))} - {count})


def derived_fields(system: ReactionDiffusion, state: Array, incidence: Array) -> dict[str, Array]:
    fields = {"incidence": incidence} if system.incidence and "incidence" not in system.species else {}
    if system.has_hosts:
        hosts, infected = state.sum(axis=0), state[np.isin(system.species, system.infected)].sum(axis=0)
        fields |= {"hosts": hosts, "infected": infected, "prevalence": ratio(infected, hosts)}
    return fields


class StateReport:
    """Totals are kept between all operations, so that their means are of order 2 across jumps and pulses."""

    def __init__(self, system: ReactionDiffusion, space: Space, setting: DomainJob) -> None:
        self._system, self._setting, seasons = system, setting, setting.seasons
        self._periods = setting.job.cycles if seasons else 1
        self._operations = seasons.operations if seasons else [Operation("react", 0.0, 1.0)]
        self._bounds = seasons.bounds if seasons else np.array([0, 1])
        self._count, self._period = (seasons.count, seasons.period) if seasons else (1, 1.0)
        steps = frame_steps(self._count, self._period, setting.job.output.every)
        self._steps = [] if setting.job.is_auxiliary else steps
        self._totals = np.zeros((self._periods, len(self._operations) + 1, len(system.species)))
        # At the start and at the end of each operation that is a reaction.
        self._incidence = np.zeros((self._periods, len(self._operations), 2))
        self._frames = np.zeros((self._periods, len(self._steps), len(system.species) + 1, space.nodes))
        self._infected = [system.species.index(name) for name in system.infected]

    def add(self, search: SpeciesProblem, state: Array, follow: bool) -> None:
        """One piece, from its state at phase 0. A state that was not found may not bear following."""
        piece, operations = search.system.piece, self._operations
        new = OnNodes(
            [total(piece.reactions.incidence[k] for k in self._infected)], piece.reactions.fields, piece.sites
        )
        ends = np.array([(each.start, each.end) for each in operations]) @ np.array(
            [[1 - SAME, SAME], [SAME, 1 - SAME]]
        )
        clocks, mass = new.clocks(ends.ravel()), piece.mass * piece.free[self._infected].any(axis=0)
        frames = {int(self._bounds[step]): row for row, step in enumerate(self._steps)}

        def visit(count: int, state: Array) -> None:
            self._totals[period, count] += state @ piece.mass
            if count in frames:
                self._frames[period, frames[count]][:-1, piece.nodes] = state
            for number, side in ((count - 1, 1), (count, 0)) if self._system.incidence else ():
                if 0 <= number < len(operations) and operations[number].kind == "react":
                    rate = new(piece.fields(state), clocks[2 * number + side])[0]
                    self._incidence[period, number, side] += rate @ mass
                    if count in frames:
                        self._frames[period, frames[count]][-1, piece.nodes] = rate * (mass > 0)

        for period in range(self._periods):  # noqa: B007
            if follow and search.period_map:
                state = search.period_map.follow(state, visit)
            else:
                for count in range(len(operations) + 1):
                    visit(count, state)

    def describe(self, solution: Solution) -> None:
        system, totals, is_periodic = self._system, self._totals, Need.PERIODIC_STATE in self._setting.job.needs
        spans = np.array([(each.end - each.start) * (each.kind == "react") for each in self._operations])
        spans /= spans.sum() * self._periods
        weights = (np.append(spans, 0) + np.append(0, spans)) / 2

        def mean(values: Array) -> float:
            return float((values @ weights).sum())

        def at_steps(values: Array) -> Array:
            return values[:, self._bounds[:-1]].ravel()

        columns = dict(zip(system.species, np.moveaxis(totals, 2, 0), strict=True))
        solution.figures["totals"] = {name: mean(column) for name, column in columns.items()}
        if system.has_hosts:
            hosts = totals.sum(axis=2)
            prevalence = ratio(totals[..., self._infected].sum(axis=2), hosts)
            shares = {name: mean(ratio(column, hosts)) for name, column in columns.items()}
            solution.figures |= {"population": mean(hosts), "shares": shares, "prevalence": mean(prevalence)}
            if is_periodic:
                solution.figures |= self._extremes(prevalence)
            columns |= {"hosts": hosts, "prevalence": prevalence}
        times = np.arange(self._periods * self._count) * self._period / self._count
        series = {"time": times, **{name: at_steps(column) for name, column in columns.items()}}
        if system.incidence and "incidence" not in series:
            solution.figures["incidence"] = float((self._incidence.mean(axis=2) @ spans).sum())
            reactions = np.flatnonzero(spans)
            series["incidence"] = self._incidence[
                :, reactions[np.searchsorted(reactions, self._bounds[:-1])], 0
            ].ravel()
        solution.tables["series"] = series

    def frames(self) -> Iterator[tuple[int, float, dict[str, Array]]]:
        for period, states in enumerate(self._frames):
            for step, rows in zip(self._steps, states, strict=True):
                fields = dict(zip(self._system.species, rows, strict=False))
                fields |= derived_fields(self._system, rows[:-1], rows[-1])
                step += period * self._count
                yield step, step * self._period / self._count, fields

    def _extremes(self, prevalence: Array) -> dict[str, float]:
        """Over three turns of the cycle, so that a crest at either end of it has its neighbours."""
        seasons, turns = self._setting.seasons, np.tile(prevalence, (3, 1))
        starts = self._period * np.arange(len(turns))[:, None]
        phases = np.arange(self._count) * self._period / self._count
        series = {"time": (starts + phases).ravel(), "prevalence": turns[:, self._bounds[:-1]].ravel()}
        # By its time, the counts of operations before and after each break.
        sides: dict[float, tuple[int, int]] = {}
        # The rates may jump where one period meets the next.
        jumps = np.array([*seasons.calendar.jumps, self._period] if seasons and seasons.calendar.jumps else [])
        for count, (kind, _, end, _) in enumerate(self._operations):
            if kind == "pulse":
                sides[end] = sides.get(end, (count,))[0], count + 1
            elif kind == "react" and (np.abs(jumps - end) <= SAME * self._period / self._count).any():
                sides[end] = count + 1, count + 1
        before, after = (turns[:, [pair[side] for pair in sides.values()]].ravel() for side in (0, 1))
        breaks = Discontinuities((starts + list(sides)).ravel(), {"prevalence": before}, {"prevalence": after})
        return {
            "prevalence_min": lowest(series, "prevalence", breaks),
            "prevalence_max": highest(series, "prevalence", breaks),
        }
