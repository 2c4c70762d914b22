"""The fixed point and its enclosure, on a map whose fixed point is known."""

import numpy as np
import pytest
from helpers import line

from fem_epi.core.observer import Observer
from fem_epi.operators.transport.operator import Operator
from fem_epi.solvers.fixed_point import FixedPoint
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.ground_state import GroundStateTransform

GROWTH = np.array([[1.5], [2.0], [4.0]])


def saturating(u, accuracy=0.0, discount=1.0):
    return discount * GROWTH * u / (1 + u)


def enclosed(apply, max_passes):
    """The sides that were proved."""
    space, latest, sides = line(1, 0.5), [], {}

    def watched(u, *rest):
        latest[:] = [u]
        return apply(u, *rest)

    def keep(side, accuracy):
        sides[side] = latest[0]
        return True

    ground_state = GroundStateTransform(Operator(space.mass, 1e-9 * space.stiffness()))
    iteration = FixedPoint(watched, np.full((3, 1), 9.0), np.full((3, 1), 9.0), ground_state, 1.0, 1)
    iteration.solve(1e-8, max_passes, Iterates(Observer()))
    return iteration, keep, sides


@pytest.mark.parametrize("moved", [1, 0.999, 1.001])
def test_the_sides_enclose_the_fixed_point_even_from_a_wrong_one(moved):
    iteration, keep, sides = enclosed(saturating, 100)
    np.testing.assert_allclose(iteration.u, GROWTH - 1, rtol=1e-7)
    iteration.u = moved * iteration.u
    assert iteration.enclose(1e-8, keep)
    assert (sides["lower"] < GROWTH - 1).all() and (sides["upper"] > GROWTH - 1).all()


def test_a_map_that_only_shrinks_has_no_lower_side_above_nothing():
    shrinks = []
    iteration, keep, sides = enclosed(lambda u, *rest: 0.5 * u if shrinks else saturating(u, *rest), 100)
    shrinks.append(True)
    proved = iteration.enclose(1e-8, keep)
    assert not proved or sides["lower"].max() < 1e-25
