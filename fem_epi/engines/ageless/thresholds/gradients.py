"""What each constant does to the Lagrangian of a reproduction number, by place and by phase."""

from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, total
from fem_epi.engines.ageless.discretisation.formulas import OnNodes, Reactions
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem
from fem_epi.engines.ageless.states.part import PieceProblem
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.ageless.thresholds.adjoint import (
    AdjointCourse,
    constrained,
    infection_term,
    linear_integrands,
    weight,
)
from fem_epi.engines.interface import Gradient, LagrangianChanges, Mode, NoDerivative, Variation
from fem_epi.operators.transport.transport import TransportChange


def lagrangian_changes(
    part: PieceProblem, setting: DomainJob, mode: Mode, left: Array, variations: Sequence[Variation]
) -> LagrangianChanges:
    adjoint, piece = AdjointCourse(part, setting, mode, left), part.piece
    changes = [_Change(adjoint, each) for each in variations]
    gains = _add_reactions(adjoint, changes)
    for change in changes:
        change.add_movement()
        change.add_pulses()
    space, seasons, found = piece.landscape.space, setting.seasons, []
    for change in changes:
        by_place, by_phase = np.zeros(space.nodes), None
        by_place[piece.nodes] = change.by_node / piece.mass
        if seasons:
            dt = seasons.period / seasons.count
            by_step = np.add.reduceat(change.by_operation, seasons.bounds[:-1])
            by_phase = (np.arange(seasons.count) + 0.5) * dt, np.full(seasons.count, dt), by_step / dt
        found.append(change.jump() or Gradient(float(by_place @ space.mass), by_place, by_phase=by_phase))
    return LagrangianChanges(gains, found)


def _lagrangian(adjoint: AdjointCourse, reactions: Reactions) -> Formula:
    """The adjoints times the reactions: linearised for the infected, and disease-free for the others."""
    change = reactions.without_disease(reactions.change)
    hosts = total(weight(reactions.fields[k]) * change[k] for k in reactions.hosts)
    return constrained(infection_term(reactions, 1.0, 1 / adjoint.r0 - 1) + hosts, reactions)


def _add_reactions(adjoint: AdjointCourse, changes: Sequence["_Change"]) -> float:
    """With the kernels and `ahead`. Returns the left vector times all new infections of the right one."""
    piece, reactions, held = adjoint.piece, adjoint.piece.reactions, adjoint.part.disease_free.held
    own, held_fields = _lagrangian(adjoint, reactions), reactions.fields_of(held)
    fields = [*held_fields, *piece.convolutions]
    formulas = [_lagrangian(adjoint, each.reactions[1]) - _lagrangian(adjoint, each.reactions[0]) for each in changes]
    formulas += [infection_term(reactions, 0.0, 1.0), *(derivative(own, adjoint.names[k]) for k in fields)]
    formulas += linear_integrands(reactions).values()
    evaluate, inputs, gains = OnNodes(formulas, adjoint.names, piece.sites), adjoint.inputs(own), 0.0
    spans = np.array([(each.end - each.start) * (each.kind == "react") for each in adjoint.operations])
    for number, clock in zip(adjoint.reactions, evaluate.clocks(adjoint.middles), strict=True):
        found, weights = evaluate(inputs(number), clock), spans[number] * piece.weights
        # A node that holds nothing has no adjoint, but visitors may meet there.
        direct, (new,), by_held, by_convolution, integrands = np.split(
            np.where(piece.free.any(axis=0) | np.isfinite(found), found, 0.0),
            np.cumsum([len(changes), 1, len(held_fields), len(piece.convolutions)]),
        )
        gains += float(new @ weights)
        by_ahead = adjoint.ahead / spans.sum()
        by_ahead[held] = adjoint.by_species(by_held, held_fields, held)
        for change, values in zip(changes, direct, strict=True):
            for row, lower, upper in change.kernels:
                values += by_convolution[row] * (upper(integrands[row]) - lower(integrands[row]))
            change.add(
                number, (values + (by_ahead * change.ahead).sum(axis=0) if change.moves_ahead else values) * weights
            )
    return gains


class _Change:
    """What one variation does to the growth, by node and by operation."""

    def __init__(self, adjoint: AdjointCourse, variation: Variation) -> None:
        self._adjoint, self._piece, self.span, self._name = adjoint, adjoint.piece, variation.span, variation.name
        self._space = space = adjoint.piece.landscape.space
        self._systems = lower, upper = [each.on(space).system() for each in (variation.lower, variation.upper)]  # type: ignore[attr-defined]
        self.reactions = [Reactions(each) for each in self._systems]
        self.ahead = upper.state_ahead(self._piece.sites) - lower.state_ahead(self._piece.sites)
        self.moves_ahead = bool(self.ahead.any())
        pairs = zip(lower.convolutions.values(), upper.convolutions.values(), strict=True)
        self.kernels = [
            (row, low.on(space), high.on(space))
            for row, ((_, low), (_, high)) in enumerate(pairs)
            if low.fingerprint(space) != high.fingerprint(space)
        ]
        self.by_node, self.by_operation = np.zeros(len(self._piece.nodes)), np.zeros(len(adjoint.operations))

    def add(self, number: int, by_node: Array) -> None:
        self.by_node += by_node
        self.by_operation[number] += by_node.sum()

    def add_movement(self) -> None:
        """Each step of movement is paired at both its ends, by the trapezoid rule."""
        adjoint, piece = self._adjoint, self._piece
        for k in (k for k in piece.reactions.species if adjoint.adjoints[:, k].any()):
            movement, density = piece.system.movements[k], piece.system.densities[k]
            if not (movement.may_read(self._name) or (density and self._name in density.data)):
                continue
            change = None
            for number, (kind, start, end, _) in enumerate(adjoint.operations):
                if kind != "move":
                    continue
                if change is None or movement.depends_on("t"):
                    moment = [(start + end) / 2], [1.0]
                    pair = [
                        each.movements[k].on(self._space, each.densities[k], during=moment) for each in self._systems
                    ]
                    change = TransportChange(*(each.on(piece.nodes) for each in pair))
                if change:
                    left, right = (each[number : number + 2, k] for each in (adjoint.adjoints, adjoint.states))
                    self.add(number, change.pairing(ratio(left, piece.density), right).mean(axis=0) * (end - start))

    def add_pulses(self) -> None:
        adjoint, piece = self._adjoint, self._piece
        for number, (kind, time, _, pulse) in enumerate(adjoint.operations):
            if kind == "pulse":
                low, high = (each.pulses[pulse].share(piece.sites, t=time)[:, 0] for each in self._systems)
                (source, target), after = piece.pulse_ends(pulse), adjoint.adjoints[number + 1]
                # The infected are too few to count among the others.
                counts = target is not None and (source in piece.reactions.hosts) == (target in piece.reactions.hosts)
                gain = (after[target] if counts else 0) - after[source]
                self.add(number, (high - low) * gain * adjoint.states[number, source] * piece.weights)

    def jump(self) -> NoDerivative | None:
        """A constant that is 0 may switch on what changes the problem, however little of it there is."""
        (lower, upper), problem, piece = self._systems, self._adjoint.part.disease_free.problem, self._piece
        pairs = zip(lower.movements, upper.movements, strict=True)
        still = [high.feels_boundary and not low.feels_boundary for low, high in pairs]
        if any(still) and not self._space.closed:
            return NoDerivative("at 0 a species does not move and has no boundary condition; give it a small value")
        if problem and problem.system.totals:
            system, state = problem.system, self._adjoint.part.disease_free.state
            hosts, totals = state[system.species], system.totals
            rates = [
                Subsystem(
                    piece, system.species, each.without_disease(each.change), system.calendar, system.pace
                ).reactions
                for each in self.reactions
            ]
            low, high = (each.mean(piece.fields(state), each.clocks(system.times), system.weights) for each in rates)
            for time, pulse in system.pulses:
                source, target = piece.pulse_ends(pulse)
                if target is None:
                    high[system.species.index(source)] -= (
                        upper.pulses[pulse].share(piece.sites, t=time)[:, 0] * state[source]
                    )
            sizes = abs(totals.matrix) @ (np.abs(low) + 1e3 * np.abs(high - low) + 1e-3 * hosts * self.span).ravel()
            if (np.abs(totals.of(high - low)) > 1e-9 * sizes).any():
                return NoDerivative(
                    "it adds or removes hosts whose total is otherwise kept, so the least change moves it far"
                )
        return None
