"""A steady state on a million nodes with 50 ages, from the outline to the VTK files, with its error estimates."""

import tempfile
from pathlib import Path

import fem_epi as fe
from benchmarks import command

# In km and years. Hosts that keep to a home range are what calls for so fine a mesh; a step's cost grows with the
# diffusion over the square of the size.
BADGERS = fe.AgeSIS(
    max_age=10,
    diffusion=0.5,
    mortality="0.3 + 1/(10 - a)",
    fertility="a^2*exp(-a/1.5)",
    transmission=0,
    contact=0.5,
    recovery="0.3 + 0.05*(lat - 50)",
    vertical_transmission=0.3,
    population=600_000,
)
SIZE = 0.497


def measure(outline, size):
    with tempfile.TemporaryDirectory() as folder:
        sections = {"numerics": {"dt": 0.2, "scheme": "second-order"}, "output": {"pictures": False}}
        run = command.run(command.write_case(Path(folder), outline, size, BADGERS, "steady", **sections))
        return run, sum(path.stat().st_size for path in run.folder.rglob("*.vtu"))


def rows(outline):
    run, written = measure(outline, SIZE)
    detail = (
        f"{run.gigabytes:.1f} GB of memory; {written / 1e6:.0f} MB of VTK; prevalence {run.summary['prevalence']:.4f}"
    )
    return [(f"a steady state on {run.summary['nodes']:,} nodes × 50 ages, whole", f"{run.seconds:.0f} s", detail)]
