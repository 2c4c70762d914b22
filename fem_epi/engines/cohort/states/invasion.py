"""The next-generation operator of hosts with age: the infected, linearised at the disease-free state."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, degree, number, substitute, symbol, total
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts, OnCells
from fem_epi.engines.cohort.discretisation.equations import DECAY_SQUARED, GROWTH, INFECTIVITY, WIDTH, Linearisation
from fem_epi.engines.cohort.discretisation.sums import GatheredBands
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.strains import strains_among
from fem_epi.engines.cohort.sweeps.passes import BlockPass, Order, Tapes, Values, sweep_of
from fem_epi.engines.program import Program
from fem_epi.fronts.carriage import Carriage
from fem_epi.fronts.dispersion import Dispersion, disperse, tail_growth
from fem_epi.models.compartments.system import Pulse
from fem_epi.operators.transport.transport import Transport
from fem_epi.solvers.krylov import Monitor, Preconditioner
from fem_epi.solvers.threshold.operators import GenerationMap, Mode
from fem_epi.solvers.threshold.slow_modes import SlowModes, sizes_by_phase, spreading_of

# The growth rate, times the longest life, whose effect on the radius gives the time between generations,
# and a factor at which no chain of infections within one age adds to that time.
SLIGHT_GROWTH, SLIGHT_FACTOR = 1e-3, 1e-9
# The movement of the infected is lumped from at most so many of their kinds of movement.
MOST_KINDS = 4
# Where the infected fade by more than this in a generation, the older cases weigh most. A generation is then far longer
# than the preconditioner takes it to be, and its corrections over the season would mislead.
QUICK_FADING = 0.3
DECAY = ("decay",)


class CohortInvasion(GenerationMap):
    """Changes in the totals of the sums cause infections, which change the totals in turn.

    In one well-mixed place they may lie in the tail `exp(−decay x)` of a front, in a habitat of that `dimension`.
    `once` may give the generation time that a nearby job found, in place of calling the function that finds it.
    """

    def __init__(
        self,
        disease_free: DiseaseFreeCohorts,
        dimension: int = 1,
        once: Callable[[Callable[[], float]], float] = lambda find: find(),
    ) -> None:
        community, model = disease_free.community, disease_free.community.model
        self.disease_free, self.community, self._decay = disease_free, community, 0.0
        self.linearisation = linear = Linearisation(model, model.infected)
        losses = dict.fromkeys(model.infected, symbol(GROWTH))
        self._moving = moving = {name: model.movements[name] for name in model.infected}
        self.is_carried = len(community.mass) > 1 and any(each.drifts for each in moving.values())
        has_tails = community.space is None and not any(each.depends_on("x") for each in moving.values())
        ends = {"t": model.period or 0.0, "a": community.longest_life}
        self.carriage = Carriage(list(moving.values()) * has_tails, dimension, None, **ends)
        for name in model.infected * has_tails:
            losses[name] = losses[name] - self._growth_in_a_tail(name)
        self._pass, self._values = (
            BlockPass(community, linear.equations(losses), linear.births, change),
            disease_free.values(),
        )
        self.totals, self._jacobians = self._pass.totals, disease_free.jacobians(linear)
        self._kernels = {name: model.integrals[name].kernel for name in linear.sums}
        self._time = cache(lambda: once(self._probed_time))
        self.strains, self.weights = strains_among(model, self.totals, linear), community.mass
        self.infects, self._powers = bool(self.totals.sums), self._counted_steps()
        # New infections within one age are part of the sweep.
        is_within = any(INFECTIVITY in each.symbols for each in linear.jacobian.values())
        self.is_proportional = not is_within and self._powers <= {max([1.0, *self._powers])}

    def _counted_steps(self) -> set[float]:
        """How many new infections lie on each path that a pass follows from the totals to the totals."""
        linear, model = self.linearisation, self.community.model
        links = [*linear.by_sum.items(), *linear.births_by_sum.items()]
        links += [((model.lumps[name].target or "", name), number(1)) for name in linear.lumps]
        pulses = [(each.target or "", each.source) for each in map(model.within_block, model.instants)]
        steps = {name: {0.0} for name in self.totals.sums}

        def reaching(name: str) -> set[float]:
            return {count for member in model.members(name) for count in steps.get(member, ())}

        for turn in self._pass.turns:
            steps |= {name: reaching(name) for name in turn.reads if name not in steps}
            steps |= {name: set() for name in turn.equations.names}
            for (to, name), slope in (each for each in links if each[0][0] in turn.equations.names):
                power = degree(slope, lambda each: each == INFECTIVITY)
                steps[to] |= {
                    count + each for count in steps[name] for each in ([0, 1] if math.isnan(power) else [power])
                }
            own = [each for each in pulses if set(each) <= set(turn.equations.names)]
            for to, source in [*turn.equations.gains, *own] * len(turn.equations.names):
                steps[to] |= steps[source]
        return {count for name in self.totals.sums for count in reaching(name)}

    def steepness(self, vector: Array, factor: float) -> float:
        return max([1.0, *self._powers])

    def contents(
        self, changes: Array, factor: float, discount: float = 0.0, tapes: Tapes | None = None
    ) -> dict[str, Array]:
        """Of the infected."""
        self._passed(changes, factor, [discount] * len(self._values), contents := dict[str, Array](), tapes)
        return contents

    def __call__(self, vector: Array, factor: float, discount: float = 0.0) -> tuple[Array, float]:
        return self._passed(vector, factor, [discount] * len(self._values)), 0.0

    def _passed(
        self,
        changes: Array,
        factor: float,
        discounts: Sequence[float],
        contents: dict[str, Array] | None = None,
        tapes: Tapes | None = None,
    ) -> Array:
        """Each block has its own discount."""

        def given(block: int) -> tuple[Values, Values]:
            numbers: dict[Any, Any] = {INFECTIVITY: np.asarray(factor, float), GROWTH: float(discounts[block])}
            numbers |= self._tail_numbers(self._decay)
            return self._values[block][0] | numbers, self._values[block][1] | numbers

        def finished(name: str, bands: GatheredBands) -> Array:
            with np.errstate(all="ignore"):
                return self.community.sum(name).change(self._jacobians[name], bands) * self._moment(name, self._decay)

        return self._pass(changes, given, finished, contents, tapes)[0]

    def start(self, given: Array | None) -> Array:
        return np.ones(self.totals.shape) if given is None else given

    @property
    def generation_time(self) -> float:
        return self._time()

    def _probed_time(self, block: int | None = None) -> float:
        """In all blocks, or in the one of that number."""
        even, life, blocks = self._in_tail(0.0), self.community.longest_life, range(len(self._values))
        assert even
        plain, slowed = (
            np.abs(even._passed(self.start(None), SLIGHT_FACTOR, [each * (block in (k, None)) for k in blocks])).sum()
            for each in (0.0, SLIGHT_GROWTH / life)
        )
        return life * max(math.log(plain / slowed), 1e-12) / SLIGHT_GROWTH if 0 < slowed < math.inf else life

    def units(self, vector: Array, is_adjoint: bool = False) -> Array:
        """Those in which diffusion is symmetric and all phases weigh alike.

        A sum over contacts, or one with `per`, is a share of the hosts, and not a density.
        """
        units = np.empty(self.totals.shape[1:])
        for name, each in self.totals.sums.items():
            power = 0.0 if each.declared.kernel else -0.5 if each.declared.power < 1 else 0.5
            units[self.totals.ranks[name]] = _relative(self.totals.density(name)) ** (-power if is_adjoint else power)
        return units / np.sqrt(self.weights) * sizes_by_phase(vector)

    def preconditioner(self, discount: float, is_adjoint: bool = False) -> Preconditioner | None:
        phases, _, nodes = self.totals.shape
        if phases == nodes == 1:
            return None
        # A discount shortens a generation about as it does one in two stages.
        if phases > 1 and -discount * self.generation_time > QUICK_FADING:
            return None
        time = self.generation_time / (1 + max(discount, 0.0) * self.generation_time / 2)
        spreading = self._spreading(time)
        steps = time / (self.community.dt or 1) * (phases > 1)
        return SlowModes(sparse.csr_array(spreading.T), -steps) if is_adjoint else SlowModes(spreading, steps)

    def _spreading(self, time: float) -> sparse.csr_array:
        """By the mean movement of the infected in that time, and by the jump of a kernel, taken as diffusion."""
        space, mass = self.community.space, self.weights
        if space is None:
            return sparse.csr_array((1, 1))
        variance = np.mean([each.variance(space.mesh.dimension) if each else 0.0 for each in self._kernels.values()])
        spreading = sum(
            spreading_of(generator, np.sqrt(_relative(cohorts.place.density) / mass), share * time)
            for cohorts, generator, share in self._movements
        )
        if variance:
            scale = sparse.diags_array(mass**-0.5)
            spreading = spreading + variance / 2 * scale @ space.stiffness() @ scale
        return spreading

    @cached_property
    def _movements(self) -> list[tuple[Cohorts, sparse.csr_array, float]]:
        """The mean generator of the infected in each block, and the share of a generation that is spent there."""
        turns = [each for each in self._pass.turns if each.equations.names[0] not in each.equations.tallies]
        times, found = [self._probed_time(each.number) if len(turns) > 1 else 1.0 for each in turns], []
        for turn, time in zip(turns, times, strict=True):
            movements, names = turn.cohorts.movement_kinds, turn.equations.names
            kinds = np.concatenate([movements.kinds[name] for name in names if name not in turn.equations.tallies])
            sample = np.sort(kinds)[((np.arange(MOST_KINDS) + 0.5) * len(kinds) / MOST_KINDS).astype(int)].tolist()
            transports = {kind: movements.transport(kind) for kind in set(sample)}
            mean = Transport.mean([transports[kind] for kind in sample])
            found.append((turn.cohorts, mean.generator(), time / sum(times)))
        return found

    def transposed(self) -> "TransposedInvasion | None":
        """A lump has no adjoint, so its model is differentiated by differences."""
        has_pulses = any(isinstance(each, Pulse) for each in self.community.model.tallies.values())
        return self._transposed if self.community.space and not has_pulses else None

    @cached_property
    def _transposed(self) -> "TransposedInvasion":
        return TransposedInvasion(self)

    def dispersion(self, mode: Mode, monitor: Monitor = None) -> Dispersion:
        """`mode` is that of the reproduction number."""
        growths = {name: self._growth_in_a_tail(name) for name in self._moving}

        def by_movement(decay: float) -> float:
            numbers: dict[Formula, Any] = {symbol(key): each for key, each in self._tail_numbers(decay).items()}
            found = zip(growths, substitute(growths.values(), numbers), strict=True)
            return max(self.community.of[name].means(each, When(0), [0]).mean() for name, each in found)

        growth = tail_growth(self._in_tail, mode, by_movement, monitor)
        moves = any(self._kernels.values()) or not all(each.is_still for each in self._moving.values())
        return disperse(growth, self.carriage.speed) if moves else Dispersion(growth, growth(0.0), None, None)

    def _growth_in_a_tail(self, name: str) -> Formula:
        """What movement adds to the growth of that compartment."""
        model, movement, downstream = self.community.model, self._moving[name], self.carriage.downstream
        growth = model.formula(model.diffusions[name]) * symbol(DECAY_SQUARED)
        if movement.drifts and downstream is not None:
            along = total(
                model.formula(part) * share for part, share in zip(movement.drift, downstream.tolist(), strict=True)
            )
            growth = growth + along * symbol(DECAY)
        return growth + model.formula(movement.jumps[0]) * symbol(("spread", name)) if movement.jumps else growth

    def _tail_numbers(self, decay: float) -> dict[Any, float]:
        spreads = {("spread", name): self.carriage.spread(each, decay) for name, each in self._moving.items()}
        return {DECAY: decay, DECAY_SQUARED: decay**2, **spreads}

    def _in_tail(self, decay: float) -> "CohortInvasion | None":
        tail = copy(self)
        tail._decay = float(decay)
        moments = [self._moment(name, decay) for name in self._kernels]
        moments += [self.carriage.spread(each, decay) for each in self._moving.values()]
        return None if max(moments, default=0) > 1e100 else tail

    def _moment(self, name: str, decay: float) -> float:
        kernel = self._kernels[name]
        return kernel.moment(abs(decay), self.carriage.dimension) if kernel and decay else 1.0


@dataclass(frozen=True)
class Adjoints:
    """Of the hosts in each cell and at birth, by compartment, and of the totals of each sum."""

    hosts: dict[str, Array]
    newborn: dict[str, Array]
    sums: dict[str, Array]


class AdjointGeneration(GenerationMap):
    """The transpose of a linearised pass, which takes the blocks in reverse. It acts on the adjoint of the totals."""

    def __init__(self, disease_free: DiseaseFreeCohorts, linear: Linearisation) -> None:
        self._community, self._values = disease_free.community, disease_free.values()
        equations = linear.equations(dict.fromkeys(linear.names, symbol(GROWTH)))
        self._order, self._jacobians = (
            Order(self._community, equations, linear.births, change),
            disease_free.jacobians(linear),
        )
        self.totals, self._turns = self._order.totals, []
        for turn in reversed(self._order.turns):
            by_cell, by_birth = (
                [_weighted(jacobian, name, turn.equations.names) for name in turn.reads]
                for jacobian in (linear.by_sum, linear.births_by_sum)
            )
            sweep = sweep_of(turn.cohorts, turn.equations.adjoint())
            self._turns.append(
                (turn, sweep, OnCells(turn.cohorts, [symbol(WIDTH) * each for each in by_cell]), Program(by_birth))
            )

    def __call__(
        self, vector: Array, factor: float, discount: float = 0.0, sources: Mapping[str, Array] | None = None
    ) -> tuple[Array, float]:
        return self.passed(vector, factor, discount, sources)[0], 0.0

    def passed(
        self,
        of_totals: Array,
        factor: float,
        discount: float = 0.0,
        sources: Mapping[str, Array] | None = None,
        tapes: Tapes | None = None,
    ) -> tuple[Array, Adjoints]:
        """The image and all the adjoints, given that of the totals and further `sources` on the cells."""
        found, read = Adjoints({}, {}, self.totals.unpacked(of_totals)), dict[str, Any]()
        numbers: Values = {INFECTIVITY: float(factor), GROWTH: float(discount)}
        for turn, sweep, by_cell, by_birth in self._turns:
            cohorts, (on_cells, at_birth) = turn.cohorts, self._values[turn.number]
            values: Values = {("adjoint_source", name): (sources or {}).get(name, 0.0) for name in sweep.names}
            for name in turn.makes:
                adjoint = found.sums.setdefault(name, read.get(name, 0.0))
                for member, part in cohorts.adjoint_of_contents(name, self._jacobians[name], adjoint).items():
                    values["adjoint_source", member] = values["adjoint_source", member] + part
            tape = None if tapes is None else tapes.setdefault(turn.number, [])
            found.hosts.update(sweep.run(on_cells | numbers | values, None, tape))
            found.newborn.update(zip(sweep.names, sweep.adjoint_at_birth, strict=True))
            if turn.reads:
                hosts, newborn = (
                    {("adjoint", name): each[name] for name in sweep.names} for each in (found.hosts, found.newborn)
                )
                parts = by_cell(on_cells | numbers | hosts), cohorts.at_birth(by_birth, at_birth | numbers | newborn)
                for name, *both in zip(turn.reads, *parts, strict=True):
                    read[name] = read.get(name, 0.0) + cohorts.sums[name].adjoint_of_totals(*both)
        return self.totals.packed(read), found


def _weighted(jacobian: Mapping[tuple[str, str], Formula], name: str, rows: Sequence[str]) -> Formula:
    return total(
        symbol(("adjoint", to)) * slope for (to, each), slope in jacobian.items() if each == name and to in rows
    )


class TransposedInvasion(AdjointGeneration):
    def __init__(self, invasion: CohortInvasion) -> None:
        super().__init__(invasion.disease_free, invasion.linearisation)
        self._invasion, self.is_carried = invasion, invasion.is_carried

    def start(self, given: Array | None) -> Array:
        """From the right eigenvector. Where movement is symmetric, the two are alike in space."""
        start = self._invasion.start(given)
        return start / self._invasion.units(start) * self.units(np.ones(start.shape))

    def units(self, vector: Array) -> Array:
        return self._invasion.units(vector, is_adjoint=True)

    def preconditioner(self, discount: float) -> Preconditioner | None:
        return self._invasion.preconditioner(discount, is_adjoint=True)


def change(name: str) -> tuple[str, str]:
    """The symbol for the change in that sum."""
    return "change", name


def _relative(density: Array) -> Array:
    return np.where(density > 0, density / density.max(), 1.0)
