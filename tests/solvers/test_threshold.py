"""One linear system `u' = (F − V) u` in each form of operator, against dense eigenvalues."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from fem_epi.solvers.strains import strains_of
from fem_epi.solvers.threshold.adjoint import left_eigenvector, spectral_gap
from fem_epi.solvers.threshold.operators import GenerationMap, InvasionProblem, Pencil, PeriodOperator
from fem_epi.solvers.threshold.roots import growth_rate, reproduction_number


class Dense:
    pace, duration, weights = 1.0, 0.7, np.ones(1)

    def __init__(self, gains, losses):
        self.gains, self.losses, self.unit = gains, losses, np.eye(len(gains))

    def start(self, given):
        return np.ones((len(self.gains), 1)) if given is None else given

    def transposed(self):
        return type(self)(self.gains.T, self.losses.T)


class Generations(Dense, GenerationMap):
    is_transposed = False

    def __call__(self, vector, factor, discount=0.0):
        matrix = factor * self.gains @ np.linalg.inv(self.losses + discount * self.unit)
        return (matrix.T if self.is_transposed else matrix) @ vector, 0.0

    def transposed(self):
        other = Generations(self.gains, self.losses)
        other.is_transposed = True
        return other


class Period(Dense, PeriodOperator):
    def __call__(self, vector, factor, discount=0.0):
        return expm(self.duration * (factor * self.gains - self.losses)) @ vector, -discount * self.duration


class Steady(Dense, Pencil):
    ceiling = 10.0

    def new_infections(self, vector):
        return self.gains @ vector

    def inverse(self, factor, discount):
        inverse = np.linalg.inv(self.losses + discount * self.unit - factor * self.gains)
        return inverse.__matmul__ if inverse.sum(axis=1).min() > 0 else None


FORMS = pytest.mark.parametrize("form", [Generations, Period, Steady])


def drifting(strength, count=12):
    """The infected move one way faster than the other, so that the left and right eigenvectors differ."""
    moves = 0.9 * np.eye(count, k=-1) + 0.3 * np.eye(count, k=1)
    return np.diag(strength * np.linspace(2, 1, count)), np.diag(1 + moves.sum(axis=0)) - moves


def roots_of(matrix):
    return np.sort(np.linalg.eigvals(matrix).real)[::-1]


@FORMS
@pytest.mark.parametrize("strength", [0.5, 2.0])
def test_every_form_has_the_same_thresholds(form, strength):
    gains, losses = drifting(strength)
    problem = InvasionProblem(form(gains, losses))
    mode = reproduction_number(problem, 1e-10)
    growth = growth_rate(problem, 1e-10, mode)
    assert mode.converged and growth.converged
    assert mode.value == pytest.approx(roots_of(gains @ np.linalg.inv(losses))[0], rel=1e-8)
    assert growth.value == pytest.approx(roots_of(gains - losses)[0], rel=1e-7)


@pytest.mark.parametrize("form", [Period, Steady])
def test_the_left_eigenvector_is_that_of_the_transpose(form):
    gains, losses = drifting(1.0)
    operator = form(gains, losses)
    mode = reproduction_number(InvasionProblem(operator), 1e-10)
    left, matrix = left_eigenvector(operator.transposed(), mode).vector, gains / mode.value - losses
    assert np.abs(matrix.T @ left).max() < 1e-5 * left.max()
    assert np.abs(matrix.T @ mode.vector).max() > 1e-2 * mode.vector.max()


@FORMS
@pytest.mark.parametrize("gap", [0.0, 5e-4, 1e-2])
def test_the_gap_to_a_second_patch(form, gap):
    gains, losses = drifting(1.0, 3)
    operator = form(block_diag(gains, (1 - gap) * gains), block_diag(losses, losses))
    mode = reproduction_number(InvasionProblem(operator), 1e-10)
    left = left_eigenvector(operator.transposed(), mode)
    assert spectral_gap(operator, mode, left.vector) == pytest.approx(gap, rel=0.2)


def test_a_strain_that_the_start_lacks_is_found():
    operator = Generations(np.diag([2.0, 3.0]), np.eye(2))
    operator.strains = strains_of(np.eye(2, dtype=bool))
    assert reproduction_number(InvasionProblem(operator, np.array([[1.0], [0.0]])), 1e-10).value == pytest.approx(3)


@pytest.mark.parametrize("form", [Period, Steady])
def test_infected_that_last_by_themselves_have_an_infinite_reproduction_number(form):
    assert reproduction_number(InvasionProblem(form(np.eye(2), -np.eye(2))), 1e-9).value == math.inf
