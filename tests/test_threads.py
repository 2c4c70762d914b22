"""How work is shared among threads."""

import pytest

from fem_epi.core.threads import VARIABLE, over_rows


@pytest.mark.parametrize(("rows", "expected"), [(1, [(0, 1)]), (2, [(0, 1), (1, 2)]), (6, [(0, 2), (2, 4), (4, 6)])])
def test_every_thread_gets_rows_of_its_own(rows, expected, monkeypatch):
    monkeypatch.setenv(VARIABLE, "3")
    assert over_rows(lambda first, last: (first, last), rows, 10**6) == expected
