"""The infected of a system without age, linearised at the disease-free state: under steady rates, and over a period."""

from collections.abc import Callable
from copy import copy
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import matrix_balance

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.formula import Formula, symbol
from fem_epi.engines.ageless.discretisation.formulas import OnNodes
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian
from fem_epi.engines.ageless.discretisation.schedule import Timetable, samples_of
from fem_epi.engines.ageless.discretisation.subsystem import Partials, local_matrices, pulse_jacobian
from fem_epi.engines.ageless.states.cycle import PeriodSteps
from fem_epi.engines.ageless.states.disease_free import DiseaseFree
from fem_epi.engines.ageless.thresholds.linear_period import FACTOR, LinearPeriod
from fem_epi.operators.transport.transport import Transport
from fem_epi.solvers.krylov import LinearMap, Preconditioner
from fem_epi.solvers.states.problem import sizes_of
from fem_epi.solvers.threshold.operators import Pencil, PeriodOperator
from fem_epi.solvers.threshold.slow_modes import SlowModes, spreading_of

# The infected last for good if they stay longer than this, in units of their fastest rate.
FOR_GOOD = 1e11
# Every start has this much of the even state, so that it misses no patch.
EVEN_SHARE, FAINTEST = 1e-3, 1e-250
# A domain is wide if its slowest uneven mode may fall by less than exp(−this) in a period.
WIDE = 1.5


class SteadyInvasion(Pencil):
    """Modes are (infected species, nodes). Over a `calendar` the Jacobian is a mean, whose modes serve as starts."""

    def __init__(self, disease_free: DiseaseFree, calendar: Timetable | None, pace: float) -> None:
        self.piece, self.species, self.pace = disease_free.piece, disease_free.piece.reactions.infected, pace
        reactions = self.piece.reactions
        self.formulas = [reactions.invasion_jacobian(part) for part in (reactions.change, reactions.incidence)]
        self.formulas[0] |= reactions.invasion_links()
        self.free, self._disease_free, self._calendar = self.piece.free[self.species], disease_free, calendar
        self.weights, self._is_transposed = self.piece.weights, False
        self.is_carried = any(self.piece.system.movements[k].drifts for k in self.species)

    @cached_property
    def even(self) -> Array:
        """A uniform start for the eigensolver."""
        return self.free * self.piece.densities[self.species] * self._units

    @cached_property
    def local(self) -> Array:
        """(nodes, species, species): the Jacobian where all is well mixed."""
        return local_matrices(self._samples[0], self.species, self.piece.reactions.sources)

    @cached_property
    def _units(self) -> Array:
        """A column of sizes at which the species feed each other alike: agents may be counted in billions."""
        sizes = matrix_balance(np.abs(self.local).max(axis=0), permute=False, separate=True)[1][0]
        return sizes[:, None] / sizes.max()

    @cached_property
    def _samples(self) -> tuple[Partials, Partials, float]:
        """The mean Jacobians of the reactions and of the incidence, and the fastest loss at any time."""
        piece, disease_free = self.piece, self._disease_free
        times, weights = samples_of(self._calendar)
        names = [piece.reactions.fields[k] for k in disease_free.host_fields]
        partials = OnNodes([each for part in self.formulas for each in part.values()], names, piece.sites)
        places = [place for part in self.formulas for place in part]
        own = [row for row, (k, field) in enumerate(places) if k == field]
        mean, loss = np.zeros((len(places), len(piece.nodes))), 0.0
        free = [piece.free[k] if k in self.species else piece.density > 0 for k, _ in places]
        phases = (times / (self._calendar.end if self._calendar else 1) * len(disease_free.middles)).astype(int)
        for clock, weight, phase in zip(partials.clocks(times), weights, phases, strict=True) if places else ():
            values = np.where(free, partials(disease_free.middles[phase], clock), 0.0)
            mean += weight * values
            loss = max(loss, float(np.abs(values[own]).max(initial=0)))
        count = len(self.formulas[0])
        whole, new = dict(zip(places[:count], mean, strict=False)), dict(zip(places[count:], mean[count:], strict=True))
        return combined(whole, pulse_jacobian(piece, self.species, self._calendar), 1.0), new, loss

    def require_slopes(self) -> None:
        piece = self.piece
        for (k, field), values in (*self._samples[0].items(), *self._samples[1].items()):
            if not np.isfinite(values).all():
                name = piece.system.compartment_of(piece.reactions.fields[field])
                raise InputError(
                    f"has no finite slope with respect to {name} at 0, so there is no "
                    "threshold; it must vanish without infection, and grow at most in proportion to it",
                    piece.system.key_of(piece.reactions.sources[k]),
                )

    @property
    def fastest_loss(self) -> float:
        return self._samples[2]

    @property
    def infects(self) -> bool:  # type: ignore[override]
        return any(slope.any() for slope in self._samples[1].values())

    @property
    def ceiling(self) -> float:
        """That of the Jacobian's greatest entries, taken together. A kernel between densities may pass it a little."""
        return float(np.linalg.eigvals(self.local.max(axis=0)).real.max())

    def new_infections(self, vector: Array) -> Array:
        return self._gains(self._is_transposed)(vector)

    @cached_property
    def _gains(self) -> Callable[[bool], Jacobian]:
        whole, new, _ = self._samples
        partials = new | {at: slope for at, slope in whole.items() if at[0] not in self.species}
        return cache(lambda adjoint: Jacobian(self.piece, self.species, partials, moving=False, adjoint=adjoint))

    def inverse(self, factor: float, discount: float) -> LinearMap | None:
        try:
            solve = self._jacobian(factor).inverse(discount, self._units)
            stay = solve(self.even)[self.free] / self.even[self.free]
        except ArithmeticError:
            return None
        return solve if 0 < stay.min() < FOR_GOOD / self.pace else None

    def fades(self, factor: float, discount: float) -> bool:
        by_pivots = self._jacobian(factor).is_below(discount)
        return super().fades(factor, discount) if by_pivots is None else by_pivots

    def _jacobian(self, factor: float) -> Jacobian:
        whole, new, _ = self._samples
        return Jacobian(self.piece, self.species, combined(whole, new, factor - 1), adjoint=self._is_transposed)

    def transposed(self) -> "SteadyInvasion":
        other = copy(self)
        other._is_transposed = not self._is_transposed
        return other

    def units(self, vector: Array) -> Array:
        """Those in which diffusion is symmetric, and the species weigh alike."""
        root = np.sqrt(np.where(self.weights > 0, self.weights, 1.0))
        return sizes_of(vector * root) / root

    def start(self, given: Array | None) -> Array:
        if given is None or not given.any():
            return self.even
        return np.abs(given) * self.free + EVEN_SHARE * sizes_of(given) * self.even / sizes_of(self.even)


class SeasonalInvasion(PeriodOperator):
    """Its modes are at phase 0."""

    mean: SteadyInvasion

    def __init__(
        self, mean: SteadyInvasion, disease_free: DiseaseFree, seasons: PeriodSteps, is_transposed: bool = False
    ) -> None:
        self.mean, self._disease_free, self._seasons, self._is_transposed = mean, disease_free, seasons, is_transposed
        self.pace, self.duration = max(mean.fastest_loss, mean.pace), seasons.period
        self.infects, self.weights, self.is_carried = mean.infects, mean.weights, mean.is_carried

    @cached_property
    def period(self) -> LinearPeriod:
        mean, disease_free = self.mean, self._disease_free
        whole, new = mean.formulas
        # The new infections are taken out before they are put back, so that a small factor costs them no digits.
        partials = combined(combined(whole, new, -1.0), new, symbol(FACTOR))
        given = [mean.piece.reactions.fields[k] for k in disease_free.host_fields], disease_free.middles
        return LinearPeriod(mean.piece, mean.species, partials, self._seasons, self.pace, given, self._is_transposed)

    def __call__(self, vector: Array, factor: float, discount: float = 0.0) -> tuple[Array, float]:
        image, log = self.period(vector, factor)
        return image, log - discount * self.duration

    def start(self, given: Array | None) -> Array:
        """Under a drift each node is judged against its own start, so the faintest tail is not missed."""
        if self.is_carried and given is not None and given.any():
            return np.abs(given) * self.mean.free + FAINTEST * np.abs(given).max() * self.mean.even
        return self.mean.start(given)

    def units(self, vector: Array) -> Array:
        return self.mean.units(vector)

    def preconditioner(self, discount: float) -> Preconditioner | None:
        return None if self._spreading is None else SlowModes(self._spreading)

    @cached_property
    def _spreading(self) -> sparse.csr_array | None:
        """Of the mean movement of the infected over a period, if the domain is wide."""
        piece = self.mean.piece
        first = piece.transports[self.mean.species[0]]
        if any(not np.array_equal(piece.transports[k].density, first.density) for k in self.mean.species):
            return None
        transport = Transport.mean([piece.transports[k] for k in self.mean.species])
        fluxes, hosts, points = transport.fluxes, piece.mass * transport.density, piece.sites.points
        if not hosts.any():
            return None
        points = points - hosts @ points / hosts.sum()
        # The Rayleigh quotient of a coordinate bounds the slowest rate of spreading.
        spans = np.diff(points[fluxes.edges], axis=1)[:, 0]
        slowest = ratio((fluxes.forward + fluxes.backward) / 2 @ spans**2, hosts @ points**2)
        if slowest[np.ptp(points, axis=0) > 0].min(initial=np.inf) * self.duration >= WIDE:
            return None
        generator = (piece.adjoint_of(transport) if self._is_transposed else transport).generator()
        return spreading_of(generator, self.units(self.mean.even)[0], self.duration)

    def steepness(self, vector: Array, factor: float) -> float:
        """The new infections for each of the infected, over a period."""
        weighted = vector / self.units(vector) ** 2
        return factor * self.duration * np.vdot(weighted, self.mean.new_infections(vector)) / np.vdot(weighted, vector)

    def transposed(self) -> "SeasonalInvasion":
        return self._transposed

    @cached_property
    def _transposed(self) -> "SeasonalInvasion":
        return SeasonalInvasion(self.mean, self._disease_free, self._seasons, not self._is_transposed)


def combined(first: dict, second: dict, weight: float | Formula) -> dict:  # type: ignore[type-arg]
    """`first + weight × second`, for the entries of Jacobians or their formulas."""
    return first | {place: first.get(place, 0.0) + weight * each for place, each in second.items()}
