"""The steady states of a subsystem as a problem, with its invariants and its disturbances."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.ageless.discretisation.exchange import Exchange
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian
from fem_epi.engines.ageless.discretisation.subsystem import Partials, Subsystem, local_matrices
from fem_epi.engines.ageless.discretisation.totals import Projection
from fem_epi.operators.transport.transport import Transport
from fem_epi.solvers.krylov import LinearMap
from fem_epi.solvers.states.problem import StateProblem, sizes_of
from fem_epi.solvers.states.pseudo_transient import RESTORING, RateProblem, Tangent
from fem_epi.solvers.states.stability import Disturbances, SteadyDisturbances

# In units of the fastest rate, a conserved sum is made to spread at least this fast.
EXCHANGE = 1e-4
# In the same units: an exchange of conserved sums that is lost in the round-off of a whole eigenproblem, and a growth
# that cannot be told from 0.
UNSEEN, NEUTRAL = 1e-7, 1e-9
SAMPLED_NODES = 200
# An oscillation on the mesh is taken to keep at least this share of the least damping that it has at any one place.
DAMPING = 0.25
# The units of a disturbance may fall by exp(−this) across the mesh.
STEEPEST = 300.0


class SpeciesProblem(StateProblem):
    """The unknowns are the subsystem's own rows. `reference` gives the other species and the conserved totals."""

    # The map over a period, if it follows time.
    period_map: Any = None
    _unseen: float
    _neutral: float

    def __init__(self, system: Subsystem, reference: Array) -> None:
        self.system, self.reference, self.pace, self.free = system, reference, system.pace, system.free
        self.infected = np.isin(system.species, system.piece.reactions.infected)

    def whole(self, state: Array) -> Array:
        """With all species."""
        return self.system.with_values(self.reference, state)

    def checkpoint(self, state: Array) -> dict[str, Array]:
        return {"state": self.whole(state)}

    def floors(self, state: Array) -> Array:
        return self.system.floors(state)

    def flaw(self, state: Array) -> str | None:
        name = self.system.negative_species(self.whole(state))
        return name and (
            f"the reaction of {name} is negative where {name} is 0, so it cannot be kept non-negative; "
            f"make each loss vanish with {name}"
        )

    def sinks(self, state: Array, sources: Array | None = None) -> list[int]:
        species = self.system.species
        fed = {species[row] for row in np.flatnonzero(self.infected if sources is None else sources)}
        return [species.index(k) for k in self.system.sinks(self.whole(state), fed)]

    def drained(self, state: Array, sources: Array, share: float) -> Array:
        """Several sinks are filled as the outbreak fills them at first, and each place loses the same share."""
        system, sinks = self.system, self.sinks(state, sources)
        rates = local_matrices(system.rates(self.whole(state))[1], system.species, system.piece.reactions.sources)
        rates, absent = rates.mean(axis=0), ~state.any(axis=1) | sources
        absent[sinks] = False
        growths, modes = np.linalg.eig(rates[absent][:, absent])
        inflows = np.abs(rates[sinks][:, absent] @ modes[:, growths.real.argmax()]) + 1e-300
        weights = np.abs(system.totals.weights).max(axis=0)
        left = state * (1 - share * (weights > 0))[:, None]
        left[sinks] += np.outer(inflows / (inflows @ weights[sinks]), weights @ (state - left))
        return left

    def disturbances(self, state: Array) -> Iterator[Disturbances]:
        """Those that keep the totals."""
        totals = self.system.totals
        projection = totals.projection(state) if totals else None
        exchange = Exchange(totals, state) if len(totals.weights) else None
        if exchange and exchange.slowest < self._unseen and exchange.is_apart(self.pace):
            projection = exchange.holder(state)
            yield exchange.growth
        # Hosts that stay in a species for good make a line of states, whose eigenvalue of 0 is ill-conditioned.
        yield self._disturbances(state, projection, self._unseen if self.sinks(state) else self._neutral)

    def _disturbances(self, state: Array, projection: Projection | None, neutral: float) -> Disturbances:
        raise NotImplementedError

    def _missing(self, state: Array, projection: Projection) -> Array:
        """The change that gives a state the totals of the reference."""
        return projection(self.system.totals.of(self.reference[self.system.species]) - self.system.totals.of(state))


class SteadySpecies(SpeciesProblem, RateProblem):
    """Under the mean rates, if they follow time."""

    def __init__(self, system: Subsystem, reference: Array) -> None:
        super().__init__(system, reference)
        self._unseen, self._neutral = UNSEEN * self.pace, NEUTRAL * self.pace

    def residual(self, state: Array) -> Array:
        return self.system.rates(self.whole(state))[0]

    def jacobian(self, state: Array, rows: Array | None = None, adjoint: bool = False) -> Jacobian:
        piece, species = self.system.piece, self.system.species
        species = species if rows is None else [species[row] for row in np.flatnonzero(rows)]
        fields, partials = piece.reactions.fields_of(species), self.system.rates(self.whole(state))[1]
        block = {at: each for at, each in partials.items() if at[0] in fields and at[1] in fields}
        return Jacobian(piece, species, block, adjoint=adjoint)

    def tangent(self, state: Array) -> Tangent:
        system, (change, partials) = self.system, self.system.rates(self.whole(state))
        jacobian = Jacobian(system.piece, system.species, partials)
        if len(system.totals.weights) and (exchange := Exchange(system.totals, state)).slowest < EXCHANGE * self.pace:
            jacobian.add(term := exchange.hastened(EXCHANGE * self.pace))
            change += (term @ state.ravel()).reshape(state.shape)
        projection = system.totals.projection(state) if system.totals else None
        missing = self._missing(state, projection) if projection else np.zeros_like(state)
        local = local_matrices(partials, system.species, system.piece.reactions.sources)
        return Tangent(change, jacobian, local, missing, projection)

    def _disturbances(self, state: Array, projection: Projection | None, neutral: float) -> Disturbances:
        system, piece, whole = self.system, self.system.piece, self.whole(state)
        partials, scale = system.rates(whole)[1], np.maximum(sizes_of(state), system.floors(state))
        jacobian, (shifts, pace) = Jacobian(piece, system.species, partials), _shifts(system, whole, partials)
        norm = scale / np.sqrt(np.where(piece.weights > 0, piece.weights, 1.0) * (piece.density.max()))

        start = np.random.default_rng(0).normal(1, 1, state.shape) * system.free
        drifting = [piece.transports[k] for k in system.species if not piece.transports[k].is_symmetric]

        def in_units(factors: Array | float, projection: Projection | None) -> SteadyDisturbances:
            def inverse(shift: complex) -> LinearMap:
                solve = jacobian.inverse(shift, scale * factors, projection, RESTORING * pace)
                return lambda z: solve(z * norm * factors) / (norm * factors)

            return SteadyDisturbances(inverse, start, shifts, pace, neutral)

        def symmetrised() -> SteadyDisturbances:
            """A long drift is far from normal, but in units that rise half as steeply as the hosts that it piles up."""
            potential = Transport.mean(drifting).fluxes.potential() / 2
            factors = np.exp((potential - potential.max()) * min(1.0, STEEPEST / (np.ptp(potential) or 1.0)))
            return in_units(factors, projection and projection.leaning(factors**2))

        return replace(in_units(1.0, projection), otherwise=symmetrised if drifting else None)


def _shifts(system: Subsystem, state: Array, partials: Partials) -> tuple[dict[complex, float], float]:
    """Points to the right of the spectrum, as `rightmost` takes them, and the fastest rate.

    One is real. The others are at the frequencies of the reactions, in the mean and where they are damped least.
    """
    piece, species = system.piece, system.species
    matrices = local_matrices(partials, species, piece.reactions.sources)
    present = [k for k in species if k in piece.reactions.infected] or species
    weights = piece.mass * (state[present].sum(axis=0) + 1e-300) * system.free.any(axis=0)
    chosen = np.random.default_rng(0).choice(len(weights), SAMPLED_NODES, p=weights / weights.sum())
    sample, average = matrices[np.unique(chosen) % len(matrices)], matrices[chosen % len(matrices)].mean(axis=0)
    local, mean = np.linalg.eigvals(sample).ravel(), np.linalg.eigvals(average)
    pace = float(np.abs(local).max()) or 1.0
    # A Turing mode grows no faster than its activator would alone.
    edge = max(0.0, local.real.max(), np.einsum("nii->ni", matrices).max())
    slowest = np.abs(mean)[np.abs(mean) > 1e-5 * pace].min(initial=pace)
    shifts: dict[complex, float] = {float(1.1 * edge + min(0.01 * pace, slowest)): np.inf}
    # Waves of each length are damped differently where the species differ in their movement.
    moving = np.diag([piece.generators[k].diagonal().mean() for k in species])
    waves = np.linalg.eigvals(average + np.append(0, np.geomspace(1e-4, 2, 12))[:, None, None] * moving)
    turning, every = local[local.imag > 0], np.append(local, waves)
    for value in [*mean[mean.imag > 0], *turning[np.argsort(-turning.real)[:1]]]:
        if value.imag > abs(value.real) / 2 and all(abs(value.imag - each.imag) > value.imag / 3 for each in shifts):
            least_damped = every.real[abs(every.imag - value.imag) < value.imag / 2].max()
            shift = complex(max(0.0, turning.real.max(initial=value.real)) + value.imag / 4, value.imag)
            shifts[shift] = DAMPING * least_damped if least_damped < 0 and not piece.convolutions else np.inf
    return shifts, pace
