"""The Floquet exponent of a small system."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi.fronts.floquet import Phases


def relay(t):
    """Three species pass the infection round, each in its own season, so that the order in time matters."""
    return np.roll(np.diag(3 * (1 + np.cos(np.pi * t - 2 * np.pi * np.arange(3) / 3))), 1, axis=0) - np.diag([1, 2, 3])


def test_a_relay_with_a_pulse_against_its_monodromy_matrix():
    def carried(start, span):
        run = solve_ivp(lambda t, u: (relay(t) @ u.reshape(3, 3)).ravel(), span, start.ravel(), rtol=1e-11, atol=1e-13)
        return run.y[:, -1].reshape(3, 3)

    cull = np.diag([0.1, 1, 1])
    exact = np.log(np.abs(np.linalg.eigvals(carried(cull @ carried(np.eye(3), (0, 0.7)), (0.7, 2)))).max()) / 2
    phases = Phases.between(np.array([0, 0.7, 2]), 101)
    assert phases.exponent(np.array([relay(t) for t in phases.times]), {0.7: cull}) == pytest.approx(exact, abs=1e-6)
