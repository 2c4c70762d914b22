"""Movement and a coupling that are not symmetric, in every task, judged by dense matrices that are written out here.

The coupling is a kind that the package does not have, and is defined here alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from flow_models import solved
from helpers import assert_adjoint, line, scattered_mesh
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import exprel

import fem_epi as fe
from fem_epi.data.expressions.formula import symbol
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.ageless.discretisation.splitting import SMALL_MESH
from fem_epi.engines.cohort.discretisation import implicit, movement
from fem_epi.models.compartments.system import Spread
from fem_epi.operators.coupling.coupling import Coupling, Reach
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.drift import Drift
from fem_epi.operators.transport.fluxes import Fluxes
from fem_epi.operators.transport.leaps import LeapKernel
from fem_epi.operators.transport.transport import Transport, TransportChange

DATA = {"v": 0.3, "k": 0.05, "beta": 6.0, "tilt": 0.5}
RECOVERY, DEATH, LIFE = 1.0, 0.5, 2.0
SEASON = "(1 + 0.5*cos(2*pi*t))"
# Besides the steady drift: a wind that turns about with the season, and jumps.
WIND, WIDTH = "(1 + 2*sin(2*pi*t))", 0.3
MOVES = {
    "drift": {},
    "wind": {"drift": {"S": f"v*{WIND}", "I": f"2*v*{WIND}"}},
    "jumps": {"jumps": {"rate": {"S": "d", "I": "2*d"}, "kernel": {"shape": "laplace", "width": "width"}}},
}


def data_for(kind):
    return DATA | ({"d": 0.7, "width": WIDTH} if kind == "jumps" else {})


def river(aged, seasonal=False, data=None, kind="drift"):
    return fe.Compartments(
        compartments=["S", "I"],
        infected="I",
        data=data or data_for(kind),
        diffusion="k",
        **{"drift": {"S": "v", "I": "2*v"}} | MOVES[kind],
        density="exp(tilt*x)",
        mortality=DEATH,
        births=1,
        sums={"sick": {"of": "I"}},
        flows={"S -> I": "beta*(1.5 - x)*sick" + f"*{SEASON}" * seasonal, "I -> S": RECOVERY},
        **({"max_age": LIFE} if aged else {}),
        **({"period": 1} if seasonal else {}),
    )


class Dense:
    """The same model by finite volumes. Nothing follows age, so its sums over age obey equations of their own."""

    def __init__(self, space, data=None, kind="drift"):
        self.x, self.mass, self.nodes, self.kind = space.mesh.points[:, 0], space.mass, space.nodes, kind
        self.data = data = data or data_for(kind)
        self.density, self.transmission = np.exp(data["tilt"] * self.x), data["beta"] * (1.5 - self.x)
        self.leaps = np.zeros((self.nodes, self.nodes))
        if kind == "jumps":
            # Their matrix is judged in test_leaps.py.
            kernel = LeapKernel(Dispersal({"shape": "laplace", "width": data["width"]}, "", {}), space, self.density)
            self.leaps = data["d"] * (kernel(np.eye(self.nodes)) - np.diag(kernel.leaving)) / self.density
        self.moves = self.moves_at(0.0)

    def moves_at(self, time):
        size, k, density, moves = self.x[1] - self.x[0], self.data["k"], self.density, []
        for factor in (1, 2):
            q = factor * self.data["v"] / k * (1 + 2 * np.sin(2 * np.pi * time) * (self.kind == "wind"))
            # The steady flux along an edge, with the density of the nearer node.
            halves = size / 2 * exprel(-q * size / 2) * np.exp([0, -q * size / 2])
            forward = k / (halves[0] / density[:-1] + halves[1] / density[1:])
            fluxes = np.diag(forward / density[:-1], -1) + np.diag(forward * np.exp(-q * size) / density[1:], 1)
            matrix = fluxes - np.diag(fluxes.sum(axis=0)) + factor * self.leaps
            moves.append(matrix / self.mass[:, None] - DEATH * np.eye(self.nodes))
        return moves

    def lifetime(self, matrix, aged):
        """The hosts of all ages, for each unit that is born."""
        return np.linalg.solve(-matrix, np.eye(len(matrix)) - (expm(LIFE * matrix) if aged else 0))

    def r0(self, aged, coupling=None):
        unit, losses = np.eye(self.nodes), self.moves[1] - RECOVERY * np.eye(self.nodes)
        if aged:
            ages, weights = np.polynomial.legendre.leggauss(24)
            generation = sum(
                weight * np.linalg.solve(-losses, unit - expm((LIFE - age) * losses)) * expm(age * self.moves[0]).sum(1)
                for age, weight in zip((ages + 1) * LIFE / 2, weights * LIFE / 2, strict=True)
            )
        else:
            generation = self.lifetime(losses, False) * self.lifetime(self.moves[0], False).sum(axis=1)
        return np.abs(
            np.linalg.eigvals(generation * self.transmission @ (unit if coupling is None else coupling))
        ).max()

    def matrix(self, force, time=0.0):
        recovery, moves = RECOVERY * np.eye(self.nodes), self.moves_at(time) if self.kind == "wind" else self.moves
        return np.block([[moves[0] - np.diag(force), recovery], [np.diag(force), moves[1] - recovery]])

    def steady_infected(self, aged):
        infected = np.ones(self.nodes)
        for _ in range(60):
            hosts = self.lifetime(self.matrix(self.transmission * infected), aged)
            infected = hosts[self.nodes :, : self.nodes].sum(axis=1)
        return infected

    def course(self, start, times):
        """Without age, under the season: (times, compartments, nodes)."""

        def change(time, u):
            force = self.transmission * (1 + 0.5 * np.cos(2 * np.pi * time)) * u[self.nodes :]
            return self.matrix(force, time) @ u + np.repeat([1, 0], self.nodes)

        found = solve_ivp(change, (0, times[-1]), start.ravel(), "LSODA", times, rtol=1e-8, atol=1e-10)
        return found.y.T.reshape(len(times), 2, -1)

    def cohort_course(self, steps, periods):
        """With age, under the season, by the trapezoid rule on the characteristics: the infected at each step."""
        dt, count = 1 / steps, round(LIFE * steps)
        weights, hosts = dt * np.r_[0.5, np.ones(count - 1), 0.5], np.ones((count + 1, self.nodes))
        moves = [expm(dt * self.matrix(0 * self.x, (number + 0.5) * dt)).T for number in range(steps)]
        for number in range(count):
            hosts[1:] = hosts[:-1] @ moves[number % steps][: self.nodes, : self.nodes]
        u = np.hstack([0.9 * hosts, 0.1 * hosts])

        def infect(time):
            contact, shares = self.transmission * (1 + 0.5 * np.cos(2 * np.pi * time)), 0 * self.x
            for part in (4, 2):
                infected = weights @ (u[:, self.nodes :] + shares * u[:, : self.nodes])
                shares = -np.expm1(-contact * infected * dt / part)
            caught = shares * u[:, : self.nodes]
            u[:] += np.hstack([-caught, caught])

        totals = []
        for number in range(steps * periods):
            infect((number + 0.25) * dt)
            u[1:] = u[:-1] @ moves[number % steps]
            u[0] = np.repeat([1, 0], self.nodes)
            infect((number + 0.75) * dt)
            u[0] = np.repeat([1, 0], self.nodes)
            totals.append(weights @ u[:, self.nodes :])
        return np.array(totals)


SMALL = line(1, 1 / 8)
with_and_without_age = pytest.mark.parametrize("aged", [False, True], ids=["without age", "with age"])
steady_kinds, all_kinds = (pytest.mark.parametrize("kind", each) for each in (["drift", "jumps"], MOVES))


def steps(aged, count):
    return {"dt": 1 / count} if aged else {}


def infected_of(result):
    """At phase 0, or at the end."""
    state = result.state
    return state["age_weights"] @ state["I"][0] if "ages" in state else state["densities"][1]


@with_and_without_age
@steady_kinds
def test_r0_and_the_steady_state(aged, kind):
    result, dense = solved(fe.steady, river(aged, kind=kind), SMALL, **steps(aged, 50)), Dense(SMALL, kind=kind)
    assert result.r0 == pytest.approx(dense.r0(aged), rel=5e-4 if aged else 1e-7)
    np.testing.assert_allclose(infected_of(result), dense.steady_infected(aged), rtol=1e-3 if aged else 1e-7)
    assert abs(Dense(SMALL, DATA | ({"v": 0} if kind == "drift" else {})).r0(aged) / result.r0 - 1) > 0.02


@pytest.mark.parametrize("rate", [0.3, 30], ids=["by a series", "by GMRES"])
def test_jumps_that_the_factors_do_not_hold(rate, monkeypatch):
    model = river(True, data=data_for("jumps") | {"d": rate}, kind="jumps")
    expected = solved(fe.steady, model, SMALL, dt=0.25, tolerance=1e-9)
    monkeypatch.setattr(implicit, "FEW_NODES", 0)
    found = solved(fe.steady, model, SMALL, dt=0.25, tolerance=1e-9)
    assert (found.r0, found.prevalence) == pytest.approx((expected.r0, expected.prevalence), rel=1e-7)


@with_and_without_age
@steady_kinds
def test_the_derivatives_of_r0(aged, kind):
    derivatives, data = (
        solved(fe.sensitivity, river(aged, kind=kind), SMALL, **steps(aged, 50)).derivatives,
        data_for(kind),
    )
    for name, value in data.items():
        low, high = (Dense(SMALL, data | {name: value + shift}, kind).r0(aged) for shift in (-1e-5, 1e-5))
        assert derivatives[name] == pytest.approx((high - low) / 2e-5, rel=3e-3 if aged else 1e-5), name


@pytest.mark.slow
@with_and_without_age
@all_kinds
def test_the_derivatives_of_a_seasonal_r0(aged, kind):
    derivatives, data = (
        solved(fe.sensitivity, river(aged, True, kind=kind), SMALL, dt=1 / 40).derivatives,
        data_for(kind),
    )
    for name in ("d" if kind == "jumps" else "v", "tilt"):
        models = (river(aged, True, data | {name: data[name] + shift}, kind) for shift in (-1e-3, 1e-3))
        low, high = (solved(fe.threshold, each, SMALL, dt=1 / 40).r0 for each in models)
        assert derivatives[name] == pytest.approx((high - low) / 2e-3, rel=5e-3), name


@with_and_without_age
@all_kinds
def test_the_periodic_state(aged, kind):
    result, dense = solved(fe.periodic, river(aged, True, kind=kind), SMALL, dt=1 / 80), Dense(SMALL, kind=kind)
    course = dense.cohort_course(160, 8) if aged else dense.course(np.ones((2, SMALL.nodes)), [20.0])[:, 1]
    np.testing.assert_allclose(infected_of(result), course[-1], rtol=3e-3)


@with_and_without_age
@pytest.mark.parametrize(
    ("nodes", "kind"), [*((9, kind) for kind in MOVES), pytest.param(SMALL_MESH + 7, "drift", marks=pytest.mark.slow)]
)
def test_a_run(aged, nodes, kind, monkeypatch):
    monkeypatch.setattr(movement, "MOST_STENCIL_NODES", SMALL_MESH)
    space = line(1, 1 / (nodes - 1))
    dense = Dense(space, kind=kind)
    result = solved(fe.evolve, river(aged, True, kind=kind), space, {"I": 0.1}, dt=1 / 80, end_time=1)
    if aged:
        expected = dense.cohort_course(160, 1)[-1]
    else:
        hosts = dense.course(np.outer([1, 0], dense.density), [30.0])[0, 0]
        expected = dense.course(np.outer([0.9, 0.1], hosts), [1.0])[0, 1]
    np.testing.assert_allclose(infected_of(result), expected, rtol=3e-3, atol=3e-4 * expected.max())
    assert result.summary.get("minimal_speed") is None


def test_an_even_habitat_is_not_one_place_where_hosts_drift():
    model = river(True).replace(density=None, flows={"S -> I": "beta*sick", "I -> S": RECOVERY})
    dense = Dense(SMALL, DATA | {"tilt": 0})
    dense.transmission = np.full(SMALL.nodes, DATA["beta"])
    assert solved(fe.threshold, model, SMALL, dt=1 / 50).r0 == pytest.approx(dense.r0(True), rel=1e-3)


@dataclass(frozen=True)
class Downwind(Reach):
    """Each node feels the mean of itself and the one before it, with that weight on the one before."""

    weight: float

    def matrix(self, nodes):
        return (1 - self.weight) * np.eye(nodes) + self.weight * np.eye(nodes, k=-1)

    def on(self, space):
        return ByMatrix(space, self.matrix(space.nodes))

    def fingerprint(self, space):
        return self.weight


class ByMatrix(Coupling):
    def __init__(self, space, matrix):
        super().__init__(space)
        self.matrix = matrix

    def __call__(self, values):
        return self.matrix @ values

    def transposed(self, values):
        return self.matrix.T @ values


class WindyRiver(fe.Compartments):
    def _complete(self):
        super()._complete()
        sums = self.system.integrals
        sums["sick"] = replace(sums["sick"], formed=symbol(Spread(Downwind(self.data["wind"]), sums["sick"].form)))


@with_and_without_age
def test_r0_and_its_derivatives_with_another_coupling(aged):
    def r0(data):
        return Dense(SMALL, data).r0(aged, Downwind(data["wind"]).matrix(SMALL.nodes))

    data = DATA | {"wind": 0.4}
    result = solved(fe.sensitivity, WindyRiver(**river(aged).given, data=data), SMALL, **steps(aged, 50))
    assert result.r0 == pytest.approx(r0(data), rel=5e-4)
    for name in ("wind", "v"):
        low, high = (r0(data | {name: data[name] + shift}) for shift in (-1e-5, 1e-5))
        assert result.derivatives[name] == pytest.approx((high - low) / 2e-5, rel=3e-3), name


def rate(given):
    return Coefficient(given, "rate", "x", {})


PLANE = fe.Space(fe.mesh.rectangle(1, 1, 1 / 7), {"left": "dirichlet", "top": {"robin": 1}})
SCATTERED = fe.Space(scattered_mesh(5, 40), {"robin": 2})
MOVEMENTS = {"diffusion": Diffusion(rate("1 + x")), "drift": Drift(rate("1 + x"), rate("2 + y"), rate("3*x"))}


@pytest.fixture(params=[(name, space) for name in MOVEMENTS for space in (PLANE, SCATTERED)], ids=lambda each: each[0])
def transport(request):
    name, space = request.param
    found = MOVEMENTS[name].on(space, rate("exp(2*y)*(hypot(x - 0.5, y - 0.5) > 0.15)"))
    assert found.is_symmetric == (name == "diffusion")
    return found


def on_a_column(propagator):
    def step(values):
        propagator(values[:, None])
        return values

    return step


ACTIONS = {
    "generator": lambda each: each.generator().dot,
    "series": lambda each: on_a_column(each.propagator(1e-4, 1.0)),
    "substeps": lambda each: on_a_column(each.propagator(1.0, 3.0)),
    "rational step": lambda each: on_a_column(each.propagator(0.1, None)),
    "shifted solve": lambda each: each.resolvent(np.linspace(1, 2, len(each.mass))),
}


@pytest.mark.parametrize("action", ACTIONS)
def test_each_action_and_its_adjoint(transport, action):
    assert transport.heat(1e-4, 1.0).exact and transport.heat(1.0, 3.0).step.substeps == 3
    free, make = transport.free, ACTIONS[action]
    weights = transport.mass / np.where(free, transport.density, 1)
    assert_adjoint(make(transport), make(transport.adjoint), weights, free.shape, free=free)
    assert_adjoint(make(transport), make(transport.of_shares.adjoint), transport.mass, free.shape, free=free)


def test_steps_and_solves_follow_the_generator(transport):
    generator, unit = transport.generator().toarray(), np.eye(len(transport.mass))
    start, gamma = np.random.default_rng(0).uniform(size=len(unit)) * transport.free, 1 - np.sqrt(0.5)
    z, shifts = 0.1 * generator, np.diag(np.linspace(1, 2, len(unit)))
    expected = {
        "series": expm(1e-4 * generator) @ start,
        "rational step": np.linalg.solve((unit - gamma * z) @ (unit - gamma * z), start + (1 - 2 * gamma) * z @ start),
        "shifted solve": np.linalg.solve(shifts - generator, start),
    }
    for action, values in expected.items():
        np.testing.assert_allclose(ACTIONS[action](transport)(start.copy()), values, rtol=1e-9, atol=1e-12)


def test_substeps_of_a_drift_are_non_negative_conservative_and_of_second_order():
    space = line(1, 1 / 200)
    transport = Drift(rate(1), rate(5)).on(space, rate("1 + x"))
    start, errors = transport.density * (1 + np.cos(np.pi * space.mesh.points[:, 0])), []
    for dt in (0.01, 0.005):
        transport.propagator(dt, 0.1)(matrix := np.eye(space.nodes))
        assert not transport.heat(dt, 0.1).exact and matrix.min() >= 0
        np.testing.assert_allclose(space.mass @ matrix, space.mass, rtol=1e-10)
        found = np.linalg.matrix_power(matrix, round(0.1 / dt)) @ start
        errors.append(np.abs(found - expm(0.1 * transport.generator().toarray()) @ start).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_mean_of_transports_on_different_edges():
    wind, spread = (each.on(SCATTERED) for each in MOVEMENTS.values())
    still = Diffusion(rate(0)).on(SCATTERED)
    found = Transport.mean([still, wind, spread, wind]).generator().toarray()
    np.testing.assert_allclose(found, (2 * wind.generator() + spread.generator()).toarray() / 4, rtol=1e-12)


def test_the_pairing_is_the_change_in_the_generator(transport):
    random, fluxes = np.random.default_rng(0), transport.fluxes
    parts = (each * random.uniform(1, 2, len(each)) for each in (fluxes.forward, fluxes.backward, fluxes.outflow))
    denser = transport.density * random.uniform(1, 2, len(transport.mass))
    other = replace(transport, density=denser, fluxes=Fluxes(fluxes.edges, *parts))
    left, right = random.normal(size=(2, len(denser))) * transport.free
    expected = transport.mass * left @ (other.generator() - transport.generator()) @ right
    assert TransportChange(transport, other).pairing(left, right).sum() == pytest.approx(expected, rel=1e-10)
    assert not TransportChange(transport, transport)
