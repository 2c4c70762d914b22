"""`compartments` with age against the second release: the whole warm command, without pictures.

The cases are in `benchmarks/speed/`. Where a case leaves its steps to be chosen, the error of each side is taken
against a run on the same mesh with a far finer `accuracy`. If ours is the larger, we are timed at a finer accuracy.
Where a case gives its steps, the two sides must agree.
"""

import tempfile
import tomllib
from pathlib import Path

import tomli_w

from benchmarks import command
from benchmarks.command import ROOT, fastest
from benchmarks.measure import require_same
from fem_epi.cases.portable import with_paths
from fem_epi.core.threads import core_count

SPEED = ROOT / "benchmarks" / "speed"
CASES = [
    *(SPEED / f"{name}.toml" for name in ("people", "foxes", "measles", "daily")),
    ROOT / "examples" / "fox_rabies.toml",
    SPEED / "even_measles.toml",
]
FIGURES = ("r0", "prevalence", "prevalence_min", "prevalence_max", "population", "incidence")
FINE = {"accuracy": 1e-4, "estimate_error": False}
# The release takes a jump in space at the nodes, which moves the figures of the fox rabies by this much.
SAME = 0.05


def copy(source, folder, name, **changes):
    """Without pictures, and with those changes to its sections."""
    case = with_paths(tomllib.loads(source.read_text("utf-8")), lambda key, path: str(source.parent / path))
    for section, keys in (changes | {"output": {"pictures": False}}).items():
        case[section] = case.get(section, {}) | keys
    (path := folder / f"{source.stem}_{name}.toml").write_text(tomli_w.dumps(case), "utf-8")
    return path, case


def error(run, true):
    """The greatest relative one of the main figures."""
    keys = [key for key in FIGURES if true.summary.get(key) and run.summary.get(key)]
    return max(abs(run.summary[key] / true.summary[key] - 1) for key in keys)


def against_release(source, folder, release):
    path, case = copy(source, folder, "plain")
    ours, theirs = fastest(path), command.run(path, package=release)
    if "dt" in case["numerics"]:
        require_same(1, 1 + error(ours, theirs), SAME, f"{source.name} in the release")
        accuracy = f"the figures differ by {error(ours, theirs):.1g}"
    else:
        true = command.run(copy(source, folder, "fine", numerics=FINE)[0])
        asked = case["numerics"]["accuracy"]
        accuracy = f"an error of {error(ours, true):.1g} against {error(theirs, true):.1g}"
        while error(ours, true) > error(theirs, true) and asked > 3 * FINE["accuracy"]:
            asked /= 3
            ours = fastest(copy(source, folder, "finer", numerics={"accuracy": asked})[0])
        if asked < case["numerics"]["accuracy"]:
            accuracy += (
                f" at its own accuracy, so ours is timed at {asked:.1g}, with an error of {error(ours, true):.1g}"
            )
    return (
        f"`{source.relative_to(ROOT).as_posix()}`, against the release",
        f"{theirs.seconds / ours.seconds:.1f} times",
        f"{ours.seconds:.1f} s and {ours.gigabytes:.2f} GB against {theirs.seconds:.1f} s and "
        f"{theirs.gigabytes:.2f} GB; {accuracy}",
    )


def scaling(source, folder, size):
    """With the nodes, from that size of the mesh to one with ten times as many, and there with the cores."""
    small, large = (copy(source, folder, k, mesh={"size": size / 10 ** (k / 2)})[0] for k in (0, 1))
    few, many, alone = fastest(small, 2), command.run(large), command.run(large, one_core=True)
    nodes = f"{many.summary['nodes']:,} nodes"
    return [
        (
            f"`{source.name}` on {nodes} against {few.summary['nodes']:,}",
            f"{many.seconds / few.seconds:.1f} times",
            f"{many.seconds:.1f} s and {many.gigabytes:.2f} GB against {few.seconds:.1f} s",
        ),
        (f"the same on {core_count()} cores against one", f"{alone.seconds / many.seconds:.1f} times", f"on {nodes}"),
    ]


def rows(outline):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = command.release(folder, command.SECOND_RELEASE)
        # The release compiles its loops in a first run of each kind.
        for source in CASES[1], CASES[4]:
            coarse = {"mesh": {"size": 10}, "numerics": {"dt": "1/6", "estimate_error": False}}
            command.run(copy(source, folder, "first", **coarse)[0], package=release)
        found = [against_release(source, folder, release) for source in CASES]
        found += scaling(SPEED / "daily.toml", folder, 4) + scaling(SPEED / "measles.toml", folder, 16)
        example = command.run(copy(ROOT / "examples" / "measles.toml", folder, "shipped")[0])
    cost = f"{example.seconds:.0f} s, {example.gigabytes:.2f} GB"
    return [*found, ("`examples/measles.toml`", cost, f"{example.summary['nodes']:,} nodes")]
