"""The example of a belt against rabies."""

import cull_belt
import numpy as np
import pytest


@pytest.mark.slow
def test_the_belt_widens_with_the_logarithm_of_the_extinction_density():
    """In the belt the rabid fall off at the rate that the linear equations give on cells of that size."""
    size, onset, loss = 6, 13, 1
    removal = 73 + loss - 80 * 0.4 * onset / (onset + loss)
    decay = np.arccosh(1 + removal / 200 * size**2 / 2) / size
    narrow, wide = cull_belt.main(size=size, years=2.5, precision=4)
    assert narrow > 0 and wide - narrow == pytest.approx(np.log(100) / decay, abs=4)
