"""The list of compiled calls, against plain NumPy."""

import numpy as np
import pytest

from fem_epi.data.expressions.formula import apply, symbol
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.schedule import Calls, Schedule, as_cells


@pytest.mark.parametrize("backwards", [False, True])
def test_calls_go_by_time_and_then_by_part_on_any_number_of_threads(backwards, monkeypatch):
    start, found = np.random.default_rng(0).uniform(size=(2, 1, 1, 30_001)), []

    def reverse(cells):
        rows[cells[:, 0]] = rows[cells[:, 0], ..., ::-1]

    for threads in "123":
        monkeypatch.setenv("FEM_EPI_THREADS", threads)
        found.append(rows := start.copy())
        decay, double = (
            Bound(Program([each]), {"u": rows}, [rows]) for each in (apply("exp", -symbol("u")), 2 * symbol("u"))
        )
        parts = [(decay, [0, 0, 2], [0, 1, 0]), (reverse, [2], [0]), (double, [0, 1, 2], [0, 1, 0])]
        Schedule([Calls(each, np.array(times), as_cells(cells)) for each, times, cells in parts], 30_001, backwards)()
    first, second = start
    if backwards:
        expected = [np.exp(-2 * np.exp(-2 * first[..., ::-1])), np.exp(-2 * second)]
    else:
        expected = [2 * np.exp(-2 * np.exp(-first))[..., ::-1], 2 * np.exp(-second)]
    np.testing.assert_allclose(found[0], expected, rtol=1e-14)
    assert (found[0] == found[1]).all() and (found[0] == found[2]).all()
