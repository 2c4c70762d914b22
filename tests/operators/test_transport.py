"""Movement and a coupling that are not symmetric, in every task, judged by dense matrices that are written out here.

The coupling is a kind that the package does not have, and is defined here alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from flow_models import solved
from helpers import assert_adjoint, line, scattered_mesh
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.ageless.discretisation.splitting import SMALL_MESH
from fem_epi.engines.cohort.discretisation import movement
from fem_epi.operators.coupling.coupling import Coupling, Reach
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.drift import Drift
from fem_epi.operators.transport.fluxes import Fluxes
from fem_epi.operators.transport.transport import Transport, TransportChange

DATA = {"v": 0.3, "k": 0.05, "beta": 6.0, "tilt": 0.5}
RECOVERY, DEATH, LIFE = 1.0, 0.5, 2.0
SEASON = "(1 + 0.5*cos(2*pi*t))"


def river(aged, seasonal=False, data=DATA):
    return fe.Compartments(
        compartments=["S", "I"],
        infected="I",
        data=data,
        diffusion="k",
        drift={"S": "v", "I": "2*v"},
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

    def __init__(self, space, data=DATA):
        self.x, self.mass, self.nodes = space.mesh.points[:, 0], space.mass, space.nodes
        size, density = self.x[1] - self.x[0], np.exp(data["tilt"] * self.x)
        self.transmission, self.moves = data["beta"] * (1.5 - self.x), []
        for speed in (data["v"], 2 * data["v"]):
            matrix = np.zeros((self.nodes, self.nodes))
            for i in range(self.nodes - 1):
                # The steady flux along the edge, with the density of the nearer node.
                k = data["k"]
                halves = [quad(lambda s, q=speed / k: np.exp(-q * s), s, s + size / 2)[0] for s in (0, size / 2)]
                resistance = (halves / density[i : i + 2]).sum() / k
                flux = np.array([1, -np.exp(-speed * size / k)]) / density[i : i + 2] / resistance
                matrix[i : i + 2, i : i + 2] += np.outer([-1, 1], flux)
            self.moves.append(matrix / self.mass[:, None] - DEATH * np.eye(self.nodes))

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

    def matrix(self, force):
        recovery = RECOVERY * np.eye(self.nodes)
        return np.block([[self.moves[0] - np.diag(force), recovery], [np.diag(force), self.moves[1] - recovery]])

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
            return self.matrix(force) @ u + np.repeat([1, 0], self.nodes)

        found = solve_ivp(change, (0, times[-1]), start.ravel(), "LSODA", times, rtol=1e-8, atol=1e-10)
        return found.y.T.reshape(len(times), 2, -1)

    def cohort_course(self, steps, periods):
        """With age, under the season, by the trapezoid rule on the characteristics: the infected at each step."""
        dt, count = 1 / steps, round(LIFE * steps)
        weights, step = dt * np.r_[0.5, np.ones(count - 1), 0.5], expm(dt * self.matrix(0 * self.x)).T
        older, hosts = expm(dt * self.moves[0]), np.ones((count + 1, self.nodes))
        for age in range(count):
            hosts[age + 1] = older @ hosts[age]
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
            u[1:] = u[:-1] @ step
            u[0] = np.repeat([1, 0], self.nodes)
            infect((number + 0.75) * dt)
            u[0] = np.repeat([1, 0], self.nodes)
            totals.append(weights @ u[:, self.nodes :])
        return np.array(totals)


SMALL = line(1, 1 / 8)
with_and_without_age = pytest.mark.parametrize("aged", [False, True], ids=["without age", "with age"])


def steps(aged, count):
    return {"dt": 1 / count} if aged else {}


def infected_of(result):
    """At phase 0, or at the end."""
    state = result.state
    return state["age_weights"] @ state["I"][0] if "ages" in state else state["densities"][1]


@with_and_without_age
def test_r0_and_the_steady_state(aged):
    result, dense = solved(fe.steady, river(aged), SMALL, **steps(aged, 50)), Dense(SMALL)
    assert result.r0 == pytest.approx(dense.r0(aged), rel=5e-4 if aged else 1e-7)
    np.testing.assert_allclose(infected_of(result), dense.steady_infected(aged), rtol=1e-3 if aged else 1e-7)
    assert abs(Dense(SMALL, DATA | {"v": 0}).r0(aged) / result.r0 - 1) > 0.03


@with_and_without_age
def test_the_derivatives_of_r0(aged):
    derivatives = solved(fe.sensitivity, river(aged), SMALL, **steps(aged, 50)).derivatives
    for name, value in DATA.items():
        low, high = (Dense(SMALL, DATA | {name: value + shift}).r0(aged) for shift in (-1e-5, 1e-5))
        assert derivatives[name] == pytest.approx((high - low) / 2e-5, rel=3e-3 if aged else 1e-5), name


@pytest.mark.slow
@with_and_without_age
def test_the_derivatives_of_a_seasonal_r0(aged):
    derivatives = solved(fe.sensitivity, river(aged, True), SMALL, dt=1 / 40).derivatives
    for name in ("v", "tilt"):
        models = (river(aged, True, DATA | {name: DATA[name] + shift}) for shift in (-1e-3, 1e-3))
        low, high = (solved(fe.threshold, each, SMALL, dt=1 / 40).r0 for each in models)
        assert derivatives[name] == pytest.approx((high - low) / 2e-3, rel=5e-3), name


@with_and_without_age
def test_the_periodic_state(aged):
    result, dense = solved(fe.periodic, river(aged, True), SMALL, dt=1 / 80), Dense(SMALL)
    course = dense.cohort_course(80, 8) if aged else dense.course(np.ones((2, SMALL.nodes)), [30.0])[:, 1]
    np.testing.assert_allclose(infected_of(result), course[-1], rtol=3e-3)


@with_and_without_age
@pytest.mark.parametrize("nodes", [9, pytest.param(SMALL_MESH + 7, marks=pytest.mark.slow)])
def test_a_run(aged, nodes, monkeypatch):
    monkeypatch.setattr(movement, "MOST_STENCIL_NODES", SMALL_MESH)
    space = line(1, 1 / (nodes - 1))
    dense = Dense(space)
    result = solved(fe.evolve, river(aged, True), space, {"I": 0.1}, dt=1 / 40, end_time=1)
    if aged:
        expected = dense.cohort_course(80, 1)[-1]
    else:
        expected = dense.course(np.outer([0.9, 0.1], dense.lifetime(dense.moves[0], False).sum(axis=1)), [1.0])[0, 1]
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
        sums["sick"] = replace(sums["sick"], kernel=Downwind(self.data["wind"]))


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
