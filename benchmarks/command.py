"""Runs `fem-epi run` in a process of its own, for this checkout or for a release."""

import json
import math
import os
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

import shapely
import tomli_w
from shapely.affinity import scale, translate

import fem_epi as fe
from benchmarks.cases import AREA, ISLAND
from fem_epi.core.threads import VARIABLE

ROOT, FIRST_RELEASE, SECOND_RELEASE = Path(__file__).parents[1], "6f9fc1d", "a5072ee"


@dataclass
class Run:
    seconds: float
    processor_seconds: float
    gigabytes: float
    summary: dict
    folder: Path


def release(folder, commit):
    """Unpacks it there."""
    subprocess.run(["git", "archive", "-o", folder / "release.tar", commit, "fem_epi"], cwd=ROOT, check=True)
    with tarfile.open(folder / "release.tar") as archive:
        archive.extractall(folder / "release", filter="data")
    return folder / "release"


def write_case(folder, outline, size, model, task, **sections):
    """With no outline, the island stands in for Great Britain, at its area and latitude."""
    if outline is None:
        island = shapely.from_geojson(ISLAND.read_text())
        factor, middle = math.sqrt(AREA / fe.mesh.from_outline(ISLAND, 10).area), island.centroid
        wider = math.cos(math.radians(middle.y)) / math.cos(math.radians(54))
        outline = folder / "coast.geojson"
        outline.write_text(
            shapely.to_geojson(translate(scale(island, factor * wider, factor, origin=middle), 0, 54 - middle.y))
        )
    mesh = {"outline": str(Path(outline).absolute()), "size": size}
    case = {"model": model.name, "task": task, "mesh": mesh, "parameters": model.given, **sections}
    (path := folder / f"{task}_{size:g}.toml").write_text(tomli_w.dumps(case))
    return path


def keep_to_one_core():
    """This process and those that it starts, where the system can."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def run(case, package=ROOT, one_core=False):
    """From the start of Python to the last file."""
    folder, environment = case.with_suffix(""), os.environ | {"PYTHONPATH": str(package), VARIABLE: "1" * one_core}
    words = [sys.executable, "-P", "-m", "fem_epi", "run", case, "--out", folder, "--overwrite"]
    started = time.perf_counter()
    with subprocess.Popen(
        words, env=environment, stdout=subprocess.DEVNULL, preexec_fn=keep_to_one_core if one_core else None
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    summary = {} if status else json.loads((folder / "summary.json").read_text())
    is_proved = summary.get("prevalence_bounds") and summary["floquet_multiplier"] is not None
    if not summary or (summary["model"] == "age-sis" and not is_proved):
        raise AssertionError(f"{case.name} gave no complete answer")
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return Run(seconds, usage.ru_utime + usage.ru_stime, gigabytes, summary, folder)


def fastest(case, repeats=3, **how):
    return min((run(case, **how) for _ in range(repeats)), key=lambda each: each.seconds)
