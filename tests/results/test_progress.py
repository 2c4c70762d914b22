import itertools

import pytest
import tqdm.std

from fem_epi.results import progress


@pytest.fixture
def slow_clock(monkeypatch):
    seconds = itertools.count(0.0, 2.0)
    monkeypatch.setattr(tqdm.std, "time", lambda: next(seconds))


def test_the_bar_follows_each_stage_although_its_count_starts_again(slow_clock, capsys):
    bar = progress.Progress(True)
    for stage, count in (("r0", 18), ("state", 3)):
        for passes in range(1, count + 1):
            bar(stage, passes, None, 0.5)
    for total in (10, 40):
        for step in (1, 2):
            bar("steps", step, total)
    bar.close()
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("r0: pass 18", "state: pass 2", "2/10", "2/40"))


def test_quick_work_shows_no_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 600)
    bar = progress.Progress(True)
    for stage in ("r0", "state"):
        bar(stage, 1)
        bar(stage, 2)
    bar.close()
    assert not capsys.readouterr().err.strip()
