"""The linearisation at the disease-free state under steady rates: the reproduction number and the growth rate."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.formula import Formula
from fem_epi.engines.ageless.discretisation.formulas import OnNodes
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian, sizes_of
from fem_epi.engines.ageless.discretisation.schedule import Calendar, samples_of
from fem_epi.engines.ageless.discretisation.subsystem import Partials, local_matrices, pulse_jacobian
from fem_epi.engines.ageless.states.disease_free import DiseaseFree
from fem_epi.solvers.krylov import LinearMap, Root
from fem_epi.solvers.shift_invert import Monitor, least_root

# The infected last for good if they stay longer than this, in units of their fastest rate.
FOR_GOOD = 1e11
# Every start has this much of the even state, so that it misses no patch.
EVEN_SHARE = 1e-3


class SteadyInvasion:
    """Modes are (infected species, nodes). Over a `calendar` the Jacobian is a mean, whose modes serve as starts."""

    def __init__(self, disease_free: DiseaseFree, calendar: Calendar | None, pace: float) -> None:
        self.piece, self.species, self.pace = disease_free.piece, disease_free.piece.reactions.infected, pace
        reactions = self.piece.reactions
        self.formulas = [reactions.invasion_jacobian(part) for part in (reactions.change, reactions.incidence)]
        self.free, self._disease_free, self._calendar = self.piece.free[self.species], disease_free, calendar

    @cached_property
    def even(self) -> Array:
        """A uniform start for the eigensolver."""
        return self.free * self.piece.density * self._units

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
        mean, loss, free = np.zeros((len(places), len(piece.nodes))), 0.0, piece.free[[k for k, _ in places]]
        phases = (times / (self._calendar.end if self._calendar else 1) * len(disease_free.middles)).astype(int)
        for clock, weight, phase in zip(partials.clocks(times), weights, phases, strict=True) if places else ():
            values = np.where(free, partials(disease_free.middles[phase], clock), 0.0)
            mean += weight * values
            loss = max(loss, float(np.abs(values[own]).max(initial=0)))
        for (k, field), values in zip(places, mean, strict=True):
            if not np.isfinite(values).all():
                raise InputError(
                    f"has no finite slope with respect to {piece.reactions.fields[field]} at 0, so there is no "
                    "threshold; it must vanish without infection, and grow at most in proportion to it",
                    piece.system.parts["reactions"][k].key,
                )
        count = len(self.formulas[0])
        whole, new = dict(zip(places[:count], mean, strict=False)), dict(zip(places[count:], mean[count:], strict=True))
        return combined(whole, pulse_jacobian(piece, self.species, self._calendar), 1.0), new, loss

    @property
    def fastest_loss(self) -> float:
        return self._samples[2]

    @property
    def infects(self) -> bool:
        return any(slope.any() for slope in self._samples[1].values())

    def jacobian(self, trial_r0: float, adjoint: bool = False) -> Jacobian:
        """With the new infections divided by `trial_r0`."""
        whole, new, _ = self._samples
        return Jacobian(self.piece, self.species, combined(whole, new, 1 / trial_r0 - 1), adjoint=adjoint)

    def gains(self, adjoint: bool = False) -> Jacobian:
        return Jacobian(self.piece, self.species, self._samples[1], moving=False, adjoint=adjoint)

    def reproduction_number(
        self, start: Array | None, tolerance: float, monitor: Monitor = None, adjoint: bool = False
    ) -> Root:
        """The spectral radius of the next-generation operator."""
        if not self.infects:
            return Root(0.0, self.even, True, 0)
        found = self._root(
            lambda share: (self.jacobian(1 / share if share else math.inf, adjoint), 0.0),
            self.gains(adjoint),
            start,
            0.0,
            lambda share: tolerance * share,
            monitor,
        )
        return Root(1 / found.value if found.value else math.inf, found.vector, found.converged, found.passes)

    def growth(self, start: Array | None, tolerance: float, monitor: Monitor = None) -> Root:
        jacobian = self.jacobian(1.0)
        # No mode outgrows the Jacobian's greatest entries, taken together. A kernel between densities may, by a little.
        above = float(np.linalg.eigvals(self.local.max(axis=0)).real.max())
        for margin in self.pace * 0.01 * 10.0 ** np.arange(8):
            shift = -above - margin
            found = self._root(
                lambda decay: (jacobian, -decay),
                lambda values: values,
                start,
                shift,
                lambda decay: tolerance * max(abs(decay), 1e-2 * self.pace),
                monitor,
            )
            if found.value != shift:
                break
        return Root(-found.value, found.vector, found.converged and found.value != shift, found.passes)

    def norm(self, mode: Array) -> Array:
        """The units in which movement is symmetric, and the species weigh alike."""
        root = np.sqrt(np.where(self.piece.weights > 0, self.piece.weights, 1.0))
        return sizes_of(mode * root) / root

    def start(self, given: Array | None) -> Array:
        if given is None or not given.any():
            return self.even
        return np.abs(given) * self.free + EVEN_SHARE * sizes_of(given) * self.even / sizes_of(self.even)

    def _root(
        self,
        operator: Callable[[float], tuple[Jacobian, float]],
        gain: LinearMap,
        given: Array | None,
        shift: float,
        tolerance: Callable[[float], float],
        monitor: Monitor,
    ) -> Root:
        """`operator` gives the J and the s of `s − J` at a shift."""

        def inverse(at: float) -> LinearMap | None:
            jacobian, diagonal = operator(at)
            try:
                solve = jacobian.inverse(diagonal, self._units)
                stay = solve(self.even)[self.free] / self.even[self.free]
            except ArithmeticError:
                return None
            return solve if 0 < stay.min() < FOR_GOOD / self.pace else None

        first, start = inverse(shift), self.start(given)
        if first is None:
            return Root(shift, start, True, 0)
        start = first(gain(start))
        if not start.any():
            return Root(math.inf, self.even, True, 0)
        norm = self.norm(start)

        def balanced(at: float) -> LinearMap | None:
            solve = first if at == shift else inverse(at)
            return solve and (lambda values: solve(values) / norm)

        found = least_root(
            balanced,
            lambda z: gain(z * norm),
            start / norm,
            shift,
            tolerance,
            monitor and (lambda passes, residual, z: monitor(passes, residual, (z * norm).real)),
        )
        return Root(found.value, found.vector * norm, found.converged, found.passes)


def combined(first: dict, second: dict, weight: float | Formula) -> dict:  # type: ignore[type-arg]
    """`first + weight × second`, for the entries of Jacobians or their formulas."""
    return first | {place: first.get(place, 0.0) + weight * each for place, each in second.items()}
