"""What a study is of: a case file, or a task with its arguments."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.cases.case import Case
from fem_epi.core.errors import InputError


def as_case(subject: Any, model: Any, space: Any, options: Mapping[str, Any]) -> Case:
    task = subject if isinstance(subject, str) else getattr(subject, "__name__", None)
    if task in TASKS and model is not None:
        return Case.of(task, model, space, options.get("initial"), {k: v for k, v in options.items() if k != "initial"})
    if isinstance(subject, str | Path) and model is None and space is None:
        return Case.read(subject).changed(options)
    raise InputError("give a case file alone, or a task such as fem_epi.periodic with its model and space")
