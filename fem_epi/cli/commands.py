"""What each command does. Each returns its exit code."""

import re
import shlex
from argparse import Namespace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.cases.case import Case, parse_value
from fem_epi.cases.keys import split_assignment
from fem_epi.cases.result import load
from fem_epi.cli import gallery, study_commands
from fem_epi.cli.mesh_command import mesh as mesh
from fem_epi.core.calendar import ISO_DATE, as_moment
from fem_epi.core.errors import InputError, blame
from fem_epi.core.solution import DONE
from fem_epi.data.expressions.expression import constant
from fem_epi.data.settings import count
from fem_epi.results.age_grid import has_age_grid, write_age_grid
from fem_epi.results.folder import Folder, Inventory, new_folder
from fem_epi.results.report import notes
from fem_epi.studies.points import POINT_LIMIT

NOT_CONVERGED = 3


def _pairs(texts: list[str], flag: str) -> list[tuple[str, str]]:
    pairs = []
    for text in texts:
        key, value = split_assignment(text)
        if not key or value is None:
            raise InputError(f"{flag} {text!r} is not KEY=VALUE; write it as in {flag} numerics.dt=0.1")
        pairs.append((key, value))
    return pairs


def _case(arguments: Namespace, suffix: str = "") -> Case:
    if getattr(arguments, "resume", False) and not arguments.out:
        raise InputError("--resume needs the folder of the run; give it with --out")
    case = Case.read(arguments.case)
    for key, text in _pairs(arguments.set, "--set"):
        case = case.changed({key: parse_value(text)})
    if hasattr(arguments, "out"):
        arguments.out = arguments.out or new_folder(Path(arguments.case).stem + suffix)
    return case


def run(arguments: Namespace) -> int:
    result = _case(arguments).problem().solve(arguments.out, resume=arguments.resume, overwrite=arguments.overwrite)
    print(f"{result!r}\nSaved in {arguments.out}" + ("; open fields.pvd in ParaView" if result.frames else ""))
    print(_pictures_in(arguments.out) or f"For pictures: fem-epi render {shlex.quote(str(arguments.out))}")
    return 0 if result.status == DONE else NOT_CONVERGED


def converge(arguments: Namespace) -> int:
    from fem_epi.studies.convergence import study_convergence

    study = study_convergence(_case(arguments, "-converge"), arguments.levels, arguments.out, arguments.overwrite, None)
    print(study, _saved(arguments.out, Path(arguments.out, "converge.png")), sep="\n")
    return 0 if study.status == DONE else NOT_CONVERGED


def sweep(arguments: Namespace) -> int:
    from fem_epi.studies.sweeping import run_sweep
    from fem_epi.studies.workers import Workers

    pairs = _pairs(arguments.vary, "--vary")
    vary = {key: _values(key, text) for key, text in pairs}
    if len(vary) < len(pairs):
        raise InputError("--vary names a key twice; list all its values in one")
    case, workers = _case(arguments, "-sweep"), Workers(arguments.workers, arguments.scheduler)
    study = run_sweep(case, vary, workers, arguments.out, arguments.resume, arguments.overwrite, None)
    print(study, _saved(Path(arguments.out, "sweep.csv"), Path(arguments.out, "sweep.png")), sep="\n")
    return 0


def fit(arguments: Namespace) -> int:
    return 0 if study_commands.fit(_case(arguments, "-fit"), arguments) else NOT_CONVERGED


def scenarios(arguments: Namespace) -> int:
    study_commands.scenarios(_case(arguments, "-scenarios"), arguments)
    return 0


def critical(arguments: Namespace) -> int:
    return 0 if study_commands.critical(_case(arguments), arguments) else NOT_CONVERGED


def _values(key: str, text: str) -> list[Any]:
    """A comma inside brackets or quotes does not end a value."""
    if re.fullmatch(r"[^:,]+:[^:,]+:[^:,]+", text):
        with blame(key):
            first, last, number = text.split(":")
            are_dates = all(ISO_DATE.fullmatch(each.strip()) for each in (first, last))
            ends = [as_moment(each).toordinal() if are_dates else constant(each) for each in (first, last)]
            size = count(number, key, {})
            if size > POINT_LIMIT or not np.isfinite(ends).all():
                raise InputError(f"FROM:TO:COUNT needs finite ends, and a count up to {POINT_LIMIT}")
        spread = np.linspace(ends[0], ends[1], size).tolist()
        return [date.fromordinal(round(each)) if are_dates else float(f"{each:.14g}") for each in spread]
    values, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token in "([{") - (token in ")]}")
        values = [*values, ""] if token == "," and not depth else [*values[:-1], values[-1] + token]
    if not all(value.strip() for value in values):
        raise InputError("has an empty value; list them as A,B,C or FROM:TO:COUNT", key)
    return [parse_value(value) for value in values]


def render(arguments: Namespace) -> int:
    from fem_epi.plots.choices import Choices
    from fem_epi.plots.pictures import draw_all

    choices = Choices(arguments.field, arguments.time, arguments.vmin, arguments.vmax, arguments.cmap, arguments.log)
    result = load(arguments.folder)
    with Folder(arguments.folder, resume=True) as folder:
        if arguments.age_grid:
            if result.mesh is None or not result.frames or not has_age_grid(result.state):
                raise InputError(f"{arguments.folder} holds no finished state with ages, so it has no age grid")
            write_age_grid(folder, result.mesh, result.state, result.frames[-1])
        remarks = draw_all(result, folder, choices, arguments.format, arguments.picture)
        if (inventory := Inventory.read(folder.path)).files:
            folder.write_inventory(inventory.tables)
    print("\n".join([_pictures_in(folder.path) or "There is nothing to draw", *notes(remarks)]))
    return 0


def _pictures_in(folder: str | Path) -> str:
    names = ", ".join(sorted(path.name for path in Path(folder, "pictures").glob("[!.]*")))
    return names and f"In {Path(folder, 'pictures')}: {names}"


def _saved(path: str | Path, picture: Path) -> str:
    return f"Saved in {path}" + f", and drawn in {picture}" * picture.exists()


def example(arguments: Namespace) -> int:
    if arguments.name is None:
        print("\n".join(f"{name:<28}{purpose}" for name, purpose in gallery.cases().items()))
    else:
        case, *others = gallery.copy(arguments.name, Path())
        print(f"Wrote {', '.join(path.name for path in (case, *others))}. Now: fem-epi run {case.name}")
    return 0
