"""One point of a sweep, which brings all its files with it."""

import os
import tempfile
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Any

from fem_epi.cases.case import Case
from fem_epi.cases.portable import unpacked
from fem_epi.core.errors import InputError

FAILED = "failed"
Parcel = tuple[Mapping[str, Any], Mapping[str, bytes]]
Outcomes = Generator[tuple[int, dict[str, Any]], None, None]


def failure(reason: object) -> dict[str, Any]:
    return {"status": FAILED, "reason": str(reason)}


def solve_point(parcel: Parcel) -> dict[str, Any]:
    """The summary, or why there is none."""
    try:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                return Case(unpacked(*parcel, Path(scratch))).problem().solve(progress=False, keep_frames=False).summary
            except InputError as error:
                return failure(str(error).replace(str(Path(scratch, "inputs")) + os.sep, ""))
    except Exception as error:  # One point must not end the sweep.
        return failure(f"{type(error).__name__}: {error}")
