"""mypy passes a right script, and finds each slip in a wrong one."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

RIGHT = """
import numpy as np

import fem_epi as fe

space = fe.Space(fe.mesh.rectangle(2, 1, size=0.1), boundary={"left": "dirichlet"})
model = fe.AgeSIS(max_age=1, diffusion=0.05, mortality="1/(1 - a)", fertility=lambda a: a, transmission=np.float64(2),
                  vertical_transmission=0.5, data={"cure": 2}, recovery="cure")
result = fe.steady(model, space, dt="1/12", scheme="second-order", out="here", pictures=False)
later = fe.evolve(model.replace(recovery=3), space, result, end_time=2, accuracy=0.01)
total: float = result.r0 + later.prevalence + fe.load("here").summary["r0"]
root: float = fe.critical(fe.threshold, model, space, key="recovery", between=(0, 5), dt=0.1)
table = fe.sweep(fe.threshold, model, space, vary={"recovery": [1, 2]}, dt=0.1)
groups = fe.InfectionAge(max_age=1, susceptible_diffusion=1, infected_diffusion=[0.5, 1], transmission=[[5, 1], [1, 1]])
fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected=["u"])
"""
SLIPS = {
    "fe.Environment(diffusion=1, decay=1, shedding=1, recovery=1)": 'Missing named argument "infection"',
    'fe.Environment(diffusion=1, decay=1, shedding=1, recovery=1, infection="u", kernal="r < 1")': '"kernal"',
    'fe.Environment(diffusion=[1], decay=1, shedding=1, recovery=1, infection="u")': '"diffusion"',
    "fe.steady(model, space, tolerence=1e-6)": '"tolerence"',
    'fe.steady(model, space, scheme="kin")': '"scheme"',
    'fe.steady(model, space, pictures="no")': '"pictures"',
    "fe.steady(space, model)": "Argument 1",
    "fe.converge(fe.steady, model, space, dtt=0.1)": "dtt|overload",
    "result.r00": '"r00"',
    "result.r0.upper()": '"upper"',
    "fe.perodic": '"perodic"',
}


@pytest.mark.slow
def test_mypy_finds_each_slip_and_nothing_else():
    Path("script.py").write_text(RIGHT + "\n".join(SLIPS) + "\n")
    words = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(Path("script.py").absolute())]
    report = subprocess.run(words, cwd=ROOT, capture_output=True, text=True).stdout
    found = {}
    for line, message in re.findall(r"script\.py:(\d+): error: (.*)", report):
        found.setdefault(int(line) - RIGHT.count("\n") - 1, []).append(message)
    assert list(found) == list(range(len(SLIPS))), report
    assert all(re.search(words, found[number][0]) for number, words in enumerate(SLIPS.values())), report
