"""Compiled loops against the same formulas in plain NumPy, on enough rows and lanes to need several vectors.

Those of `relax`, the heat step and the exponential are in operators/test_numerics.py, and that of the generated loops
is in engines/test_program.py.
"""

import numpy as np
import pytest
from flow_models import sir
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import correlate2d

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.ageless.discretisation.pieces import Landscape
from fem_epi.engines.ageless.discretisation.splitting import SMALL_MESH, ReactionEquations, Splitting
from fem_epi.engines.cohort.discretisation import movement
from fem_epi.engines.cohort.discretisation.implicit import ImplicitStep
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.kernels.age_sis import kim_terms
from fem_epi.kernels.age_sis.cohorts import (
    AT_ZERO,
    BY_SLOPES,
    FLOW,
    KEEPING_SLOPES,
    Force,
    Slopes,
    SweepArrays,
    room_for_slopes,
    sweep_ages,
)
from fem_epi.kernels.age_sis.relaxation import ROOM
from fem_epi.kernels.age_sis.shared_factor import diagonal_range
from fem_epi.kernels.age_sis.sis_reaction import react
from fem_epi.kernels.age_sis.sums import age_sum
from fem_epi.kernels.movement.correlation import correlate
from fem_epi.kernels.sparse_products import WINDOW, SparseChain
from fem_epi.operators.transport.heat import Heat, rational
from fem_epi.operators.transport.operator import Operator
from fem_epi.solvers.options import Job, Numerics

ROWS = 150
at_each_width = pytest.mark.parametrize("lanes", [1, 5, 37])
DISC = fe.Space(fe.mesh.disc(1, 0.1))
LAPLACIAN = DISC.stiffness().toarray() / DISC.mass[:, None]


def uniform(*shape):
    return np.random.default_rng(shape).uniform(0.1, 1, shape)


def before(block):
    """Each lane's predecessor, round the cycle."""
    return np.roll(block, 1, axis=1)


def assert_same(found, expected, within=1e-12):
    np.testing.assert_allclose(found, expected, rtol=within)


@pytest.mark.parametrize(("grid", "stencil"), [((40, 150), (5, 9)), ((3, 2), (7, 7))])
def test_a_correlation(grid, stencil):
    grid, stencil = uniform(*grid), np.triu(uniform(*stencil))
    assert_same(correlate(grid, stencil), correlate2d(grid, stencil, "same"))


@at_each_width
def test_the_sum_over_ages(lanes):
    values = uniform(4, ROWS, lanes)
    for weights in (uniform(4, 1, 1), uniform(4, ROWS, 1), uniform(4, 1, lanes), values**2):
        assert_same(age_sum(weights, values), (weights * values).sum(axis=0))


@at_each_width
def test_the_terms_of_a_step_of_kim_s_scheme(lanes):
    given, out, dt = uniform(7, ROWS, lanes), np.empty((3, ROWS, lanes)), 0.3
    kim_terms.step_terms.on_rows((ROWS, lanes), dt, *given, *out)
    mortality, recovery, transmission, hosts, force, younger, previous = given
    diagonal = dt * (mortality + recovery + force + transmission * (hosts + previous))
    source = younger + dt * hosts * (2 * transmission * previous + force)
    assert_same(out, [diagonal, source, source / (1 + diagonal)])


@at_each_width
def test_the_terms_of_a_cycle_of_kim_s_scheme(lanes):
    given, out, dt, strength, discount = uniform(8, ROWS, lanes), np.empty((4, ROWS, lanes)), 0.3, 0.7, 0.9
    kim_terms.cycle_terms.on_rows((ROWS, lanes), dt, strength, discount, *given, *out)
    mortality, recovery, transmission, hosts, state, state_force, force, younger = given
    crowding = dt * strength * transmission
    diagonal = dt * (mortality + recovery + state_force) + crowding * (hosts + before(state))
    source = discount * (before(younger) + dt * strength * force * np.maximum(hosts - state, 0))
    assert_same(out, [diagonal, source, discount * crowding * (2 * hosts - state), crowding], 1e-10)


@at_each_width
def test_the_guess_from_the_last_sweep(lanes):
    younger, stale, hosts, old = uniform(4, ROWS, lanes)
    infected, saved = old.copy(), np.empty_like(old)
    kim_terms.rescale.on_rows((ROWS, lanes), younger, stale, hosts, 2.0, infected, saved)
    guess = old * (before(younger) + 1e-6 * old) / (before(stale) + 1e-6 * old)
    assert_same([infected, saved], [np.minimum(guess, 2 * hosts), old])


@at_each_width
def test_the_range_of_a_diagonal(lanes):
    diagonal, crowding, x, lag = uniform(4, ROWS, lanes)
    expected = [(diagonal + ROOM * crowding * before(x)).max(axis=0), (diagonal - lag).min(axis=0)]
    assert_same(diagonal_range(diagonal, crowding, x, lag), expected)


@at_each_width
@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_half_a_step_of_infection_solves_its_equation(second, forced, lanes):
    decay, recovery, transmission, hosts, start, force = uniform(6, ROWS, lanes)
    force, middle = force * forced, hosts / decay if second else hosts * decay

    def change(time, flat):
        share = flat.reshape(start.shape)
        return ((transmission * middle * share + force) * (1 - share) - recovery * share).ravel()

    end = solve_ivp(change, (0, 0.4), start.ravel(), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1].reshape(start.shape)
    found = react(0.4, second, decay, recovery, transmission, hosts, start * middle / decay, force)
    assert_same(found, end * middle * decay, 1e-8)


def test_the_rational_step_is_its_stability_function():
    gamma, start, unit = 1 - np.sqrt(0.5), uniform(DISC.nodes, 3), np.eye(DISC.nodes)
    rational(Operator(DISC.mass, DISC.stiffness()), 0.01)(found := start.copy())
    z = -0.01 * LAPLACIAN
    assert_same(found, np.linalg.solve((unit - gamma * z) @ (unit - gamma * z), start + (1 - 2 * gamma) * z @ start))


def cohorts_on_the_disc(**changes):
    model = sir(max_age=1, flows={"S -> I": "(2 + x)*sick", "I -> R": 2}, **changes)
    job = Job(TASKS["threshold"].needs, Numerics(dt=0.1, tolerance=1e-12), is_auxiliary=True)
    return CompartmentsScheme(model, DISC, job, Observer()).discretised()._community.blocks[0]


@pytest.mark.parametrize("stencils", [0, 3000], ids=["series", "stencils"])
@pytest.mark.parametrize("diffusion", [0.05, "0.05*(1 + a)"])
def test_rows_diffuse_by_the_exponential(diffusion, stencils, monkeypatch):
    monkeypatch.setattr(movement, "MOST_STENCIL_NODES", stencils)
    cohorts = cohorts_on_the_disc(diffusion=diffusion, period=1, mortality="1 + sin(2*pi*t)")
    kinds, start = cohorts.movement_kinds.kinds["I"], uniform(10, DISC.nodes)
    found = start.copy()
    cohorts.movement.half_step(found, np.arange(10), kinds)()
    for row in (0, 6, 9):
        k = 0.05 if diffusion == 0.05 else 0.05 * (1 + (row + 0.5) / 10)
        assert_same(found[row], expm(-0.05 * k * LAPLACIAN) @ start[row], 1e-9)


def test_movement_and_a_circle_of_flows_in_one_implicit_step():
    diffusions = {"S": 0.1, "I": 0.3, "R": 0, "V": 0.2, "W": 0.4}
    names, links, nodes = list(diffusions), [("I", "S"), ("R", "I"), ("S", "R"), ("W", "V")], DISC.nodes
    step = ImplicitStep(cohorts_on_the_disc(compartments=names, diffusion=diffusions), names, links, backwards=False)
    (diagonal, right, found), gains = 1 + uniform(3, 5, nodes), uniform(4, nodes)
    step.factor(0, 0.1, diagonal)
    step.solve(gains, right, found)
    image = diagonal * found + 0.1 * np.array([*diffusions.values()])[:, None] * (found @ LAPLACIAN.T)
    for (target, source), gain in zip(links, gains, strict=True):
        image[names.index(target)] -= gain * found[names.index(source)]
    assert_same(image, right, 1e-11)


@pytest.mark.parametrize("phases", [1, 3, 19])
@pytest.mark.parametrize("how", [FLOW, AT_ZERO], ids=["the flow", "its Jacobian at the disease-free state"])
def test_a_sweep_along_the_characteristics(how, phases):
    ages, dt, discount = 4, 0.1, 0.9
    decay, recovery, transmission = uniform(3, 2 * (ages - 1), DISC.nodes, phases)
    hosts, found = uniform(2, ages, DISC.nodes, phases)
    life = SweepArrays(decay, recovery, transmission, np.ones((1, 1)), np.ones((1, 1)), hosts)
    heat, diffusion = Heat(Operator(DISC.mass, DISC.stiffness()), 0.01, 1.0), expm(-0.01 * LAPLACIAN)
    sweep_ages(how, heat.step, dt, life, Force(), [Slopes()], found, discount)

    def reacted(infected, half, living):
        contagion = transmission[half] * living
        growth = (contagion - recovery[half]) * dt / 2
        crowding = dt / 2 * transmission[half] * decay[half] * infected * np.expm1(growth) / growth
        return decay[half] ** 2 * np.exp(growth) * infected / (1 + crowding * (how == FLOW))

    for age in range(1, ages):
        first, second = 2 * age - 2, 2 * age - 1
        middle = reacted(before(found[age - 1]), first, before(hosts[age - 1]) * decay[first])
        assert_same(found[age], reacted(discount * diffusion @ middle, second, hosts[age] / decay[second]), 1e-10)


@pytest.mark.parametrize("phases", [1, 3, 11])
@pytest.mark.parametrize("how", [FLOW, AT_ZERO, BY_SLOPES], ids=["the flow", "at no disease", "the Jacobian"])
def test_a_sweep_along_the_characteristics_with_a_force_of_infection(how, phases):
    ages, dt, discount = 3, 0.1, 0.9
    decay, recovery, transmission = uniform(3, 2 * (ages - 1), DISC.nodes, phases)
    decay, (hosts, start, change) = 0.9 + decay / 10, uniform(3, ages, DISC.nodes, phases) + [[[[4]]], [[[0]]], [[[0]]]]
    distinct, more = uniform(2, 2, DISC.nodes, phases)
    rows, sizes = np.array([1, 0, 1], np.uint32), np.array([0.5, 2.0, 3.0])
    life = SweepArrays(decay, recovery, transmission, np.ones((1, 1)), np.ones((1, 1)), hosts)
    heat, diffusion = Heat(Operator(DISC.mass, DISC.stiffness()), 0.01, 1.0), expm(-0.01 * LAPLACIAN)

    def reacted(infected, half, living, force):
        """The share of the living who are infected, by Runge and Kutta's classical method."""

        def slope(share):
            return (transmission[half] * living * share + force) * (1 - share * (how != AT_ZERO)) - recovery[
                half
            ] * share

        share, h = infected * decay[half] / living, dt / 2 / 40
        for _ in range(40):
            second = slope(share + h / 2 * (first := slope(share)))
            third = slope(share + h / 2 * second)
            share = share + h / 6 * (first + 2 * second + 2 * third + slope(share + h * third))
        return share * living * decay[half]

    def swept(newborn, distinct):
        infected, force = [newborn], sizes[:, None, None] * distinct[rows]
        for age in range(1, ages):
            first, second = 2 * age - 2, 2 * age - 1
            middle = reacted(before(infected[-1]), first, before(hosts[age - 1]) * decay[first], before(force[age - 1]))
            infected.append(reacted(discount * diffusion @ middle, second, hosts[age] / decay[second], force[age]))
        return np.array(infected)

    slopes, found, is_kept = room_for_slopes(start, forced=True), start.copy(), how == BY_SLOPES
    force = Force(distinct, rows, sizes)
    sweep_ages(KEEPING_SLOPES if is_kept else how, heat.step, dt, life, force, slopes, found, discount)
    assert_same(found, swept(start[0], distinct), 1e-8)
    if is_kept:
        # A complex step gives the derivative to round-off. The kernel's, by the force, is a difference.
        expected = swept(start[0] + 1e-20j * change[0], distinct + 1e-20j * more).imag * 1e20
        sweep_ages(BY_SLOPES, heat.step, dt, life, Force(more, rows, sizes), slopes, change, discount)
        assert_same(change, expected, 1e-5)


@pytest.mark.parametrize("nodes", [21, SMALL_MESH + 5])
def test_stages_of_reaction_between_steps_of_movement(nodes):
    space = fe.Space(fe.mesh.interval(2, 2 / (nodes - 1)))
    reactions = {"S": "1 - S*I*(1 + x)", "I": "S*I*(1 + x) - (1 + t)*I"}
    system = fe.ReactionDiffusion(diffusion={"S": 0.01, "I": 0.03}, reactions=reactions, infected="I")
    (piece,) = Landscape(system, space).pieces()
    splitting = Splitting(piece, ReactionEquations.of(piece, [0, 1], piece.reactions.change), 1.0)
    splitting.state[:] = state = uniform(2, nodes)
    operations = [("move", 0.0, 0.1, None), ("react", 0.0, 0.2, None), ("move", 0.1, 0.2, None)]
    assert splitting.run(splitting.plan(operations, substeps=2), checked=False)

    def moved(state):
        laplacian = space.stiffness().toarray() / space.mass[:, None]
        return np.array([expm(-0.1 * k * laplacian) @ row for k, row in zip((0.01, 0.03), state, strict=True)])

    def euler(state, time):
        infections = state[0] * state[1] * (1 + space.mesh.points[:, 0])
        return state + 0.1 * np.array([1 - infections, infections - (1 + time) * state[1]])

    state = moved(state)
    for time in (0.0, 0.1):
        middle = 3 / 4 * state + euler(euler(state, time), time + 0.1) / 4
        state = state / 3 + 2 / 3 * euler(middle, time + 0.05)
    assert_same(splitting.state, moved(state), 1e-7)


@pytest.mark.parametrize(
    ("nodes", "regions", "density"), [(1, 1, 1), (6, 5, 0), (50, 7, 0.3), (4 * WINDOW + 3, WINDOW + 9, 0.01)]
)
def test_several_vectors_through_a_chain_of_sparse_matrices(nodes, regions, density):
    rng, shapes = np.random.default_rng(nodes), [(regions, nodes), (regions, regions), (nodes, regions)]
    gather, pairs, scatter = ((rng.uniform(size=each) < density) * rng.uniform(size=each) for each in shapes)
    vectors, products = rng.uniform(size=(3, nodes)), np.full((3, nodes), np.nan)
    SparseChain(*map(sparse.csr_array, (gather, pairs, scatter))).multiply(list(vectors), list(products))
    np.testing.assert_allclose(products.T, scatter @ pairs @ gather @ vectors.T, rtol=1e-13)
