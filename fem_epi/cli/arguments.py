"""The command line: its arguments and exit codes. The work is in `commands`, which is imported only when needed."""

import argparse
import contextlib
import gc
import re
import sys
from collections.abc import Sequence

from fem_epi.core.errors import InputError, file_prefix
from fem_epi.core.signals import interrupt_on_stop_signals
from fem_epi.core.version import __version__

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def time_or_date(text: str) -> float | str:
    """A date is read later, by the result's calendar."""
    return text if re.match(r"\d{4}-[\dW]", text) else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fem-epi",
        description="Finite elements for epidemics structured by age and space.",
        epilog="Exit 0: done. 1: a file could not be written. 2: bad input. 3: not converged. 130: interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"fem-epi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def on_case(name: str, purpose: str, resumes: bool = True, writes: bool = True) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument("case", metavar="CASE", help="a TOML case file")
        command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as in numerics.dt=0.1")
        if writes:
            command.add_argument("--out", metavar="DIR", help="the folder to write (default: a new one under results/)")
            command.add_argument("--overwrite", action="store_true", help="replace what fem-epi wrote in DIR")
        if writes and resumes:
            command.add_argument("--resume", action="store_true", help="go on with the run in DIR")
        return command

    on_case("run", "run a case")
    mesh = commands.add_parser("mesh", help="mesh an outline or repair a mesh, and report its quality")
    mesh.add_argument("input", metavar="INPUT", help="an outline (GeoJSON, Shapefile, GeoPackage, TopoJSON), or a mesh")
    mesh.add_argument("-o", "--out", metavar="OUT", help="the mesh to write: .msh, .vtu, .vtk or .xdmf")
    mesh.add_argument("--size", metavar="H", help="the edge length for an outline; in km if it is in degrees")
    mesh.add_argument(
        "--projected", action=argparse.BooleanOptionalAction, help="whether the outline is already planar"
    )
    mesh.add_argument("--name", metavar="PROPERTY", help="the property of an outline that names its regions")
    mesh.add_argument("--layer", metavar="NAME", help="the layer of a file that has several")
    mesh.add_argument("--where", action="append", default=[], metavar="PROPERTY=VALUE", help="only those features")
    mesh.add_argument("--crs", metavar="CRS", help="of a file that names none, as in EPSG:4326")
    mesh.add_argument("--encoding", metavar="NAME", help="of an outline's names, as in cp1251")
    mesh.add_argument("--reproject", action="store_true", help="turn a projected CRS into equal-area km")
    mesh.add_argument("--flatten", action="store_true", help="use the shadow of a mesh that is not flat")
    mesh.add_argument("--picture", metavar="PNG", help="draw the mesh as it came, with its bad edges marked")
    converge = on_case("converge", "refine dt and the mesh; observed orders and extrapolated values", resumes=False)
    converge.add_argument("--levels", type=int, default=3, metavar="N", help="runs in each series (default: 3)")
    sweep = on_case("sweep", "run a case over a grid of values")
    sweep.add_argument("--vary", action="append", required=True, metavar="KEY=VALUES", help="A,B,C or FROM:TO:COUNT")
    critical = on_case("critical", "find the value at which r0, or domain_r0, is 1", writes=False)
    critical.add_argument("--vary", required=True, metavar="KEY=LOW:HIGH", help="the key, and where to look")
    fit = on_case("fit", "fit some keys of a case to observations")
    fit.add_argument("--observations", metavar="FILE", help="what was observed (default: the case's [observations])")
    fit.add_argument("--free", action="append", required=True, metavar="KEY[=LOW:HIGH]", help="a key to fit")
    fit.add_argument("--max-iterations", type=int, default=100, metavar="N", help="of the search (default: 100)")
    fit.add_argument("--profile", action="store_true", help="find the intervals by the profile likelihood")
    scenarios = on_case("scenarios", "compare the case's [scenarios] with it, at draws of its uncertain keys")
    scenarios.add_argument("--fitted", metavar="DIR", help="the folder of a fit, from which the keys are drawn")
    scenarios.add_argument("--draws", type=int, default=200, metavar="N", help="for each scenario (default: 200)")
    scenarios.add_argument("--seed", type=int, default=0, metavar="N", help="of the draws (default: 0)")
    for study in (sweep, scenarios):
        study.add_argument("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
        study.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to use instead")
    render = commands.add_parser("render", help="draw the pictures and the animation of a result")
    render.add_argument("folder", metavar="DIR", help="a result folder")
    render.add_argument("--picture", metavar="NAME", help="only this one, such as map, totals or animation")
    render.add_argument("--field", metavar="NAME", help="the field that the maps show, in files such as map-NAME.png")
    render.add_argument(
        "--time", type=time_or_date, metavar="T", help="of the map, or its date (default: the end, or a cycle's mean)"
    )
    render.add_argument("--vmin", type=float, metavar="LOW", help="the low end of the colour scale")
    render.add_argument("--vmax", type=float, metavar="HIGH", help="its high end")
    render.add_argument("--cmap", metavar="NAME", help="a matplotlib colour map")
    render.add_argument("--log", action="store_true", help="use a logarithmic scale")
    render.add_argument("--format", choices=("png", "pdf", "svg"), default="png", help="of the still pictures")
    render.add_argument("--age-grid", action="store_true", help="also write age_grid.pvd, the (x, y, age) grid")
    example = commands.add_parser("example", help="list the shipped cases, or copy one here with its mesh")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def main(words: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(words)
    interrupt_on_stop_signals()
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    case = getattr(arguments, "case", "")
    try:
        from fem_epi.cli import commands

        return getattr(commands, arguments.command)(arguments)
    except InputError as error:
        return _say(f"{file_prefix(error, case)}{error}" if case else str(error), BAD_INPUT)
    except MemoryError:
        return _say("the memory ran out; use a coarser mesh or a larger dt", BAD_INPUT)
    except KeyboardInterrupt:
        return _say(f"interrupted{_how_to_resume(arguments)}", INTERRUPTED)
    except OSError as error:
        where = f" {error.filename}" if error.filename else ""
        return _say(f"cannot write{where}: {error.strerror or error}{_how_to_resume(arguments)}", FAILED)


def program() -> int:
    """`main` for a process that does nothing else, in which the collector would waste a fifth of a short run."""
    gc.set_threshold(200_000)
    try:
        return main()
    finally:
        gc.freeze()


def _how_to_resume(arguments: argparse.Namespace) -> str:
    return f"; go on with --out {arguments.out} --resume" if hasattr(arguments, "resume") and arguments.out else ""


def _say(message: str, code: int) -> int:
    with contextlib.suppress(OSError):  # The terminal may have been closed.
        print(f"fem-epi: {message}", file=sys.stderr)
    return code
