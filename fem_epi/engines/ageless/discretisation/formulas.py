"""A system's reactions as formulas, their Jacobians, and their values on nodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import (
    OPERATIONS,
    Formula,
    Term,
    apply,
    call,
    evaluate,
    in_order,
    number,
    substitute,
    symbol,
    total,
)
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.translation import known_value
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.coupling.coupling import Coupling

if TYPE_CHECKING:
    from fem_epi.engines.program import Bound

# Inputs of our own. No species can have such a name.
TIME, NODE = ("time",), ("node",)
LEVEL, SLOPE, OPENING = ("level",), ("slope",), ("opening",)
# A linear operator on the nodes, and the formula that it acts on.
Nonlocal = tuple[Callable[[Array], Array], Formula]


class Reactions:
    """`change` and `incidence` have a formula for each species, in the `fields`: the species, then the nonlocal terms.

    A nonlocal term is a coupling of its entry in `integrands`. That is one species, unless the term is among those
    that are `formed` of the fields before them. `sources` has a species that each field comes from. The `hosts` are the
    species that are not `infected`.
    """

    def __init__(self, system: ReactionDiffusion) -> None:
        self.fields: list[Any] = [*system.species, *system.convolutions]
        self.species = list(range(len(system.species)))
        self.sources = [*self.species, *(source for source, _ in system.convolutions.values())]
        self.infected = [system.species.index(name) for name in system.infected]
        self.hosts = [k for k in self.species if k not in self.infected]
        (self.change, self.incidence), self._stages = system.formulas(), list(system.stages.values())
        self.infected_by_population = [[k for k in self.infected if k in rows] for rows in system.population_rows]
        self.integrands = {
            k: system.integrands.get(name, symbol(self.fields[self.sources[k]]))
            for k, name in enumerate(system.convolutions, len(self.species))
        }
        self.formed = [k for k in self.integrands if self.fields[k] in system.integrands]
        self._owners = self._owning_species()

    def _owning_species(self) -> dict[int, set[int]]:
        """The infected that a nonlocal term reads, if it vanishes without them, and else the hosts that it reads."""
        reads, owners = {self.fields[k]: {k} for k in self.species}, {}
        absent: dict[Formula, Term] = {symbol(self.fields[k]): 0.0 for k in self.infected}
        for k, integrand in self.integrands.items():
            reads[self.fields[k]] = set().union(*(reads[name] for name in integrand.symbols))
            if vanishes := substitute([integrand], absent)[0].value == 0:
                absent[symbol(self.fields[k])] = 0.0
            owners[k] = reads[self.fields[k]] & set(self.infected if vanishes else self.hosts)
        return owners

    def by_population(self, formulas: Sequence[Formula]) -> list[Formula]:
        """The sum over the infected of each."""
        return [total(formulas[k] for k in rows) for rows in self.infected_by_population]

    def fields_of(self, species: Sequence[int]) -> list[int]:
        """Those species, and then their nonlocal terms."""
        return [*species, *(k for k, owners in self._owners.items() if not owners.isdisjoint(species))]

    def integrands_of(self, species: Sequence[int]) -> dict[int, Formula]:
        """Of their nonlocal terms. Those of hosts alone are as they are without the disease."""
        own = {k: self.integrands[k] for k in self.fields_of(species)[len(species) :]}
        if set(species).isdisjoint(self.infected):
            return dict(zip(own, self.without_disease(list(own.values())), strict=True))
        return own

    def links(self, species: Sequence[int]) -> dict[tuple[int, int], Formula]:
        """The rows that the `formed` terms add to a Jacobian: the partial derivatives of their integrands."""
        return {
            (k, by): derivative(integrand, self.fields[by])
            for k, integrand in self.integrands_of(species).items()
            for by in self.fields_of(species)
            if k in self.formed and self.fields[by] in integrand.symbols
        }

    def invasion_links(self) -> dict[tuple[int, int], Formula]:
        """Those of the infected at the disease-free state."""
        links = self.links(self.infected)
        return dict(zip(links, self.without_disease(list(links.values())), strict=True))

    def well_mixed(self, formulas: Sequence[Formula]) -> list[Formula]:
        """With each of the `formed` terms as its integrand, so that every field is as its source is."""
        for k in reversed(self.formed):
            formulas = substitute(formulas, {symbol(self.fields[k]): self.integrands[k]})
        return list(formulas)

    def without_disease(self, formulas: Sequence[Formula]) -> list[Formula]:
        return substitute(formulas, {symbol(self.fields[k]): 0.0 for k in self.fields_of(self.infected)})

    def jacobian(self, formulas: Sequence[Formula], species: Sequence[int]) -> dict[tuple[int, int], Formula]:
        """The partial derivatives of those species' formulas, by species and field. Those plainly 0 are left out."""
        every = {(k, by): derivative(formulas[k], self.fields[by]) for k in species for by in self.fields_of(species)}
        return {place: slope for place, slope in every.items() if slope.value != 0}

    @cached_property
    def local_jacobians(self) -> list[dict[tuple[int, int], Formula]]:
        """Where all is well mixed: of all the reactions, and at the disease-free state of them and the incidence."""
        change, incidence = self.well_mixed(self.change), self.well_mixed(self.incidence)
        return [self.jacobian(change, self.species), self.invasion_jacobian(change), self.invasion_jacobian(incidence)]

    def invasion_jacobian(self, formulas: Sequence[Formula]) -> dict[tuple[int, int], Formula]:
        """The Jacobian of the infected at the disease-free state."""
        partials = self.jacobian(formulas, self.infected)
        return dict(zip(partials, self.without_disease(list(partials.values())), strict=True))

    def above(self, formulas: Sequence[Formula], extinction: float) -> list[Formula]:
        """Leaves out the infected compartments below `extinction`. Their nonlocal terms are then `(name, "above")`."""
        counted: dict[Formula, Term] = {}
        for k in self.fields_of(self.infected):
            name = self.fields[k]
            whole = total(map(symbol, next((each for each in self._stages if name in each), [name])))
            local = apply("where", apply("less", whole, extinction), 0.0, symbol(name))
            counted[symbol(name)] = local if k in self.species else symbol((name, "above"))
        return substitute(formulas, counted)


_translated: "WeakKeyDictionary[ReactionDiffusion, Reactions]" = WeakKeyDictionary()


def reactions_of(system: ReactionDiffusion) -> Reactions:
    """Translating takes longer than a small solve, so it is done once for each system."""
    if system not in _translated:
        _translated[system] = Reactions(system)
    return _translated[system]


def follows_time(formulas: Sequence[Formula]) -> bool:
    return any("t" in each.variables for each in formulas)


class OnNodes:
    """Formulas compiled for some nodes. Write the `fields` into the first `rows`, or pass them in a call.

    Parts that depend on time alone are inputs of the program, so that they are worked out for many times at once.
    Data that follow time and place are rows, which `refresh` fills anew for each piece of their time.
    Further fields are read in place from the `shared` rows. The values go to `out`, if it is given.
    """

    def __init__(
        self,
        formulas: Sequence[Term],
        fields: Sequence[Any],
        sites: Sites,
        shared: Mapping[Any, Array] | None = None,
        out: Array | None = None,
    ) -> None:
        # The theory of fronts reads this module, and mostly needs no compiler.
        from fem_epi.engines.program import Program

        formulas = [number(each) for each in formulas]
        parts = in_order(map(number, formulas), _is_of_time_alone)
        self._timed = [each for each in parts if _is_of_time_alone(each)]
        clocks = [TIME, *((*TIME, k) for k in range(len(self._timed)))]
        changes: dict[Formula, Term] = {each: symbol(name) for each, name in zip(self._timed, clocks[1:], strict=True)}
        moving = [each for each in parts if each.operation == "known" and {"t", "x"} <= each.variables]
        self._data, self._sites = [each for each in moving if each.detail.is_piecewise_linear], sites
        moving, self._piece = [each for each in moving if each not in self._data], (np.nan, np.nan)
        changes |= {each: call(_by_node(each, sites), symbol(TIME), symbol(NODE)) for each in moving}
        lines = [(part, k) for k in range(len(self._data)) for part in (LEVEL, SLOPE, OPENING)]
        for k, each in enumerate(self._data):
            level, slope, opening = (symbol(name) for name in lines[3 * k : 3 * k + 3])
            is_stepwise = all(datum.axis.is_stepwise for datum in each.detail.timed_data.values())
            changes[each] = level if is_stepwise else level + slope * (symbol(TIME) - opening)
        names = [*fields, *lines, *[NODE] * bool(moving)]
        self.program = Program(substitute(map(number, formulas), changes), [*clocks, *names])
        self.rows = np.zeros((len(names) + len(self.program.known), len(sites)))
        self.rows[len(fields) : len(names)] = np.arange(len(sites))
        self._lines = self.rows[len(fields) : len(fields) + len(lines)].reshape(-1, 3, len(sites))
        for row, each in zip(self.rows[len(names) :], self.program.known, strict=True):
            row[:] = known_value(each, sites)
        self._clocks, self._out = (
            np.zeros((len(clocks), 1)),
            np.empty((len(formulas), len(sites))) if out is None else out,
        )
        self._inputs: Mapping[Any, Array] = dict(
            zip([*clocks, *names, *self.program.known], [*self._clocks, *self.rows], strict=True)
        ) | dict(shared or {})

    @cached_property
    def bound(self) -> "Bound":
        from fem_epi.engines.program import Bound

        return Bound(self.program, self._inputs, list(self._out), self.rows.shape[1:])

    def for_compiled_loop(self) -> tuple[Array, ...]:
        """The routine's table and its one cell, the clocks that it reads, and where it writes."""
        return self.bound.table[None], np.zeros((1, 3), np.int64), self._clocks.ravel(), self._out.ravel()

    @property
    def reads_data(self) -> bool:
        return bool(self._data)

    def refresh(self, time: float) -> None:
        """Makes the rows of its data those of the piece that holds that time."""
        if not self._data or self._piece[0] < time < self._piece[1]:
            return
        ends = []
        for (level, slope, opening), each in zip(self._lines, self._data, strict=True):
            axes = [datum.axis for datum in each.detail.timed_data.values()]
            ends += [axis.piece_at(time) for axis in axes]
            low, high = ends[-1]
            is_line = not axes[-1].is_stepwise and np.isfinite(high - low)
            opening[:] = start = low if is_line else time
            level[:] = known_value(each, self._sites, t=start)
            slope[:] = 2 * (known_value(each, self._sites, t=(low + high) / 2) - level) / (high - low) if is_line else 0
        self._piece = max(low for low, _ in ends), min(high for _, high in ends)

    def clocks(self, times: Array) -> Array:
        """For each time, a row of the inputs that follow it."""
        table = np.empty((len(times), len(self._clocks)))
        table[:, 0] = times
        for column, each in zip(table.T[1:], self._timed, strict=True):
            column[:] = np.ravel(evaluate(each, lambda leaf: leaf.detail.unchecked(t=np.asarray(times)[None])))
        return table

    def __call__(self, fields: Array, clock: Array | float = 0.0) -> Array:
        """(formulas, nodes) at a time, or at a row of `clocks`. The next call overwrites it."""
        self.rows[: len(fields)] = fields
        self._clocks[:, 0] = self.clocks(np.array([clock]))[0] if self._timed and not np.ndim(clock) else clock
        self.refresh(float(self._clocks[0, 0]))
        self.bound()
        return self._out

    def mean(self, fields: Array, clocks: Array, weights: Array) -> Array:
        return sum(weight * self(fields, clock) for clock, weight in zip(clocks, weights, strict=True))  # type: ignore[return-value]


class NonlocalTerms:
    """Works out the `terms` in turn and in place, in the `rows` that follow those of the `fields`.

    The integrands of some terms may be `kept`, each in a row that the caller gives.
    """

    def __init__(
        self,
        terms: Mapping[Any, Nonlocal],
        fields: Sequence[Any],
        sites: Sites,
        rows: Array | None = None,
        kept: Mapping[Any, Array] | None = None,
    ) -> None:
        names, self._first = [*fields, *terms], len(fields)
        self._rows = np.zeros((len(names) * bool(terms), len(sites))) if rows is None else rows
        named = dict(zip(names, self._rows, strict=False))
        self._steps: list[tuple[Callable[[Array], Array], list[Array], list[Array | OnNodes]]] = []
        together = set[Any]()
        for name, (operator, integrand) in terms.items():
            # Terms in a row with one operator go through it together, unless one reads another.
            if not self._steps or operator is not self._steps[-1][0] or together & set(integrand.symbols):
                self._steps.append((operator, [], []))
                together.clear()
            _, targets, sources = self._steps[-1]
            is_row = integrand.operation == "symbol"
            out = kept[name][None] if kept and name in kept else None
            sources.append(named[integrand.detail] if is_row else OnNodes([integrand], (), sites, named, out))
            targets.append(named[name])
            together.add(name)

    def fill(self, times: Array | float, weights: Array | None = None) -> None:
        """With `weights`, each integrand is its mean over those times."""
        for operator, targets, sources in self._steps:
            integrands = [self._integrand(each, times, weights) for each in sources]
            if isinstance(operator, Coupling):
                operator.fill(targets, integrands)
            else:
                for target, integrand in zip(targets, integrands, strict=True):
                    target[:] = operator(integrand)

    def _integrand(self, source: Array | OnNodes, times: Array | float, weights: Array | None) -> Array:
        if not isinstance(source, OnNodes):
            return source
        if weights is None:
            return source(self._rows[:0], times)[0]
        return source.mean(self._rows[:0], source.clocks(np.asarray(times)), weights)[0]

    def added_to(self, fields: Array, times: Array | float = 0.0, weights: Array | None = None) -> Array:
        if not self._steps:
            return fields
        self._rows[: self._first] = fields
        self.fill(times, weights)
        return self._rows.copy()


def by_numpy(formulas: Sequence[Formula], fields: Sequence[Any], site: Sites | None) -> Callable[[Array, Any], Array]:
    """At one place, from (fields, columns) and one time or a time for each column. Nothing is compiled for it."""

    def is_fixed(each: Formula) -> bool:
        return not each.symbols and "t" not in each.variables

    parts = in_order(formulas, is_fixed)
    fixed = {
        each: np.ravel(evaluate(each, lambda leaf: leaf.detail.unchecked(site))) for each in parts if is_fixed(each)
    }
    symbols = list(map(symbol, fields))
    timed = {each: each.detail.bound(site) for each in parts if each.operation == "known" and each not in fixed}
    steps = [
        (each, each.detail or OPERATIONS[each.operation]) for each in parts if each.arguments and each not in fixed
    ]

    def values_of(state: Array, time: Any) -> Array:
        found = np.empty((len(formulas), state.shape[1]))
        with np.errstate(all="ignore"):
            values = fixed | dict(zip(symbols, state, strict=True))
            values |= {each: function({"t": time}) for each, function in timed.items()}
            for each, function in steps:
                values[each] = function(*map(values.__getitem__, each.arguments))
        for row, each in zip(found, formulas, strict=True):
            row[:] = values[each]
        return found

    return values_of


def _is_of_time_alone(formula: Formula) -> bool:
    return not formula.symbols and formula.variables == {"t"}


def _by_node(known: Formula, sites: Sites) -> Callable[[Array, Array], Array]:
    """A Python function of time and place, which the program asks for a block of nodes at a time."""
    latest: dict[float, Array] = {}

    def values(times: Array, nodes: Array) -> Array:
        time = float(times[0])
        if (found := latest.get(time)) is None:
            found = np.broadcast_to(known_value(known, sites, t=time), len(sites))
            latest.clear()
            latest[time] = found
        return found[nodes.astype(int)]

    return values
