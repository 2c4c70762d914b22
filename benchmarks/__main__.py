"""`python -m benchmarks [NAME ...] [--outline GEOJSON]` prints a Markdown table."""

import argparse
import platform
import re
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import apart
from fem_epi.core.threads import core_count

# Each module here that has `rows` is a benchmark.
NAMES = [
    path.stem for path in sorted(Path(__file__).parent.glob("[!_]*.py")) if "\ndef rows(" in path.read_text("utf-8")
]
LONG = ("fitting", "mesh_errors", "declarations", "million", "random_problems")


def machine():
    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = re.search(r"model name\s*: (.*)", described)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    name = processor[1] if processor else platform.machine()
    return f"{name}, {core_count()} cores; Python {platform.python_version()}, {libraries}"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"some of {', '.join(NAMES)} (default: all but the long ones)"
    )
    parser.add_argument("--outline", type=Path, help="a coastline in degrees (default: the shipped island, enlarged)")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    print(f"{machine()}\n\n| work | measured | detail |\n|---|---|---|", flush=True)
    for name in arguments.names or [name for name in NAMES if name not in LONG]:
        rows, _ = apart(import_module(f"benchmarks.{name}").rows, arguments.outline)
        print("\n".join(f"| {' | '.join(row)} |" for row in rows), flush=True)


if __name__ == "__main__":
    main()
