"""Whole cycles by steps in time: to come near a state that attracts, and to see what becomes of a disturbance."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.cohort.discretisation.blocks import total_of
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.engines.cohort.stepping.flows import Way
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.cohort.sweeps.passes import SumTotals
from fem_epi.models.compartments.system import Flow, Population, Pulse
from fem_epi.solvers.newton import derivative
from fem_epi.solvers.states.stability import Monodromy

# The round-off in the differences allows no smaller residual of a multiplier than this.
FINEST = 1e-5
# Short cycles are taken several at a time, which parts the multipliers: about so many passes span a life, unless they
# would have fewer steps than a short pass.
PASSES_IN_A_LIFE, SHORT_PASS = 16, 100


def cycles(
    community: Community, replacement: Sequence[Array], totals: SumTotals, opening: Mapping[str, Array]
) -> Iterator[Array]:
    """Those `totals` in each cycle from that opening on. A sum of those who pass between blocks is counted."""
    model = community.model
    ways: dict[str, Sequence[Way]] = {each: model.clocks[name].exits for name, each in model.survivors.items()}
    ways |= {name: [model.tallies[each.of[0]]] for name, each in model.integrals.items() if each.of[0] in model.tallies}
    ways = {name: each for name, each in ways.items() if name in totals.sums}
    stepper = CohortStepper(community, replacement, True, ways=ways)
    stepper.load(opening)
    while True:
        found = np.zeros(totals.shape)
        for step in range(len(found)):
            stepper.advance(step)
            sums = stepper.totals | {total_of(name): each for name, each in stepper.totals.items()}
            sums |= zip(ways, stepper.counts[:, None] / community.dt, strict=True)
            for name, ranks in totals.ranks.items():
                found[step, ranks] = sums[name][0]
        yield found


def monodromy(community: Community, replacement: Sequence[Array], opening: Mapping[str, Array]) -> Monodromy:
    """Of the steps through the cycle that opens so, by differences. A closed population keeps its number."""
    stepper, dt, phases = CohortStepper(community, replacement, repeats=True), community.dt, community.phases
    assert dt
    lifetime = max(len(each.grid.edges) * each.grid.stride for each in community.blocks if each.block.max_age)
    steps = phases * max(1, max(lifetime // PASSES_IN_A_LIFE, min(lifetime // 2, SHORT_PASS)) // phases)

    def later(state: Array) -> Array:
        stepper.load(state)
        for step in range(steps):
            stepper.advance(step)
        return stepper.state

    stepper.load(opening)
    state, populations = stepper.state, community.model.populations.values()
    scale = stepper.packed({name: each for part in populations for name, each in _scales(stepper, part).items()})
    slope, start = derivative(later, state, scale), np.random.default_rng(0).uniform(-0.5, 1, scale.shape)
    closed = [_conserved(stepper, each) for each in populations if _is_closed(community, each)]

    def apply(z: Array) -> Array:
        image = slope(z)
        for rows, pieces in closed:
            excess, hosts = (np.bincount(pieces, rows @ each * community.mass) for each in (image, state))
            image -= rows[:, None] * state * ratio(excess, hosts)[pieces]
        return ratio(image, scale)

    neutral = 10 * FINEST / (steps * dt) if closed else 0.0
    return Monodromy(apply, start, steps * dt, math.ceil(lifetime / steps), FINEST, neutral)


def _scales(stepper: CohortStepper, population: Population) -> dict[str, Array]:
    """Of a disturbance in each compartment. An empty one takes a small share of its population, or of the hosts."""
    community, contents = stepper.community, stepper.contents
    whom = population if any(contents[name].any() for name in population.compartments) else community.model.hosts
    hosts, found = sum(contents[name].sum(axis=0) for name in whom.compartments), {}
    by_age = sum(contents[name] for name in whom.compartments) if whom is population and whom.max_age else None
    for name in population.compartments:
        cohorts, share = community.of[name], contents[name].sum() / np.sum(hosts)
        width = cohorts.grid.instants.width[0, :, None]
        spread = hosts * width / width.sum() if by_age is None else by_age
        found[name] = (contents[name] + (share / 10 or 1e-3) * spread) * cohorts.openness([name])[0, 0]
    return found


def _is_closed(community: Community, population: Population) -> bool:
    """Whether nobody joins or leaves it."""
    model, names = community.model.whole, population.compartments
    ways: list[Flow | Pulse] = [*model.transitions, *model.exits]
    ways = [each for each in ways if isinstance(each, Flow) and each.rate.constant != 0]
    ways += [each for each in model.instants if each.moment != "time" and each.share.constant != 0]
    rates = [*map(model.mortalities.__getitem__, names), *(r for n, r in (model.newborn or {}).items() if n in names)]
    return not (
        population.max_age
        or any((each.source in names) != (each.target in names) for each in ways)
        or any(each.constant != 0 for each in rates)
        or any(_generator(community, name)[1] for name in names)
    )


def _generator(community: Community, name: str) -> tuple[sparse.csr_array, bool]:
    """The sum of those of a compartment's movements, and whether they lose any hosts."""
    cohorts = community.of[name]
    kinds = set(cohorts.movement_kinds.kinds[name].tolist()) - {STILL}
    whole = sum(map(cohorts.generator, kinds), sparse.csr_array((len(community.mass),) * 2))
    losses, is_open = np.abs(community.mass @ whole), cohorts.openness([name])[0, 0, 0]
    is_lethal = (is_open < (cohorts.place.density > 0)).any()
    return whole, bool(is_lethal or (losses > 1e-9 * community.mass * np.abs(whole.diagonal())).any())


def _conserved(stepper: CohortStepper, population: Population) -> tuple[Array, Array]:
    """1 in the rows of the state that are the population's; and for each node, the piece that its hosts stay in."""
    own = {name: np.ones_like(stepper.contents[name]) for name in population.compartments}
    links = sparse.csr_array(sum(abs(_generator(stepper.community, name)[0]) for name in population.compartments))
    links.eliminate_zeros()
    return stepper.packed(own)[:, 0], connected_components(links, directed=False)[1]
