"""What the scheme tells the tasks before any work, and what it refuses then."""

import pytest
from helpers import line, sis

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS, solve
from fem_epi.core.observer import Observer
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.solvers.options import Job, Numerics

SEASONAL = {"period": 0.5, "transmission": "2*(1 + x)*(1 + 0.5*cos(4*pi*t))", "contact": "1 + a*b"}


def scheme(model, task="periodic", guess=None, is_auxiliary=False, **numerics):
    job = Job(TASKS[task].needs, Numerics(**numerics), guess=guess, is_auxiliary=is_auxiliary)
    return AgeSISScheme(model, line(1, 0.1), job, Observer())


def test_the_step_must_divide_the_spans_and_knows_the_jumps():
    (rule,) = scheme(sis(period=0.5, mortality=2, fertility="(a > 0.3)*(t % 0.5 < 0.2)", recovery=40)).step_rules()
    assert (list(rule.spans), list(rule.jumps)) == ([1, 0.5], [0.2, 0.3])
    assert rule.coarsest == pytest.approx(1 / 42, rel=0.05)


def test_an_auxiliary_run_from_a_guess_finds_the_same_state_sooner_and_no_bounds():
    model, options = sis(**SEASONAL), {"scheme": "second-order", "is_auxiliary": True}
    coarse = solve("periodic", scheme(model, dt=1 / 8, **options))
    cold, warm = (
        solve("periodic", scheme(model, guess=guess, dt=1 / 24, **options)).figures for guess in (None, coarse.state)
    )
    assert (warm["r0"], warm["prevalence"]) == pytest.approx((cold["r0"], cold["prevalence"]), rel=1e-7)
    assert warm["sweeps"] < cold["sweeps"] and warm["prevalence_bounds"] is None


@pytest.mark.parametrize("window", ["(2 < t < 4)", "(33.01 < t < 33.02)", "exp(-(t - 20)^2)"])
@pytest.mark.parametrize("task", ["evolve", "periodic", "steady"])
def test_a_rate_that_breaks_its_period_later_is_refused(window, task):
    extra = {"initial": 0.1, "end_time": 40} if task == "evolve" else {}
    with pytest.raises(fe.InputError, match="parameters.mortality"):
        getattr(fe, task)(sis(period=1, mortality=f"1 + 3*{window}"), line(1, 0.5), dt=0.25, **extra)
