import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from helpers import SIS, command, start, summary, write_case

import fem_epi as fe
from fem_epi.plots import painter

SEASONAL = {
    "task": "periodic",
    "parameters": {"period": 0.5, "transmission": f"({SIS['transmission']})*(1 + x)*(1 + 0.9*cos(4*pi*t))"},
    "numerics": {"estimate_error": False},
    "output": {"pictures": True, "units": {"length": "miles"}},
}
MAPS = {"pictures/map.png", "pictures/mesh.png", "pictures/animation.gif"}


def pictures(folder):
    return {f"pictures/{path.name}": path.read_bytes() for path in Path(folder, "pictures").iterdir()}


@pytest.fixture
def opengl():
    if not painter.can_render():
        pytest.skip("there is no OpenGL")


@pytest.mark.slow
def test_another_process_draws_the_same_pictures_as_this_one(opengl):
    with start("run", write_case(**SEASONAL), "--out", "helped") as helped:
        assert command("run", "case.toml", "--out", "alone").code == 0
        helped.communicate()
    assert helped.returncode == 0 and pictures("helped") == pictures("alone")
    with painter.Painter() as other:
        other.order(fe.load("alone"))
        assert other.delivered() == {name: pictures("alone")[name] for name in MAPS}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trial", "fallback"),
    [("import os; os.abort()", True), ("import sys; sys.stdin.close(); print('noise')", False)],
    ids=["in the trial", "after it"],
)
def test_a_painter_that_dies_costs_no_picture(opengl, trial, fallback):
    script = (
        f"from fem_epi.plots import painter; painter.TRIAL = {trial!r}\n"
        f"from fem_epi.cli import main; main(['run', {write_case(**SEASONAL)!r}, '--out', 'out'])"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert set(pictures("out")) > MAPS
    assert any("matplotlib drew the maps" in text for text in summary("out")["warnings"]) == fallback


def test_a_trial_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(painter, "TRIAL", "import time; time.sleep(600)")
    monkeypatch.setattr(painter, "TRIAL_SECONDS", 0.1)
    with painter.Painter() as other:
        assert not other.has_opengl() and other.delivered() == {}


def test_a_style_that_the_user_may_have_set_keeps_the_drawing_here():
    import_module("matplotlib")
    assert painter.painter_if_useful() is None
