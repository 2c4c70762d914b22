"""A fit's folder: its best point as it goes, and in the end its residuals and the fitted case."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from fem_epi.cases.problem import Problem
from fem_epi.cases.recording import record_of
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.record import require_known_format, require_same
from fem_epi.studies.fitting.outcome import Fit

SUMMARY, CASE, RESIDUALS, PICTURE = "fit.json", "fitted.toml", "residuals", "residuals.png"
RESERVED = (SUMMARY, CASE, f"{RESIDUALS}.csv", PICTURE)


def earlier_fit(folder: Folder, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """What a stopped fit of the same problem left."""
    path = folder.path / SUMMARY
    if not path.exists():
        return None
    saved = store.read_json(path)
    require_known_format(saved, path, estimates=dict, settings=dict, steps=dict, solves=int)
    require_same(saved["settings"], settings, folder.path)
    return saved


def save_summary(folder: Folder, fit: Fit, steps: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    figures = {name: value for name, value in asdict(fit).items() if name != "residuals"}
    store.write_json(folder, SUMMARY, {"format": store.FORMAT, **figures, "steps": steps, "settings": settings})


def save_rest(folder: Folder, fit: Fit, fitted: Problem) -> None:
    store.write_table(folder, RESIDUALS, fit.residuals)
    record = record_of(fitted)
    for name, contents in record.inputs.items():
        folder.write_bytes(name, contents)
    folder.write_text(CASE, record.case)
    if fitted.output.pictures:
        from fem_epi.plots.pictures import to_file
        from fem_epi.plots.residuals import draw_residuals

        fit.warnings += to_file(folder, PICTURE, lambda figure: draw_residuals(figure, fit.residuals))
