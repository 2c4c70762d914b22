"""A checkpoint of the first release holds no count of the cases, so they are counted again from the case's start."""

import shutil

import pytest
from helpers import ROOT

import fem_epi as fe
from fem_epi.analysis.outcomes.runs import OTHER_START


@pytest.mark.parametrize("name, has_other_start", [("stopped_rollout", True), ("stopped_given_step", False)])
def test_a_resumed_run_warns_if_it_began_from_another_start(name, has_other_start, monkeypatch):
    """The release began the rollout with everyone vaccinated, and that case now begins with them susceptible."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "saved" / "format_1" / "compartments", "saved"))
    resumed = fe.run(f"{name}/case.toml", out=name, resume=True)
    assert resumed.status == "done" and (OTHER_START in resumed.warnings) == has_other_start
