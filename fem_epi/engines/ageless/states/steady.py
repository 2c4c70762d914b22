"""Steady states, by pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal., 1998), and their stability.

Backward Euler steps of growing length end as Newton's method, so they reach an unstable state too.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.exchange import Exchange
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian, sizes_of
from fem_epi.engines.ageless.discretisation.subsystem import Partials, Subsystem, local_matrices
from fem_epi.engines.ageless.discretisation.totals import Projection
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import LinearMap, Root
from fem_epi.solvers.shift_invert import rightmost

# In units of the fastest rate: the step that counts as infinite, and how fast the totals are drawn back.
LONGEST, RESTORING = 1e10, 100.0
# In the same units, a conserved sum is made to spread at least this fast.
EXCHANGE = 1e-4
# In one step a species may rise to this many times the largest density, and the infected may fall to this share.
RISE, FALL = 10.0, 0.03
# Against the start: what has died out, what has no bound if it is still growing, and what has none in any case.
GONE, SUSPECT, BOUNDLESS = 1e-9, 1e6, 1e25
# With steps this long the hosts have recovered from an outbreak.
RECOVERED = 1e6
# A density that is fed by its neighbours may seem to grow this much faster than any mode does.
BEYOND_GROWTH = 10.0
ROUND_OFF = 1e-14
# A double eigenvalue, as where all compartments have one mortality, is right only to the root of its residual.
SHARPER = 1e-3
SAMPLED_NODES = 200
# An oscillation on the mesh is taken to keep at least this share of the least damping that it has at any one place.
DAMPING = 0.25
# Of more species than this, the growth is worked out only at the nodes with the greatest gains.
FEW_SPECIES, BEST_NODES = 6, 16


@dataclass(frozen=True)
class Approach:
    """The first step, in units of the fastest rate, how fast the steps grow, and how many there may be."""

    first: float
    growth: float
    steps: int


NEWTON, BOLD, MEASURED, CAUTIOUS = (
    Approach(LONGEST, 1, 15),
    Approach(1, 8, 60),
    Approach(0.5, 3, 80),
    Approach(0.1, 1.5, 300),
)


@dataclass(frozen=True)
class SearchResult:
    """Where a search ended. If the infection `died`, or is `unbounded`, the state is only the last iterate."""

    state: Array
    outcome: Literal["converged", "died", "unbounded", "stalled"]
    steps: int = 0
    error: float = 0.0


def steady_state(
    system: Subsystem,
    start: Array,
    totals: Array,
    approach: Approach,
    pace: float,
    tolerance: float,
    iterates: Iterates,
    max_steps: int | None = None,
) -> SearchResult:
    """With the conserved `totals`. `pace` is about the fastest rate of the reactions."""
    piece, species, state = system.piece, system.species, start
    infected = np.isin(species, piece.reactions.infected)
    peak = first = np.abs(start[species]).max(axis=1, keepdims=True)
    step, size, count = approach.first, np.inf, 0
    for count in range(1, (max_steps or approach.steps) + 1):
        u, (change, partials) = state[species], system.rates(state)
        jacobian = Jacobian(piece, species, partials)
        if len(system.totals.weights) and (exchange := Exchange(system.totals, u)).slowest < EXCHANGE * pace:
            jacobian.add(term := exchange.hastened(EXCHANGE * pace))
            change += (term @ u.ravel()).reshape(u.shape)
        projection = system.totals.projection(u) if system.totals else None
        missing = projection(totals - system.totals.of(u)) if projection else np.zeros_like(u)
        floors = system.floors(u) * ~infected[:, None]
        is_at_rest = (np.abs(change) <= ROUND_OFF * jacobian.magnitudes(u + floors)).all()
        if is_at_rest and (np.abs(missing) <= 1e-12 * u.max()).all():
            return SearchResult(_without_round_off(system, state, np.maximum(peak, floors)), "converged", count - 1)
        scale = np.maximum(sizes_of(u), np.maximum(GONE * peak, floors))
        local = local_matrices(partials, species, piece.reactions.sources)
        shift = pace / step + _own_growth(jacobian, local, u, change, infected)
        try:
            delta = jacobian.inverse(shift, scale, projection, RESTORING * pace)(change + RESTORING * pace * missing)
        except ArithmeticError:
            break
        delta *= _fed(local, u, change)
        if not infected.any() and approach is not NEWTON and _runs_backwards(local, delta, change, scale, pace / step):
            step /= RISE
            continue
        before, size = size, float(np.abs(delta / scale).max())
        if not np.isfinite(size):
            break
        state = system.with_values(state, moved := _moved(u, delta, infected))
        peak = np.maximum(peak, moved.max(axis=1, keepdims=True))
        first = first if first.any() else peak
        iterates.note(count, size, state=state)
        if step >= LONGEST and size * min(1.0, 10 * size / before if count > 1 else 1.0) <= tolerance and size < 1e-4:
            return SearchResult(
                _without_round_off(system, state, np.maximum(peak, floors)),
                "converged",
                count,
                size * min(1.0, size / before) if count > 1 else size,
            )
        fading = (moved.max(axis=1) <= GONE * peak[:, 0]) & (delta.sum(axis=1) <= 0)
        if infected.any() and fading[infected].all() and step >= RECOVERED:
            return SearchResult(state, "died", count, size)
        if moved.max() > BOUNDLESS * first.max():
            break
        step = min(LONGEST, step * (1e3 if size < 1e-4 else approach.growth**2 if size < 0.01 else approach.growth))
    return SearchResult(state, "unbounded" if state[species].max() > SUSPECT * first.max() else "stalled", count, size)


def _fed(local: Array, u: Array, change: Array) -> Array:
    """A column of the species that are there, or can come from those. The projection must bring in no other."""
    fed, links = (u + np.abs(change)).max(axis=1) > 0, np.abs(local).max(axis=0) > 0
    for _ in fed:
        fed = fed | links @ fed
    return fed[:, None]


def _without_round_off(system: Subsystem, state: Array, sizes: Array) -> Array:
    """A species that has all but gone is empty."""
    values = state[system.species]
    return system.with_values(state, np.where(values.max(axis=1, keepdims=True) < GONE**1.3 * sizes, 0.0, values))


def _own_growth(jacobian: Jacobian, local: Array, u: Array, change: Array, infected: Array) -> Array:
    """The rate at which each density multiplies itself, among the infected or among the others, where it does.

    Added to the diagonal, it makes the step Newton's for the per-capita growth, which 0 does not solve. Without it a
    long step would take a species that is rare and growing to 0. It is bounded by the growth of the `local` Jacobians,
    so that an empty place can still be filled from outside.
    """
    rates = np.zeros_like(u)
    for group in (each for each in (infected, ~infected) if each.any()):
        among = local[:, group][:, :, group]
        among = among[np.argsort(among.sum(axis=(1, 2)))[-BEST_NODES:]] if group.sum() > FEW_SPECIES else among
        fastest = max(0.0, float(np.linalg.eigvals(among).real.max()))
        gain = np.clip(np.minimum(change, 2 * jacobian(u * group[:, None])), 0, BEYOND_GROWTH * fastest * u)
        rates[group] = ratio(gain, u)[group]
    return rates


def _runs_backwards(local: Array, delta: Array, change: Array, scale: Array, inverse_step: float) -> bool:
    """Whether a step is drawn to a state that repels, such as an Allee threshold, against the flow."""
    against = (delta * change / scale**2).sum() < 0 and np.abs(delta / scale).max() > 1e-6
    return bool(against and np.linalg.eigvals(local).real.max() > inverse_step)


def _moved(u: Array, delta: Array, infected: Array) -> Array:
    """A step that overshoots 0 is turned back there, so that every iterate is a state."""
    moved = u + (np.minimum(delta, RISE * u.max() + 1e3 * RISE * u) if u.any() else delta)
    moved = np.where(moved >= 0, moved, np.minimum(-moved, u / RISE))
    fallen = infected & (moved.max(axis=1) < FALL * u.max(axis=1))
    return np.where(fallen[:, None], np.maximum(moved, FALL * u), moved)


def steady_growth(
    system: Subsystem, state: Array, projection: Projection | None, tolerance: float, iterates: Iterates
) -> Root:
    """The rate at which the slowest disturbance that keeps the `projection`'s totals grows."""
    piece, u, partials = system.piece, state[system.species], system.rates(state)[1]
    jacobian, scale = Jacobian(piece, system.species, partials), np.maximum(sizes_of(u), system.floors(u))
    shifts, pace = _shifts(system, state, partials)
    norm = scale / np.sqrt(np.where(piece.weights > 0, piece.weights, 1.0) * (piece.density.max()))

    def inverse(shift: complex) -> LinearMap:
        solve = jacobian.inverse(shift, scale, projection, RESTORING * pace)
        return lambda z: solve(z * norm) / norm

    start = np.random.default_rng(0).normal(1, 1, u.shape) * system.free
    return rightmost(
        inverse,
        start,
        shifts,
        lambda value: tolerance * max(SHARPER * abs(value), 1e-6 * pace),
        lambda passes, residual, vector: iterates.note(passes, residual),
    )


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
