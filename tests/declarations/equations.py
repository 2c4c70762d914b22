"""A case as ordinary differential equations. A state is an array of (phase, age, place, compartment).

With an axis of phases, a periodic solution is a zero of the same equations as a steady one.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .formulas import Formula, formula
from .grids import GaussCells, Point, Volumes, breaks, divided, graded
from .jacobians import Jacobian

KNOWN = {
    "parameters": {"compartments", "infected", "max_age", "period", "diffusion", "mortality", "density", "births"}
    | {"flows", "sums", "pulses"},
    "mesh": {"shape", "length", "size", "barriers"},
}


class Unsettled(Exception):
    """The reference has no answer that it can vouch for."""


@dataclass(frozen=True)
class Flow:
    """A birth has no source, and a death no target."""

    source: int | None
    target: int | None
    rate: Formula


class Model:
    """What a case declares, before any grid."""

    def __init__(self, case):
        for section, keys in KNOWN.items():
            if unknown := set(case[section]) - keys:
                raise NotImplementedError(f"the reference does not know {sorted(unknown)}")
        self.case, given = case, case["parameters"]
        self.names, self.data = given["compartments"], case.get("data", {})
        self.infected = [self.names.index(name) for name in given["infected"]]
        self.max_age, self.period, self.length = given.get("max_age"), given.get("period"), case["mesh"]["length"]
        self.density = formula(given.get("density", 1))
        self.diffusion, self.mortality = (self._for_each(given.get(key, 0)) for key in ("diffusion", "mortality"))
        self.barriers = [(each["line"], each["permeability"]) for each in case["mesh"].get("barriers", [])]
        self.initial = {self.names.index(k): formula(v) for k, v in case.get("initial", {}).items() if k != "start"}
        self.flows = [self._flow(arrow, rate) for arrow, rate in given["flows"].items()]
        self.flows += [Flow(source, None, rate) for source, rate in enumerate(self.mortality) if "mortality" in given]
        births = given.get("births", "replacement" if self.max_age or "mortality" in given else {})
        births = births if isinstance(births, dict) else {self.names[0]: births}
        self.flows += [Flow(None, self.names.index(name), formula(rate)) for name, rate in births.items()]
        self.has_births = bool(births)
        self.sums = {name: self._sum(**each) for name, each in given.get("sums", {}).items()}
        self.pulses = {
            key: [
                (when, self._flow(each["flow"], each["share"]))
                for each in given.get("pulses", [])
                for when in np.ravel(each.get(key, []))
            ]
            for key in ("age", "phase", "time")
        }
        self.state_names = {*self.names, *self.sums, "hosts"}
        self.infections = [f for f in self.flows if f.target in self.infected and f.source not in self.infected]
        self.formulas = [self.density, *self.diffusion, *self.initial.values(), *(flow.rate for flow in self.flows)]
        self.formulas += [pulse.rate for pulses in self.pulses.values() for _, pulse in pulses]
        self.varies_in_space = bool(self.barriers) or any("x" in each.names for each in self.formulas)
        self.follows_time = bool(self.period) or any("t" in each.names for each in self.formulas)
        origin = dict.fromkeys([*self.state_names, "t", "a", "x"], 0.0) | {"hosts": 1.0} | self.data
        self.fastest = max(float(flow.rate(origin)) for flow in self.flows if flow.source in self.infected)

    def _for_each(self, value):
        table = value if isinstance(value, dict) else {"default": value}
        return [formula(table.get(name, table.get("default", 0))) for name in self.names]

    def _flow(self, arrow, rate):
        source, target = arrow.split(" -> ")
        return Flow(self.names.index(source), None if target == "death" else self.names.index(target), formula(rate))

    def _sum(self, of, weight=1):
        members = self.names if of == "hosts" else np.ravel(of)
        return np.isin(self.names, members).astype(float), formula(weight)

    def jumps(self, variable, end):
        return [point for each in self.formulas for point in each.jumps(variable, end)]

    def bumps(self, variable):
        return [point for each in self.formulas for point in each.bumps(variable)]

    def places(self, halvings):
        if not self.varies_in_space:
            return Volumes(np.array([0.0, self.length]))
        edges = breaks([*self.jumps("x", self.length), *(place for place, _ in self.barriers)], self.length)
        cells = 12 if self.max_age else 16 if self.period else 24
        return Volumes(divided(edges, self.length / cells, 2**halvings))

    def ages(self, order):
        if not self.max_age:
            return Point
        jumps = [*self.jumps("a", self.max_age), *(age for age, _ in self.pulses["age"])]
        jumps += [point for _, weight in self.sums.values() for point in weight.jumps("b", self.max_age)]
        # Seasonal births send a wave through all the ages. Wide cells would damp it, and alike at every order.
        has_wave = self.period and any(flow.source is None and "t" in flow.rate.names for flow in self.flows)
        widest = min(self.max_age / 6, self.period / 3 if has_wave else np.inf)
        edges = graded(jumps, self.bumps("a"), self.max_age, 1.5 / self.fastest, widest)
        return GaussCells(edges, order, periodic=False)

    def phases(self, order):
        if not self.period:
            return Point
        jumps = [*self.jumps("t", self.period), *(phase for phase, _ in self.pulses["phase"])]
        first = 1.5 / self.fastest if jumps else self.period
        # A season swings a fast infection through many decades.
        cells = np.clip(self.period * self.fastest // 4, 8, 10 if self.max_age or self.varies_in_space else 48)
        return GaussCells(graded(jumps, self.bumps("t"), self.period, first, self.period / cells), order, periodic=True)

    def demography(self):
        """The same hosts with births and mortality alone, all of them in the first compartment."""
        hosts = copy(self)
        hosts.flows = [Flow(None, 0, flow.rate) for flow in self.flows if flow.source is None]
        hosts.flows += [Flow(source, None, self.mortality[0]) for source in range(len(self.names))]
        hosts.pulses = {key: [(when, Flow(0, 0, formula(0))) for when, _ in each] for key, each in self.pulses.items()}
        return hosts


class Equations:
    """`halvings` refine the finite volumes, and `order` is the number of Gauss points in a cell of age or phase."""

    def __init__(self, model, halvings, order, *, phases=True, data=None):
        self.model, self.halvings, self.order = model, halvings, order
        self.axes = self.phase, self.age, self.place = (
            model.phases(order) if phases else Point,
            model.ages(order),
            model.places(halvings),
        )
        self.shape = (*(len(axis.nodes) for axis in self.axes), len(model.names))
        self.index = np.arange(np.prod(self.shape)).reshape(self.shape)
        t, a, x = np.ix_(*(axis.nodes for axis in self.axes))
        self.values = {"t": t, "a": a, "b": a, "x": x} | model.data | (data or {})
        self.volume = np.outer(self.age.weights, self.place.weights)
        self.density = self._by_place(model.density)
        self.entry = self.age.entry[:, None] if model.max_age else 1.0
        self.values["replacement"] = self.density / (self.survival * self.age.weights[:, None]).sum(0)
        self.quadratures = {
            name: np.ravel(weight(self.values)) * self.age.weights for name, (_, weight) in model.sums.items()
        }

    def _by_place(self, rate):
        return np.broadcast_to(rate(self.values), (1, 1, self.shape[2])).ravel().astype(float)

    @cached_property
    def survival(self):
        """By (age, place): the hosts that a unit of births keeps up, under the first compartment's mortality."""
        mortality = self.mean(np.broadcast_to(self.model.mortality[0](self.values), self.shape[:3]))
        if not self.model.max_age:
            return 1 / np.where(mortality > 0, mortality, 1e-300)
        places = self.shape[2]
        loss = sparse.diags_array(mortality.ravel()) - self.age.transport(places, [])
        return spsolve(loss.tocsc(), np.repeat(self.age.entry, places)).reshape(-1, places)

    def mean(self, values):
        """Over the phases, which are the first axis."""
        return np.tensordot(self.phase.weights / self.phase.weights.sum(), values, 1)

    def totals(self, state):
        """By (phase, compartment)."""
        return self.volume.ravel() @ state.reshape(len(state), self.volume.size, -1)

    def susceptible(self):
        """All hosts in the first compartment, at the density ρ."""
        state = np.zeros(self.shape)
        state[..., 0] = self.survival * self.values["replacement"]
        return state

    def positions(self, compartments):
        return self.index[..., compartments].ravel()

    def pulse(self, flow, axes, **values):
        """The matrix of a pulse, for one node of each of the first `axes`."""
        index = self.index[(slice(1),) * axes]
        share = flow.rate(self.values | values)
        return sparse.eye_array(index.size) + _matrix(_moves(flow, index, index[..., flow.source], share), index.size)

    @cached_property
    def transport(self):
        """Movement, ageing and the passing of the season, with the pulses on their way."""
        model, (phases, ages, places, count) = self.model, self.shape
        total = sparse.csr_array((places * count,) * 2)
        for rate in dict.fromkeys(model.diffusion if places > 1 else ()):
            movement = self.place.movement(self._by_place(rate), self.density, model.barriers)
            total += sparse.kron(
                movement, sparse.diags_array([1.0 * (each is rate) for each in model.diffusion]), "csr"
            )
        if self.age is not Point:
            pulses = [(age, self.pulse(flow, 2, a=age)) for age, flow in model.pulses["age"]]
            total = sparse.kron(sparse.eye_array(ages), total, "csr") + self.age.transport(places * count, pulses)
        if self.phase is not Point:
            pulses = [(phase, self.pulse(flow, 1, t=phase)) for phase, flow in model.pulses["phase"]]
            total = sparse.kron(sparse.eye_array(phases), total, "csr") + self.phase.transport(total.shape[0], pulses)
        return total

    def variables(self, state):
        values = self.values | {name: state[..., c] for c, name in enumerate(self.model.names)}
        values["hosts"] = state.sum(-1)
        for name, (members, _) in self.model.sums.items():
            values[name] = (self.quadratures[name] @ (state @ members))[:, None]
        return values

    def amount(self, flow, state, values):
        return flow.rate(values) * (self.entry if flow.source is None else state[..., flow.source])

    def change(self, state, flows, values):
        """What `flows` add to each compartment in a unit of time."""
        total = np.zeros(self.shape)
        for flow in flows:
            amount = self.amount(flow, state, values)
            if flow.source is not None:
                total[..., flow.source] -= amount
            if flow.target is not None:
                total[..., flow.target] += amount
        return total

    def residual(self, state, values=None):
        change = self.change(state, self.model.flows, values or self.variables(state))
        return self.transport @ state.ravel() + change.ravel()

    def incidence(self, state):
        """New infections by (phase, age, place)."""
        return self.change(state, self.model.infections, self.variables(state))[..., self.model.infected].sum(-1)

    def jacobian(self, state, flows, *, transport=True, frozen=None):
        """Of `flows`, by complex steps. With `frozen` variables, the rates are held at those."""
        model, (phases, _, places, count), size = self.model, self.shape, self.index.size
        values = frozen or self.variables(state)
        sums = np.arange(len(model.sums) * phases * places).reshape(-1, phases, 1, places)
        sum_index = dict(zip(model.sums, sums, strict=True))
        local, scatter, gather = [], [], []
        for flow in flows:
            if flow.source is not None:
                local += _moves(flow, self.index, self.index[..., flow.source], flow.rate(values))
            for name in () if frozen else sorted(flow.rate.names & model.state_names):
                slope = self.amount(flow, state, values | {name: values[name] + 1e-40j}).imag * 1e40
                if name in model.sums:
                    scatter += _moves(flow, self.index, sum_index[name], slope)
                    continue
                for c in range(count) if name == "hosts" else [model.names.index(name)]:
                    local += _moves(flow, self.index, self.index[..., c], slope)
        for name, (members, _) in model.sums.items():
            gather += [
                (sum_index[name], self.index[..., c], self.quadratures[name][:, None]) for c in members.nonzero()[0]
            ]
        matrix = _matrix(local, size)
        return Jacobian(
            matrix + self.transport if transport else matrix,
            _matrix(scatter, size, sums.size),
            _matrix(gather, sums.size, size),
            np.unravel_index(self.index.ravel(), self.shape)[1] // self.order,
        )


def _moves(flow, index, columns, values):
    """The entries (rows, columns, values) that take from a flow's source and give to its target."""
    ends = ((flow.source, -1.0), (flow.target, 1.0))
    return [(index[..., end], columns, sign * values) for end, sign in ends if end is not None]


def _matrix(entries, height, width=None):
    shape = (height, height if width is None else width)
    if not entries:
        return sparse.csr_array(shape)
    table = np.empty((3, len(entries), *np.broadcast(*entries[0]).shape))
    for i, entry in enumerate(entries):
        table[0, i], table[1, i], table[2, i] = entry
    rows, columns, values = table.reshape(3, -1)[:, table[2].ravel() != 0]
    return sparse.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
