"""Each check behind a reported bound can fail, and each figure of stability is the right one."""

import numpy as np
import pytest
import shapely
from helpers import line, sis, square

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.age_sis.monotone import Monotone
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.solvers.options import Job, Numerics


def test_iterates_that_move_the_wrong_way_are_not_ordered():
    (part,) = (
        AgeSISScheme(sis(), square(), Job(TASKS["steady"].needs, Numerics(dt=0.1)), Observer()).discretised().parts
    )
    growing = part.linearisation(None)(1e-10)
    for upper, lower, ordered in [(1, None, True), (1e-3, None, False), (1, 0.99, False)]:
        iteration = Monotone(part.generation, growing)
        iteration.lower = iteration.lower if lower is None else lower * iteration.upper
        iteration.upper, iteration.history = upper * iteration.upper, iteration.history[:1]
        iteration.run(0.0, 1)
        assert iteration.ordered == ordered


@pytest.mark.parametrize("method", ["accelerated", "monotone"])
def test_contact_with_more_infected_than_hosts_proves_no_bounds(method):
    model = sis(period=1, fertility="a*(1 + 0.5*sin(2*pi*t))", transmission=2, contact=0.1, vertical_transmission=1)
    cycle = fe.periodic(model, line(1, 0.5), dt=0.1, method=method)
    assert (cycle.state["infected"] > 1.01 * cycle.state["hosts"]).any()
    assert cycle.prevalence_bounds is None and cycle.floquet_multiplier is None


def test_the_multiplier_is_that_of_the_slowest_piece():
    def multiplier(transmission, *lefts):
        outline = shapely.MultiPolygon([shapely.box(left, 0, left + 1, 1) for left in lefts])
        model = sis(population=len(lefts), transmission=transmission)
        return fe.steady(model, fe.Space(fe.mesh.from_outline(outline, 0.5)), dt=0.05).floquet_multiplier

    slow, fast = multiplier(1.5, 0), multiplier(3, 0)
    assert slow > 1.2 * fast
    assert [multiplier(rate, 0, 2) for rate in ("1.5 + 1.5*(x > 1.5)", "3 - 1.5*(x > 1.5)")] == pytest.approx(
        [slow] * 2, rel=1e-5
    )


@pytest.mark.parametrize("contact", [0.5, 3])
def test_the_attraction_rate_is_for_each_unit_of_time(contact):
    """With q = 1 and rates that ignore age, `p' = κ p (1 − p) − δ p`, which nears its limit at the rate `|κ − δ|`."""
    model = sis(
        period=0.25, mortality=1, fertility=2, transmission=0, contact=contact, recovery=1, vertical_transmission=1
    )
    cycle = fe.periodic(model, line(1, 0.5), dt=1 / 64, scheme="second-order")
    assert cycle.attraction_rate == pytest.approx(abs(contact - 1), rel=2e-3)
    assert cycle.floquet_multiplier == pytest.approx(np.exp(-0.25 * abs(contact - 1)), rel=2e-3)


@pytest.mark.parametrize("contact", [0, "3*exp(-a*b)"])
def test_the_second_order_multiplier_is_what_a_disturbance_shrinks_by(contact):
    model = sis(period=1, mortality="1 + x", transmission="2*(1 + 0.5*cos(2*pi*t))", contact=contact, recovery="x")
    space, options = line(1, 0.25), {"dt": 0.1, "scheme": "second-order", "tolerance": 1e-12}
    cycle = fe.periodic(model, space, **options)
    periods = round(14 / cycle.attraction_rate)
    gaps = (
        fe.evolve(model, space, 1, end_time=periods, **options).series["infected"][::10] - cycle.series["infected"][0]
    )
    assert gaps[-1] / gaps[-2] == pytest.approx(cycle.floquet_multiplier, rel=0.01)
