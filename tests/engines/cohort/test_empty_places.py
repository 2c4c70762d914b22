"""A compartment that nobody enters, and land where nobody lives."""

import numpy as np
import pytest
from helpers import line

import fem_epi as fe

SIS = {"infected": ["I"], "diffusion": 1, "mortality": 0.5, "flows": {"S -> I": "3*I/hosts", "I -> S": 1}}


def test_an_empty_compartment_leaves_the_wave_as_it_is():
    with_empty, without = (
        fe.profile(fe.Compartments(compartments=names, **SIS)) for names in (["S", "I", "V"], ["S", "I"])
    )
    assert with_empty.status == "done" and with_empty.front_width == pytest.approx(without.front_width, rel=1e-5)


def test_an_outbreak_stays_off_empty_land():
    model = fe.Compartments(compartments=["S", "I"], density="x < 6", **SIS)
    run = fe.evolve(model, line(10, 0.5), {"I": "0.1*(x < 1)"}, dt=0.25, end_time=20)
    np.testing.assert_allclose(run.fields["I"], 0.5 * np.heaviside(6 - run.mesh.points[:, 0], 0.5), atol=1e-3)
