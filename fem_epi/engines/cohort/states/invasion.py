"""The next-generation operator of hosts with age: the infected, linearised at the disease-free state."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, symbol, total
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.equations import DECAY_SQUARED, GROWTH, INFECTIVITY, WIDTH, Linearisation
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.strains import strains_among
from fem_epi.engines.cohort.sweeps.coupled_sweep import sweep_of
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.cohort.sweeps.generation import SumTotals
from fem_epi.engines.program import Bound, Program
from fem_epi.fronts.dispersion import Dispersion, disperse, tail_growth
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
        cohorts, model = disease_free.cohorts, disease_free.cohorts.model
        self.disease_free, self.cohorts, self._dimension, self._decay = disease_free, cohorts, dimension, 0.0
        self.linearisation = linear = Linearisation(model, model.infected)
        losses = dict.fromkeys(model.infected, symbol(GROWTH))
        for name in model.infected if cohorts.place.space is None else ():
            if not model.diffusions[name].depends_on("x"):
                losses[name] = losses[name] - model.formula(model.diffusions[name]) * symbol(DECAY_SQUARED)
        self._sweep, self._births = sweep_of(cohorts, linear.equations(losses)), Program(list(linear.births.values()))
        self.totals, (self._on_cells, self._at_birth) = SumTotals(cohorts, linear.sums), disease_free.values()
        self.jacobians = {
            name: each.jacobian(disease_free.contents, model.infected) for name, each in self.totals.sums.items()
        }
        self._time = cache(lambda: once(self._probed_time))
        self.strains, self.weights = strains_among(self.totals, linear), cohorts.place.mass
        self.infects = bool(linear.sums)
        # New infections within one age are part of the sweep.
        self.is_proportional = not any(INFECTIVITY in each.symbols for each in linear.jacobian.values())

    def contents(
        self, changes: Array, factor: float, discount: float = 0.0, tape: list[Entry] | None = None
    ) -> dict[str, Array]:
        """Of the infected."""
        return self._sweep.run(*self._given(changes, factor, discount), tape)

    def _given(self, changes: Array, factor: float, discount: float) -> tuple[dict[Any, Any], Array]:
        """A sweep's values and its newborn."""
        numbers: dict[Any, Any] = {INFECTIVITY: float(factor), GROWTH: float(discount), DECAY_SQUARED: self._decay**2}
        newborn = self.cohorts.at_birth(
            self._births, self._at_birth | numbers | as_changes(self.totals.at_birth(changes))
        )
        return self._on_cells | numbers | as_changes(self.totals.scattered(changes)), newborn

    def __call__(self, vector: Array, factor: float, discount: float = 0.0) -> tuple[Array, float]:
        read = self._sweep.for_sums(list(self.totals.sums), *self._given(vector, factor, discount))
        with np.errstate(all="ignore"):
            parts = {
                name: each.change(self.jacobians[name], read[name]) * self._moment(name, self._decay)
                for name, each in self.totals.sums.items()
            }
        return self.totals.packed(parts), 0.0

    def start(self, given: Array | None) -> Array:
        return np.ones(self.totals.shape) if given is None else given

    @property
    def generation_time(self) -> float:
        return self._time()

    def _probed_time(self) -> float:
        even, life = self._in_tail(0.0), float(self.cohorts.grid.edges[-1])
        assert even
        plain, slowed = (
            np.abs(even(self.start(None), SLIGHT_FACTOR, each)[0]).sum() for each in (0.0, SLIGHT_GROWTH / life)
        )
        return life * max(math.log(plain / slowed), 1e-12) / SLIGHT_GROWTH if 0 < slowed < math.inf else life

    def units(self, vector: Array, is_adjoint: bool = False) -> Array:
        """Those in which diffusion is symmetric and all phases weigh alike.

        A sum over contacts is a share of the hosts, and not a density.
        """
        place, units = self.cohorts.place, np.empty(self.totals.shape[1:])
        for name, each in self.totals.sums.items():
            power = 0.0 if each.declared.kernel else -0.5 if each.declared.by_contact else 0.5
            units[self.totals.ranks[name]] = self._density ** (-power if is_adjoint else power)
        return units / np.sqrt(place.mass) * sizes_by_phase(vector)

    @cached_property
    def _density(self) -> Array:
        density = self.cohorts.place.density
        return np.where(density > 0, density / density.max(), 1.0)

    def preconditioner(self, discount: float, is_adjoint: bool = False) -> Preconditioner | None:
        phases, _, nodes = self.totals.shape
        if phases == nodes == 1:
            return None
        # A discount shortens a generation about as it does one in two stages.
        if phases > 1 and -discount * self.generation_time > QUICK_FADING:
            return None
        time = self.generation_time / (1 + max(discount, 0.0) * self.generation_time / 2)
        spreading = self._spreading(time)
        steps = time / (self.cohorts.grid.dt or 1) * (phases > 1)
        return SlowModes(sparse.csr_array(spreading.T), -steps) if is_adjoint else SlowModes(spreading, steps)

    def _spreading(self, time: float) -> sparse.csr_array:
        """By the mean movement of the infected in that time, and by the jump of a kernel, taken as diffusion."""
        place = self.cohorts.place
        if place.space is None:
            return sparse.csr_array((1, 1))
        kernels = [each.declared.kernel for each in self.totals.sums.values()]
        variance = np.mean([each.variance(place.space.mesh.dimension) if each else 0.0 for each in kernels])
        spreading = spreading_of(self._generator, np.sqrt(self._density / place.mass), time)
        if variance:
            scale = sparse.diags_array(place.mass**-0.5)
            spreading = spreading + variance / 2 * scale @ place.space.stiffness() @ scale
        return spreading

    @cached_property
    def _generator(self) -> sparse.csr_array:
        movements = self.cohorts.movement_kinds
        kinds = np.concatenate([movements.kinds[name] for name in self.linearisation.names])
        sample = np.sort(kinds)[((np.arange(MOST_KINDS) + 0.5) * len(kinds) / MOST_KINDS).astype(int)].tolist()
        transports = {kind: movements.transport(kind) for kind in set(sample)}
        return Transport.mean([transports[kind] for kind in sample]).generator()

    def transposed(self) -> "TransposedInvasion | None":
        return self._transposed if self.cohorts.place.space else None

    @cached_property
    def _transposed(self) -> "TransposedInvasion":
        return TransposedInvasion(self)

    def dispersion(self, mode: Mode, monitor: Monitor = None) -> Dispersion:
        """`mode` is that of the reproduction number."""
        model = self.cohorts.model
        ks = [self.cohorts.means(model.formula(model.diffusions[name]), When(0), [0]).mean() for name in model.infected]
        growth = tail_growth(self._in_tail, mode, max(ks), monitor)
        moves = any(ks) or any(each.declared.kernel for each in self.totals.sums.values())
        return disperse(growth) if moves else Dispersion(growth, growth(0.0), None, None)

    def _in_tail(self, decay: float) -> "CohortInvasion | None":
        tail = copy(self)
        tail._decay = float(decay)
        return None if any(self._moment(name, decay) > 1e100 for name in self.totals.sums) else tail

    def _moment(self, name: str, decay: float) -> float:
        kernel = self.totals.sums[name].declared.kernel
        return kernel.moment(decay, self._dimension) if kernel and decay else 1.0


class AdjointGeneration(GenerationMap):
    """The transpose of a linearised generation map. It acts on the adjoint of the sums' totals."""

    def __init__(self, disease_free: DiseaseFreeCohorts, linear: Linearisation) -> None:
        self._cohorts, self.names = disease_free.cohorts, linear.names
        self.sweep, self.totals = (
            sweep_of(self._cohorts, linear.equations(dict.fromkeys(self.names, symbol(GROWTH))).adjoint()),
            SumTotals(self._cohorts, linear.sums),
        )
        self._on_cells, self._at_birth = disease_free.values()
        self._jacobians = {
            name: each.jacobian(disease_free.contents, self.names) for name, each in self.totals.sums.items()
        }

        def weighted(jacobian: Mapping[tuple[str, str], Formula], name: str) -> Formula:
            return total(symbol(("adjoint", to)) * slope for (to, each), slope in jacobian.items() if each == name)

        self._by_cell = Program([symbol(WIDTH) * weighted(linear.by_sum, name) for name in linear.sums])
        self._by_birth = Program([weighted(linear.births_by_sum, name) for name in linear.sums])
        self._out, self._inputs = (
            np.empty((len(linear.sums), *self._cohorts.shape)),
            self._cohorts.inputs(self._by_cell),
        )

    def contents(
        self,
        of_totals: Array,
        factor: float,
        discount: float = 0.0,
        sources: Mapping[str, Array] | None = None,
        tape: list[Entry] | None = None,
    ) -> dict[str, Array]:
        """The adjoint of the hosts, given that of the totals and further `sources` on the cells."""
        values: dict[Any, Any] = {("adjoint_source", name): (sources or {}).get(name, 0.0) for name in self.names}
        values |= {INFECTIVITY: float(factor), GROWTH: float(discount)}
        for name, each in self.totals.sums.items():
            parts = each.adjoint_of_contents(
                self._jacobians[name], of_totals[:, self.totals.ranks[name]], self._cohorts.place.mass
            )
            for member, part in parts.items():
                values["adjoint_source", member] = values["adjoint_source", member] + part
        return self.sweep.run(self._on_cells | values, None, tape)

    def __call__(
        self, vector: Array, factor: float, discount: float = 0.0, sources: Mapping[str, Array] | None = None
    ) -> tuple[Array, float]:
        hosts = {("adjoint", name): each for name, each in self.contents(vector, factor, discount, sources).items()}
        newborn = {("adjoint", name): each for name, each in zip(self.names, self.sweep.adjoint_at_birth, strict=True)}
        numbers: dict[Any, Any] = {INFECTIVITY: float(factor)}
        Bound(self._by_cell, self._inputs | self._on_cells | numbers | hosts, list(self._out))()
        by_birth, sums = self._cohorts.at_birth(self._by_birth, self._at_birth | numbers | newborn), self.totals.sums
        return self.totals.packed(
            {name: sums[name].adjoint_of_totals(self._out[k], by_birth[k]) for k, name in enumerate(sums)}
        ), 0.0


class TransposedInvasion(AdjointGeneration):
    def __init__(self, invasion: CohortInvasion) -> None:
        super().__init__(invasion.disease_free, invasion.linearisation)
        self._invasion = invasion

    def start(self, given: Array | None) -> Array:
        """From the right eigenvector. Where movement is symmetric, the two are alike in space."""
        start = self._invasion.start(given)
        return start / self._invasion.units(start) * self.units(np.ones(start.shape))

    def units(self, vector: Array) -> Array:
        return self._invasion.units(vector, is_adjoint=True)

    def preconditioner(self, discount: float) -> Preconditioner | None:
        return self._invasion.preconditioner(discount, is_adjoint=True)


def as_changes(sums: dict[str, Array]) -> dict[Any, Any]:
    return {("change", name): each for name, each in sums.items()}
