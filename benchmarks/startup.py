"""The wait for a command, from the shell."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import best, timed

SMALL = """
model = "age-sis"
task = "steady"
mesh = { shape = "rectangle", width = 1, height = 1, size = 0.1, boundary = "dirichlet" }
numerics = { dt = 0.05 }

[parameters]
max_age = 1
diffusion = 0.03
mortality = "1/(1 - a)"
fertility = "10*a*(1 - a)"
transmission = "1 + a"
vertical_transmission = 0.5
"""


def rows(outline):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "small.toml").write_text(SMALL)
        empty_cache = {**os.environ, "NUMBA_CACHE_DIR": folder}

        def command(*words):
            subprocess.run(
                [sys.executable, "-m", "fem_epi", *words],
                cwd=folder,
                env=empty_cache,
                check=True,
                stdout=subprocess.DEVNULL,
            )

        run = ("run", "small.toml", "--out", "result", "--overwrite")
        first, _ = timed(command, *run, "--set", "output.pictures=false")
        cached, _ = best(command, *run, "--set", "output.pictures=false", repeats=5)
        return [
            ("`fem-epi --help`", f"{best(command, '--help', repeats=5)[0]:.2f} s", ""),
            ("a small case, loops compiled", f"{cached:.2f} s", f"{best(command, *run)[0]:.1f} s with its pictures"),
            ("compiling that case's loops, once", f"{first - cached:.1f} s", ""),
        ]
