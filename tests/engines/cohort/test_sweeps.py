"""A compiled sweep against the steps in time, and its short cuts against the whole contents."""

import numpy as np
import pytest
from flow_models import foxes, write_contacts
from helpers import line

import fem_epi as fe
from fem_epi.engines.cohort.discretisation.blocks import in_blocks
from fem_epi.engines.cohort.discretisation.cohorts import Jumps
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import births, flows
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.discretisation.movement import DENSE_NODES
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.cohort.sweeps import sweep
from fem_epi.engines.cohort.sweeps.generation import Generation
from fem_epi.operators.timeline.averages import Breaks


def generation_on(space, phase, **keys):
    """Half the cohorts are empty. A step is 1/8, and a pulse falls on an age within a cohort."""
    model = foxes(
        max_age=2,
        births="6*adults/(1 + adults)*(t % 1 < 0.5)",
        diffusion={"I": 0.03, "default": "0.01*(1 + (a > 1))"},
        data={"survey": write_contacts([[1, 2], [2, 5]], ["0-1", "1+"])},
        sums={"adults": {"of": "hosts", "weight": "b > 0.5"}, "sick": {"of": "I", "contacts": "survey"}},
        pulses=[{"flow": "S -> R", "share": "0.2*x", "phase": phase}, {"flow": "S -> R", "share": 0.4, "age": 0.6}],
        **keys,
    ).system
    model, places, jumps = (
        in_blocks(model),
        {"hosts": Place.on(model.hosts, space)},
        Jumps(Breaks(), Breaks(), Breaks()),
    )
    community = Community(model, places, [CohortGrid(2, 8, 2, 8, [0.6])], [jumps])
    generation = Generation(community, flows(model), births(model), [np.ones(space.nodes)])
    return generation, np.random.default_rng(0).uniform(size=generation.totals.shape)


SPACES = {
    "small": lambda: line(2, 0.1),
    "large, with a lethal edge": lambda: fe.Space(fe.mesh.interval(2, 2 / (DENSE_NODES + 10)), boundary="dirichlet"),
}


@pytest.mark.parametrize("space", SPACES)
def test_the_sums_that_a_sweep_gathers_are_those_of_its_contents(space):
    generation, totals = generation_on(SPACES[space](), phase=0.3)
    # With a tape, no cohort is passed over.
    expected = generation.totals.gathered(generation.contents(totals, tapes={}))
    np.testing.assert_allclose(generation(totals), expected, rtol=1e-13)
    np.testing.assert_allclose(generation.totals.gathered(generation.contents(totals)), expected, rtol=1e-13)


@pytest.mark.parametrize("space", SPACES)
def test_steps_in_time_with_the_same_sums_repeat_the_state_of_a_sweep(space):
    generation, totals = generation_on(SPACES[space](), phase=0.25)
    stepper, ranks = CohortStepper(generation.community, generation.replacement, True), generation.totals.ranks
    stepper.load(opening := generation.opening(totals))
    for step in range(len(totals)):
        stepper.advance(step, {name: totals[[step], each] for name, each in ranks.items()})
    assert all(each.any() for each in opening.values())
    np.testing.assert_allclose(stepper.state, stepper.packed(opening), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("phase", [0.25, 0.3])
def test_in_a_seasonal_wind_cohorts_that_wait_for_their_birth_give_the_same_in_fewer_calls(phase):
    found, calls = [], []
    for do_wait in (True, False):
        generation, totals = generation_on(SPACES["small"](), phase, drift="0.1*x*cos(2*pi*t + 1)")
        (only,) = generation._pass.sweeps.values()
        only._waits *= do_wait
        found.append([generation(totals), *generation.opening(totals).values(), *generation.contents(totals).values()])
        calls.append(sum(len(each._lines) for schedules in only._schedules.values() for each in schedules))
    for waiting, side_by_side in zip(*found, strict=True):
        np.testing.assert_allclose(waiting, side_by_side, rtol=1e-13)
    assert calls[0] < calls[1]


def test_threads_that_share_the_cohorts_change_no_digit(monkeypatch):
    generation, totals = generation_on(SPACES["small"](), 0.3)
    expected, found = generation(totals), []
    monkeypatch.setattr(sweep, "SHARED", 1)
    monkeypatch.setattr("fem_epi.core.threads.WORTHWHILE", 1)
    for threads in (1, 2):
        monkeypatch.setenv("FEM_EPI_THREADS", str(threads))
        generation, totals = generation_on(SPACES["small"](), 0.3)
        found.append(generation(totals))
        (only,) = generation._pass.sweeps.values()
        assert set(map(len, only._schedules.values())) == {threads}
    assert (found[0] == found[1]).all()
    np.testing.assert_allclose(found[0], expected, rtol=1e-13)
