"""Without age, the infected newborn are new infections."""

import pytest
from helpers import line

import fem_epi as fe


@pytest.mark.parametrize("space", [None, line(1, 0.25)], ids=["well mixed", "on a mesh"])
@pytest.mark.parametrize("transmission", [0, 3])
def test_r0_counts_them_with_the_others(transmission, space):
    """There are 2 hosts, and an infected one lasts 1/2. Taken for a smaller loss, its births would give 0 and 5."""
    model = fe.Compartments(
        compartments=["S", "I"],
        infected=["I"],
        diffusion=1,
        mortality=0.5,
        births={"S": 1, "I": "0.8*I"},
        flows={"S -> I": f"{transmission}*I", "I -> S": 1.5},
    )
    assert fe.threshold(model, space).r0 == pytest.approx((2 * transmission + 0.8) / 2)
