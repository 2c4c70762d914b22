"""`infection-age` with seasons, campaigns and `extinction`."""

import numpy as np
import pytest
from helpers import SIR, line, orders
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import fem_epi as fe


def model(**changes):
    return fe.InfectionAge(**SIR | changes)


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize("by_age", ["", pytest.param(" + 0*a", marks=pytest.mark.slow)])
def test_seasons_and_a_campaign_between_steps_keep_the_order(by_age):
    rates = {"transmission": "(2 + x/5)*(1 + 0.7*sin(3*t))", "mortality": "3*(x < 4)*(0.73 < t)*(t < 1.57)"}
    space = line(10, 0.5)
    x, laplacian = space.mesh.points[:, 0], -space.stiffness().toarray() / space.mass[:, None]

    def change(t, u, cull):
        s, i = u.reshape(2, -1)
        caught = (2 + x / 5) * (1 + 0.7 * np.sin(3 * t)) * s * i
        return np.concatenate(
            [2 * laplacian @ s - caught, laplacian @ i + caught - (1 + cull * np.heaviside(4 - x, 0.5)) * i]
        )

    exact = np.concatenate([1 + 0 * x, 0.1 * np.exp(-x * x)])
    for span, cull in (((0, 0.73), 0), ((0.73, 1.57), 3), ((1.57, 3), 0)):
        exact = solve_ivp(change, span, exact, args=(cull,), rtol=1e-10, atol=1e-12).y[:, -1]
    timed = model(**{name: rate + by_age for name, rate in rates.items()})
    runs = [
        fe.evolve(timed, space, "0.1*exp(-x^2 - a)", dt=dt, end_time=3, estimate_error=False)
        for dt in (0.1, 0.05, 0.025)
    ]
    errors = [np.abs(np.concatenate([run.fields["susceptible"], run.fields["infected"]]) - exact).max() for run in runs]
    assert orders(errors) == pytest.approx([2, 2], abs=0.3)
    everyone = sum(runs[0].series[name] for name in ("susceptible", "infected", "recovered", "deaths"))
    assert np.ptp(everyone) < 1e-9 and runs[0].smallest_value >= 0 and says(runs[0], "does not repeat")
    caught = (2 + x / 5) * (1 + 0.7 * np.sin(9)) * exact[:21] * exact[21:]
    np.testing.assert_allclose(runs[-1].fields["incidence"], caught, rtol=0.03)


@pytest.mark.parametrize(("season", "mean"), [("3*(1 + 0.8*sin(pi*t))", 3), ("8*(t % 2 < 0.5)", 2)])
def test_seasonal_sir_follows_its_means(season, mean):
    found = fe.threshold(model(transmission=season, recovery="1 + 0.5*cos(pi*t)", period=2))
    expected = (mean, mean - 1, 2 * np.sqrt(mean - 1))
    assert (found.r0, found.growth_rate, found.minimal_speed) == pytest.approx(expected, rel=2e-5)


def test_a_seasonal_course_by_age_is_the_seir_model():
    """With `K = 1 − exp(−2a)` and removal at rate 1, the infectious have left a latent stage at rate 2."""
    found = fe.threshold(model(transmission="4*(1 + 0.9*cos(2*pi*t/3))*(1 - exp(-2*a))", period=3), tolerance=1e-6)

    def exponent(trial_r0):
        def change(t, u):
            return ([[-3, 4 * (1 + 0.9 * np.cos(2 * np.pi * t / 3)) / trial_r0], [2, -1]] @ u.reshape(2, 2)).ravel()

        end = solve_ivp(change, (0, 3), np.eye(2).ravel(), "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max()) / 3

    assert (found.r0, found.growth_rate) == pytest.approx((brentq(exponent, 1, 5), exponent(1)), rel=3e-5)
    assert found.r0 < 0.99 * 8 / 3


@pytest.mark.slow
def test_the_seasonal_speed_of_groups_that_diffuse_unequally():
    matrix = [[0, "4*(1 + sin(2*pi*t))"], [2, 0]]
    found = fe.threshold(model(transmission=matrix, infected_diffusion=[0.1, 1], period=1))

    def speed(rate):
        def change(t, u):
            return ([[0.1 * rate**2 - 1, 4 * (1 + np.sin(2 * np.pi * t))], [2, rate**2 - 1]] @ u.reshape(2, 2)).ravel()

        end = solve_ivp(change, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max()) / rate

    assert found.minimal_speed == pytest.approx(minimize_scalar(speed, bounds=(0.5, 4)).fun, rel=3e-5)


def test_a_seasonal_front_is_measured_over_whole_periods():
    seasonal = model(transmission="3*(1 + 0.8*sin(2*pi*t/3))", latency=0.3, period=3)
    run = fe.evolve(seasonal, line(120, 0.2), "0.1*(x < 2)*exp(-a)", dt=0.1, end_time=50)
    assert np.diff(run.speed_window) == pytest.approx(24)
    assert run.measured_speed == pytest.approx(run.minimal_speed, rel=0.01)


def test_a_rate_that_breaks_its_period():
    broken = model(transmission="2 + sin(2*pi*t)", mortality="t > 3", period=1)
    with pytest.raises(fe.InputError, match="parameters.mortality: does not repeat"):
        fe.threshold(broken)
    run = fe.evolve(broken, line(1, 0.5), "1e-9*exp(-a)", dt=0.02, end_time=5)
    assert run.r0 is None and run.series["infected"][-1] == pytest.approx(1e-9 * np.exp(3), rel=0.01)


def test_only_extinction_lets_a_belt_stop_a_front():
    arguments = (model(mortality="20*(abs(x - 20) < 3)"), line(40, 0.25), "0.1*(x < 2)*exp(-a)")
    crossed, held = (
        fe.evolve(*arguments, dt=0.1, end_time=60, extinction=each, estimate_error=False) for each in (None, 1e-6)
    )
    assert np.isfinite(crossed.fields["arrival_time"][-1]) and says(crossed, "numerics.extinction")
    assert np.isnan(held.fields["arrival_time"][100:]).all() and np.isfinite(held.fields["arrival_time"][40])
    assert not says(held, "extinction")


def test_a_return_from_next_to_nothing_is_doubted():
    run = fe.evolve(model(mortality="10*(1 < t)*(t < 4)"), line(4, 0.5), "0.01*exp(-a)", dt=0.1, end_time=45)
    assert says(run, "the infected fell to")
