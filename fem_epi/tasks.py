"""The tasks of the Python API.

Each takes a model, a space, and the keys of a case file's `[numerics]`, `[output]` and `[wave]` as keywords. With
`out`, the run streams to that folder, and `resume` and `overwrite` say what to do with one that is not empty.
`progress` shows a bar; by default, in a terminal or a notebook.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_epi.case import Case
from fem_epi.coefficients.settings import Model
from fem_epi.core.errors import ResultWarning
from fem_epi.output.result import Result
from fem_epi.space import Space

HANDLING = ("out", "resume", "overwrite", "progress")


def evolve(model: Model, space: Space, initial: Any = None, **options: Any) -> Result:
    """Steps by `dt` to `end_time`. `initial` is a dict of values, the infection alone, or an earlier result."""
    return _solve("evolve", model, space, initial, options)


def steady(model: Model, space: Space, **options: Any) -> Result:
    """The steady endemic state of `AgeSIS` with ages `dt` apart, or none if `r0 ≤ 1`."""
    return _solve("steady", model, space, None, options)


def periodic(model: Model, space: Space, **options: Any) -> Result:
    """The periodic endemic state of `AgeSIS` with ages and phases `dt` apart, or none if `r0 ≤ 1`."""
    return _solve("periodic", model, space, None, options)


def threshold(model: Model, space: Space | None = None, initial: Any = None, **options: Any) -> Result:
    """`r0`. A front model needs no space and no `dt`, and adds its minimal speed and equilibrium."""
    return _solve("threshold", model, space, initial, options)


def profile(model: Model, space: Space | None = None, initial: Any = None, **options: Any) -> Result:
    """The travelling wave of a front model at `speed`, by default the minimal one."""
    return _solve("profile", model, space, initial, options)


def run(case: str | Path, values: Mapping[str, Any] | None = None, **handling: Any) -> Result:
    """Runs a case file, with `values` set by dotted key. It also takes `out`, `resume`, `overwrite` and `progress`."""
    return _announced(Case.read(case).changed(values or {}).problem().solve(**handling), 3)


def _solve(task: str, model: Model, space: Space | None, initial: Any, options: dict[str, Any]) -> Result:
    handling = {name: options.pop(name) for name in HANDLING if name in options}
    return _announced(Case.of(task, model, space, initial, options).problem().solve(**handling), 4)


def _announced(result: Result, depth: int) -> Result:
    for text in result.warnings:
        warnings.warn(text, ResultWarning, stacklevel=depth)
    return result
