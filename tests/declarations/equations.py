"""A case as ordinary differential equations. A state is an array of (phase, age, place, row).

With an axis of phases, a periodic solution is a zero of the same equations as a steady one. The axes of age and of time
since entry lie end to end, and a row is empty off its own. What flows into it there is routed to its entry.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .grids import Point
from .jacobians import Jacobian


class Unsettled(Exception):
    """The reference has no answer that it can vouch for."""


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
        self.values = {"t": t, "a": a, "b": a, "since": a, "x": x} | model.data | (data or {})
        if model.pyramid:
            people = model.pyramid(self.values | {"a": a + 1e-40j})
            self.values["thinning"] = -1e40 * people.imag / people.real
        self.volume = np.outer(self.age.weights, self.place.weights)
        # Each by (age, 1, row).
        self.is_own, self.entry, self.exit = (each[:, None, model.axis_of] for each in self.age.by_axis)
        self.densities = {name: self._by_place(each.density) for name, each in model.populations.items()}
        self.survivals = {name: self._survival(each.rows[0]) for name, each in model.populations.items()}
        for name, survival in self.survivals.items():
            self.values[f"replacement_{name}"] = self.densities[name] / (self.age.weights @ survival)

    def _by_place(self, rate):
        return np.broadcast_to(rate(self.values), (1, 1, self.shape[2])).ravel().astype(float)

    def _survival(self, row):
        """By (age, place): the hosts that a unit of births keeps up, under that row's mortality."""
        number, places = self.model.axis_of[row], self.shape[2]
        axis, own, survival = self.age.parts[number], self.is_own[:, 0, row], np.zeros(self.shape[1:3])
        rate = self.model.mortality[row](self.values | dict.fromkeys(self.model.state_names, 0.0))
        mortality = self.mean(np.broadcast_to(rate, self.shape[:3]))[own]
        if axis is Point:
            survival[own] = 1 / np.where(mortality > 0, mortality, 1e-300)
        else:
            loss = sparse.diags_array(mortality.ravel()) - axis.transport(places, [])
            survival[own] = spsolve(loss.tocsc(), np.repeat(axis.entry, places)).reshape(-1, places)
        return survival

    def mean(self, values):
        """Over the phases, which are the first axis."""
        return np.tensordot(self.phase.weights / self.phase.weights.sum(), values, 1)

    def totals(self, state):
        """By (phase, row)."""
        return self.volume.ravel() @ state.reshape(len(state), self.volume.size, -1)

    def susceptible(self):
        """Each population in its first compartment, at its density ρ."""
        state = np.zeros(self.shape)
        for name, each in self.model.populations.items():
            if each.rows[0] not in self.model.infected:
                state[..., each.rows[0]] = self.survivals[name] * self.values[f"replacement_{name}"]
        return state

    def company(self, state, row):
        """All of that row's population, laid along its axis: at their own ages if they have any, or else evenly."""
        whole = state[..., self.model.groups[self.model.homes[row]]].sum(-1)
        if self.model.life_of(row) and row not in self.model.clocked:
            return whole
        return (self.age.weights @ whole)[:, None] * self.is_own[..., row] / (self.model.life_of(row) or 1)

    def positions(self, rows):
        return self.index[..., rows][np.broadcast_to(self.is_own, self.shape)[..., rows]]

    def pulse(self, flow, axes, **values):
        """The matrix of a pulse, for one node of each of the first `axes`."""
        if flow.target is not None and self.model.axis_of[flow.source] != self.model.axis_of[flow.target]:
            raise NotImplementedError("the reference does not know a pulse from one axis to another")
        index = self.index[(slice(1),) * axes]
        share = flow.rate(self.values | values)
        return sparse.eye_array(index.size) + _matrix(_moves(flow, index, index[..., flow.source], share), index.size)

    @cached_property
    def transport(self):
        """Movement, ageing and the passing of the season, with the pulses on their way."""
        model, (phases, ages, places, count) = self.model, self.shape
        total = sparse.csr_array((places * count,) * 2)
        ways = list(zip(model.homes, model.diffusion, model.drift, model.jump_rates, strict=True))
        for way in dict.fromkeys(ways if model.varies_in_space else ()):
            rows = sparse.diags_array([1.0 * (each == way) for each in ways])
            total += sparse.kron(self._movement(ways.index(way)), rows, "csr")
        if model.has_ages:
            pulses = [(age, self.pulse(flow, 2, a=age)) for age, flow in model.pulses["age"]]
            total = sparse.kron(sparse.eye_array(ages), total, "csr") + self.age.transport(places * count, pulses)
            # So that what is empty stays so, in a matrix that can be inverted.
            total -= sparse.diags_array(model.fastest * np.broadcast_to(~self.is_own, self.shape[1:]).ravel())
        if self.phase is not Point:
            pulses = [(phase, self.pulse(flow, 1, t=phase)) for phase, flow in model.pulses["phase"]]
            total = sparse.kron(sparse.eye_array(phases), total, "csr") + self.phase.transport(total.shape[0], pulses)
        return total

    def _movement(self, row):
        model, place, density = self.model, self.place, self.densities[self.model.homes[row]]
        speeds = model.drift[row](self.values | {"x": place.edges}) * np.ones(len(place.edges))
        total = place.movement(self._by_place(model.diffusion[row]), density, model.barriers)
        total += place.drift(speeds, model.has_outflow)
        if kernel := model.jump_kernels[row]:
            total += model.jump_rates[row](self.values) * place.jumps(kernel, density)
        return total

    @cached_property
    def _gathers(self):
        """For each sum: the matrices from a state to its numerator and its denominator, and from their ratio to it."""
        return {name: self._gather(each) for name, each in self.model.sums.items()}

    def _gather(self, summed):
        phases, _, places, count = self.shape
        at_home = np.eye(places)
        meeting = [at_home] * count
        if summed.visits:
            meeting = [self.place.residence(share(self.values), self.densities["hosts"]).T for share in self.model.away]

        def gathered(members, weight, spread):
            by_age = np.ravel(weight) * self.age.weights * np.ones(self.shape[1])
            parts = [
                sparse.kron(sparse.kron(by_age[None], spread @ meeting[row]), np.eye(1, count, row))
                for row in members.nonzero()[0]
            ]
            return sparse.kron(sparse.eye_array(phases), sum(parts), "csr")

        spread = self.place.convolution(summed.kernel) if summed.kernel else at_home
        above = gathered(summed.members, summed.weight(self.values), spread)
        below = None if summed.per is None else gathered(summed.per, 1.0, at_home)
        # Whoever can be infected travels as the first compartment does.
        return above, below, sparse.kron(sparse.eye_array(phases), meeting[0].T, "csr")

    @cached_property
    def _read_groups(self):
        read = {name for flow in self.model.flows for name in flow.rate.names} - set(self.model.sums)
        return {name: rows for name, rows in self.model.groups.items() if name in read}

    def variables(self, state):
        state = state if state.shape == self.shape else np.broadcast_to(state, self.shape)
        values = self.values | {name: state[..., rows].sum(-1) for name, rows in self._read_groups.items()}
        flat = state.ravel()
        for name, (above, below, home) in self._gathers.items():
            met = above @ flat if below is None else home @ (above @ flat / (below @ flat))
            values[name] = met.reshape(self.shape[0], 1, -1)
        return values

    def _slopes_of_sum(self, name, state):
        above, below, home = self._gathers[name]
        if below is None:
            return above
        part, whole = above @ state.ravel(), below @ state.ravel()
        return home @ (sparse.diags_array(1 / whole) @ above - sparse.diags_array(part / whole**2) @ below)

    def _rate(self, flow, values):
        """An exit acts on the value at the end of the axis."""
        if len(self.age.parts) == 1 or flow.source is None:
            return flow.rate(values)
        rate = flow.rate(values) * self.is_own[..., flow.source]
        return rate * self.exit[..., flow.source] if flow.is_exit else rate

    def amount(self, flow, state, values):
        held = self.entry[..., flow.target] if flow.source is None else state[..., flow.source]
        return self._rate(flow, values) * held

    def change(self, state, flows, values):
        """What `flows` add to each row in a unit of time."""
        total = np.zeros(self.shape)
        for flow in flows:
            amount = self.amount(flow, state, values)
            for row, sign in _ends(flow):
                total[..., row] += sign * amount
        if len(self.age.parts) == 1:
            return total
        arrivals = (self.age.weights[:, None, None] * ~self.is_own * total).sum(1, keepdims=True)
        return total * self.is_own + self.entry * arrivals

    def residual(self, state, values=None):
        change = self.change(state, self.model.flows, values or self.variables(state))
        return self.transport @ state.ravel() + change.ravel()

    def incidence(self, state, population, values=None):
        """Its new infections by (phase, age, place), at the ages at which they are caught."""
        values = values or self.variables(state)
        flows = [flow for flow in self.model.infections if flow.target in population.rows]
        return sum((self.amount(flow, state, values) for flow in flows), np.zeros(self.shape[:3]))

    def jacobian(self, state, flows, *, transport=True, frozen=None):
        """Of `flows`, by complex steps. With `frozen` variables, the rates are held at those."""
        model, (phases, _, places, _), size = self.model, self.shape, self.index.size
        values = frozen or self.variables(state)
        sums = np.arange(len(model.sums) * phases * places).reshape(-1, phases, 1, places)
        sum_index = dict(zip(model.sums, sums, strict=True))
        local, scatter = [], []
        for flow in flows:
            if flow.source is not None:
                local += _moves(flow, self.index, self.index[..., flow.source], self._rate(flow, values))
            for name in () if frozen else sorted(flow.rate.names & model.state_names):
                slope = self.amount(flow, state, values | {name: values[name] + 1e-40j}).imag * 1e40
                if name in model.sums:
                    scatter += _moves(flow, self.index, sum_index[name], slope)
                    continue
                for row in model.groups[name]:
                    local += _moves(flow, self.index, self.index[..., row], slope)
        gather = [self._slopes_of_sum(name, state) for name in model.sums if not frozen]
        gather = sparse.vstack(gather, "csr") if gather else sparse.csr_array((sums.size, size))
        local, scatter = _matrix(local, size), _matrix(scatter, size, sums.size)
        if len(self.age.parts) > 1:
            own, arriving, entering = self._routes
            gather = sparse.vstack([gather, arriving @ local + (arriving @ scatter) @ gather], "csr")
            local, scatter = own @ local, sparse.hstack([own @ scatter, entering], "csr")
        cells = self.age.cells[np.unravel_index(self.index.ravel(), self.shape)[1]]
        return Jacobian(local + self.transport if transport else local, scatter, gather, cells)

    @cached_property
    def _routes(self):
        """The routing of `change`, as matrices."""
        size, totals = self.index.size, np.arange(self.index[:, 0].size).reshape(self.index[:, :1].shape)
        return (
            _matrix([(self.index, self.index, self.is_own)], size),
            _matrix([(totals, self.index, self.age.weights[:, None, None] * ~self.is_own)], totals.size, size),
            _matrix([(self.index, totals, self.entry)], size, totals.size),
        )


def _ends(flow):
    """Those who take an exit have left their source already, at the end of its axis."""
    ends = ((None if flow.is_exit else flow.source, -1.0), (flow.target, 1.0))
    return [(row, sign) for row, sign in ends if row is not None]


def _moves(flow, index, columns, values):
    """The entries (rows, columns, values) that take from a flow's source and give to its target."""
    return [(index[..., row], columns, sign * values) for row, sign in _ends(flow)]


def _matrix(entries, height, width=None):
    shape = (height, height if width is None else width)
    if not entries:
        return sparse.csr_array(shape)
    table = np.empty((3, len(entries), *np.broadcast(*entries[0]).shape))
    for i, entry in enumerate(entries):
        table[0, i], table[1, i], table[2, i] = entry
    rows, columns, values = table.reshape(3, -1)[:, table[2].ravel() != 0]
    return sparse.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
