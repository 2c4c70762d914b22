"""A whole sweep of the second-order scheme along the characteristics, in one compiled loop with no temporaries.

Cohorts do not meet within a sweep, so eight of them share the lanes and each such group may have its own thread:

    for age in 1, 2, ...:
        i = react(second half, discount * diffuse(react(first half, i)))
        infected[age, :, (phase of birth + age) % phases] = i

Arrays are (some axis, nodes, phases), in which the last two axes may have length 1. Rates are listed by half step and
repeat along that axis. Their phase is that at which the step ends.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel, thread_count
from fem_epi.kernels.age_sis.rings import put_round, take_round
from fem_epi.kernels.age_sis.sis_reaction import SPECK, at_middle, logistic, riccati
from fem_epi.kernels.compiling.compiler import SMALLEST, Block, CompiledLoop, Indices, Like, Values, workspace
from fem_epi.kernels.compiling.exponential import exponentials
from fem_epi.kernels.compiling.lanes import filled, flushed, larger, load, put, quotient, store, take
from fem_epi.kernels.movement.heat_step import HeatStep, Step, diffuse

# How a half step reacts: by its flow; the same, keeping its Jacobian; by a kept Jacobian; by the Jacobian at the
# disease-free state; by given survival factors, which are laid out as a rate is.
FLOW, KEEPING_SLOPES, BY_SLOPES, AT_ZERO, SURVIVAL = range(5)
COHORTS = 8
# The derivative by Λ is a difference over this share of it.
PERTURBATION = 1e-7

Stack = Annotated[Array, types.Array(types.float64, 3, "A", readonly=True)]
TargetStack = Annotated[Array, types.Array(types.float64, 3, "A")]
ABSENT = np.zeros((1, 1, 1))


class SweepArrays(NamedTuple):
    """`decay` is over a quarter of a step, and `crowding` scales γ by the phase of birth.

    The hosts are `shape * profile[age]`.
    """

    decay: Array = ABSENT
    recovery: Array = ABSENT
    transmission: Array = ABSENT
    crowding: Array = ABSENT[0]
    shape: Array = ABSENT[0]
    profile: Array = ABSENT


class Force(NamedTuple):
    """Λ at an age is `sizes[age] * distinct[rows[age]]`. Without contact there are no sizes."""

    distinct: Array = ABSENT
    rows: Array = np.zeros(0, np.uint32)
    sizes: Array = np.zeros(0)


class Slopes(NamedTuple):
    """The Jacobian of each half step: `i ← by_infected i + by_force Λ`."""

    by_infected: Array = ABSENT
    by_force: Array = ABSENT


def _groups(phases: int) -> tuple[int, list[range]]:
    """The lanes, and the phases of birth in each group. Narrower groups keep a second thread busy with few phases."""
    width = 1 if phases == 1 else COHORTS // 2 if phases <= COHORTS // 2 * min(thread_count(), 2) else COHORTS
    count = -(-phases // width)
    return width, [range(phases * k // count, phases * (k + 1) // count) for k in range(count)]


def room_for_slopes(infected: Array, forced: bool) -> list[Slopes]:
    """Each group keeps its own, by cohort, so that it reads no other's from memory."""
    ages, nodes, phases = infected.shape
    shapes = [(max(2 * (ages - 1), 1), nodes, len(group)) for group in _groups(phases)[1]]
    return [Slopes(np.empty(shape), np.empty(shape) if forced else ABSENT) for shape in shapes]


def sweep_ages(
    how: int,
    heat: HeatStep,
    dt: float,
    life: SweepArrays,
    force: Force,
    slopes: list[Slopes],
    infected: Array,
    discount: float = 1.0,
    strength: float = 1.0,
) -> None:
    """Fills `infected` from its newborn. `strength` scales γ and κ in the Jacobian at the disease-free state."""
    _, nodes, phases = infected.shape
    width, groups = _groups(phases)

    def run(k: int) -> None:
        arguments = (how, heat, dt / 2, strength, discount, *life, *force, *slopes[k % len(slopes)], infected)
        _sweep_ages[width](*arguments, groups[k].start, len(groups[k]), workspace(3 * nodes * width))

    in_parallel(run, range(len(groups)), infected.size)


@CompiledLoop
def _sweep_ages(
    like: Like,
    how: int,
    heat: Step,
    span: float,
    strength: float,
    discount: float,
    decays: Stack,
    recoveries: Stack,
    transmissions: Stack,
    crowding: Block,
    shape: Block,
    profile: Stack,
    forces: Stack,
    force_rows: Indices,
    force_sizes: Values,
    by_infected: TargetStack,
    by_force: TargetStack,
    infected: TargetStack,
    first: int,
    count: int,
    work: Values,
) -> None:
    """For the `count` cohorts that are born from the phase `first` on."""
    ages, nodes, phases = infected.shape
    places, size, forced = heat.places, nodes * len(like), len(force_sizes) > 0
    x, spare, other = work[:size], work[size : 2 * size], work[2 * size :]
    source, newborn = x, infected[0]
    # What is the same at all nodes is worked out at the first.
    uneven_hosts, crowded = decays.shape[1] > 1 or profile.shape[1] > 1, crowding.size > 1
    decay = living = recovery = filled(like, 0.0)
    for node in range(nodes):
        store(x, places[node], take_round(like, newborn, node, first, count))
    for half in range(2 * (ages - 1)):
        age, second = half // 2 + 1, half % 2 == 1
        if second:
            source = diffuse(like, heat, x, spare, other)
        # The hosts and Λ are those at the nearer end of the step.
        end = age - 1 + half % 2
        phase, end_phase, carried = (first + age) % phases, (first + end) % phases, discount if second else 1.0
        decay_at, recovery_at = decays[half % len(decays)], recoveries[half % len(recoveries)]
        transmission_at, hosts_at = transmissions[half % len(transmissions)], profile[end % len(profile)]
        slope_at, force_slope_at = by_infected[half % len(by_infected)], by_force[half % len(by_force)]
        force_at, force_size, out = (
            forces[force_rows[end] if forced else 0],
            force_sizes[end] if forced else 0.0,
            infected[age],
        )
        for node in range(nodes):
            value, force = load(like, source, places[node]) * carried, filled(like, 0.0)
            if forced:
                force = force_size * take_round(like, force_at, node, end_phase, count)
            if how == SURVIVAL:
                value = value * take_round(like, slope_at, node, phase, count)
            elif how == BY_SLOPES:
                value = value * take(like, slope_at, node, 0)
                if forced:
                    value = value + force * take(like, force_slope_at, node, 0)
            else:
                if node == 0 or uneven_hosts:
                    decay = take_round(like, decay_at, node, phase, count)
                    living = at_middle(take_round(like, hosts_at, node, end_phase, count), decay, second)
                if node == 0 or len(recovery_at) > 1:
                    recovery = take_round(like, recovery_at, node, phase, count)
                transmission = take_round(like, transmission_at, node, phase, count)
                if crowded:
                    transmission = transmission * take_round(like, crowding, node, first, count)
                hosts = shape[min(node, len(shape) - 1), 0] * living
                if how == AT_ZERO:
                    # i ← decay² eᵍ i + span decay v Λ (eᵍ − 1) / g
                    growth = (strength * transmission * hosts - recovery) * span + SPECK
                    factor, change = exponentials(growth)
                    value = factor * (decay * decay) * value
                    if forced:
                        value = value + (strength * span) * (change / growth) * hosts * decay * force
                elif forced:
                    contagion, share = transmission * hosts, quotient(value * decay, hosts)
                    later, slope = riccati(span, contagion, recovery, force, share)
                    value = later * hosts * decay
                    if how == KEEPING_SLOPES:
                        more = PERTURBATION * (force + 1 / span)
                        rise = riccati(span, contagion, recovery, force + more, share)[0] - later
                        put(slope_at, node, 0, slope * decay * decay)
                        put(force_slope_at, node, 0, larger(rise, 0.0 - rise) / more * hosts * decay)
                else:
                    value, slope = logistic(span, decay, hosts, transmission, recovery, value)
                    if how == KEEPING_SLOPES:
                        put(slope_at, node, 0, slope)
            value = flushed(value, SMALLEST)
            store(x, places[node], value)
            if second:
                put_round(out, node, phase, count, value)
        source = x
