"""The model-free solvers, against dense linear algebra and closed forms."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from fem_epi.solvers.krylov import Root, leading_eigenpair, log_radius, unit_radius
from fem_epi.solvers.newton import newton_krylov


def laplacian(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def test_a_close_second_eigenvalue_takes_restarts():
    matrix = np.eye(150) - laplacian(150) / 4
    pair = leading_eigenpair(matrix.__matmul__, np.linspace(1, 2, 150), 1e-10, rank=np.real)
    assert pair.converged and pair.passes > 30 and pair.vector.min() > 0
    assert pair.value == pytest.approx(1 - math.sin(math.pi / 302) ** 2, abs=1e-13)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [float, complex])
def test_the_greatest_modulus_may_be_complex(seed, kind):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.normal(size=(80, 80)))[0]
    blocks = np.diag(random.uniform(-0.95, 0.95, 80))
    blocks[:2, :2] = [[0.6, 0.8], [-0.8, 0.6]]
    pair = leading_eigenpair((vectors @ blocks @ vectors.T).__matmul__, np.ones(80, kind), 1e-9)
    assert pair.converged and (pair.value.real, abs(pair.value.imag)) == pytest.approx((0.6, 0.8))


def test_too_few_passes_are_reported():
    assert not leading_eigenpair(laplacian(99).__matmul__, np.linspace(0, 1, 99), 1e-9, max_passes=5).converged


def divided(gains, losses):
    return lambda trial_r0, start, allowed: log_radius(expm(gains / trial_r0 - losses).__matmul__, start, allowed)


@pytest.mark.parametrize("strength", [1e-3, 1, 30])
def test_the_reproduction_number_is_the_radius_of_the_next_generation(strength):
    gains, losses = np.diag(strength * np.linspace(0, 3, 40)), np.eye(40) + 20 * laplacian(40)
    root = unit_radius(divided(gains, losses), np.ones(40), 1.0, 1e-9)
    assert root.converged
    assert root.value == pytest.approx(np.abs(np.linalg.eigvals(np.linalg.solve(losses, gains))).max(), rel=1e-8)


def test_a_radius_that_never_crosses_one():
    assert unit_radius(divided(np.zeros((2, 2)), np.eye(2)), np.ones(2), 1.0, 1e-9).value == 0
    assert unit_radius(divided(np.eye(2), -np.eye(2)), np.ones(2), 1.0, 1e-9).value == math.inf


def test_newton_finds_an_unstable_state_and_not_zero():
    """Ricker's map, whose positive fixed point repels for a rate above 2."""
    rates = np.linspace(2.5, 3.5, 7)
    found = newton_krylov(lambda u: u * np.exp(rates - u), np.full(7, 1e-2), lambda u: np.array(1e-9), 1e-10)
    assert found.converged and found.state == pytest.approx(rates, rel=1e-9)


def test_newton_says_when_there_is_no_state():
    assert not newton_krylov(lambda u: 2 * u + 1, np.ones(3), lambda u: np.array(1e-9), 1e-10).converged


@pytest.mark.parametrize("tolerance", [1e-4, 1e-11])
@pytest.mark.parametrize("fading", [1e-7, 1e-2])
@pytest.mark.parametrize("r0", [1e-3, 0.3, 0.9, 1.1, 1e3])
def test_a_stage_that_fades_slowly_by_itself_is_not_taken_for_the_threshold(r0, fading, tolerance):
    def growth(trial_r0, start, allowed):
        return Root(max(100 * (r0 / trial_r0 - 1), -fading), start, True, 1)

    root = unit_radius(growth, np.ones(1), 1.0, tolerance, 100)
    assert root.converged and root.value == pytest.approx(r0, rel=30 * tolerance)
