"""The terms of Kim's scheme, divided by M, in one pass over memory. With `g = dt γ` and `I⁻` the same age a step ago:

(1 + dt L + dt (μ + δ + Λ) + g V + g I⁻) I = younger + V (2 g I⁻ + dt Λ)
"""

from fem_epi.kernels.compiling.compiler import Block, CompiledLoop, Like, Target
from fem_epi.kernels.compiling.lanes import larger, put, shifted, smaller, take


@CompiledLoop
def step_terms(
    like: Like,
    dt: float,
    mortality: Block,
    recovery: Block,
    transmission: Block,
    hosts: Block,
    force: Block,
    younger: Block,
    previous: Block,
    diagonal: Target,
    source: Target,
    guess: Target,
    first: int,
    last: int,
) -> None:
    """With `I⁻` known, on the rows from `first` to `last`."""
    for row in range(first, last):
        for at in range(0, source.shape[1], len(like)):
            g, v = dt * take(like, transmission, row, at), take(like, hosts, row, at)
            caught, before = dt * take(like, force, row, at), take(like, previous, row, at)
            loss = dt * (take(like, mortality, row, at) + take(like, recovery, row, at)) + caught + g * (v + before)
            gain = take(like, younger, row, at) + v * (2.0 * g * before + caught)
            put(diagonal, row, at, loss)
            put(source, row, at, gain)
            put(guess, row, at, gain / (1.0 + loss))


@CompiledLoop
def cycle_terms(
    like: Like,
    dt: float,
    strength: float,
    discount: float,
    mortality: Block,
    recovery: Block,
    transmission: Block,
    hosts: Block,
    state: Block,
    state_force: Block,
    force: Block,
    younger: Block,
    diagonal: Target,
    source: Target,
    lag: Target,
    crowding: Target,
    first: int,
    last: int,
) -> None:
    """For all phases at once, as `relaxation` takes them.

    Without `crowding` they are the scheme linearised about `state`; with it, and a state of 0, the scheme itself.
    """
    for row in range(first, last):
        for at in range(0, source.shape[1], len(like)):
            g, v = (dt * strength) * take(like, transmission, row, at), take(like, hosts, row, at)
            now = take(like, state, row, at)
            before = shifted(now, state[min(row, len(state) - 1), min(at, state.shape[1]) - 1])
            inflow = shifted(take(like, younger, row, at), younger[row, at - 1])
            rates = take(like, mortality, row, at) + take(like, recovery, row, at) + take(like, state_force, row, at)
            # The force on a state that is above its hosts would be negative. The caller says so where that matters.
            susceptible = larger(v - now, 0.0)
            put(diagonal, row, at, dt * rates + g * (v + before))
            put(source, row, at, discount * (inflow + (dt * strength) * take(like, force, row, at) * susceptible))
            put(lag, row, at, discount * g * (2.0 * v - now))
            put(crowding, row, at, g)


@CompiledLoop
def rescale(
    like: Like,
    younger: Block,
    stale: Block,
    hosts: Block,
    ceiling: float,
    infected: Target,
    saved: Target,
    first: int,
    last: int,
) -> None:
    """Guesses from the last sweep's `infected`, in step with the change in the younger, and saves the original."""
    for row in range(first, last):
        for at in range(0, infected.shape[1], len(like)):
            old = take(like, infected, row, at)
            hedge = 1e-6 * old + 1e-300
            new_inflow = shifted(take(like, younger, row, at), younger[row, at - 1]) + hedge
            old_inflow = shifted(take(like, stale, row, at), stale[row, at - 1]) + hedge
            put(saved, row, at, old)
            put(infected, row, at, smaller(old / old_inflow * new_inflow, ceiling * take(like, hosts, row, at)))
