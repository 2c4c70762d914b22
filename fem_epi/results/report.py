"""A few readable lines about a result, with no more digits than its errors warrant."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from fem_epi.core.calendar import Calendar
from fem_epi.core.populations import POPULATIONS
from fem_epi.core.solution import entries_of

# In the heading or beside their figures, or of little interest at a glance.
UNLISTED = {"format", "version", "model", "task", "status", "seconds", "warnings", "nodes", "units", "tracked"}
UNLISTED |= {
    "calendar",
    "residual",
    "sweeps",
    "steps",
    "species",
    "smallest_value",
    "scheme",
    "dt",
    "age_step",
    "extrapolation",
    "step_error",
    "mesh_error",
}
# No step or mesh enters these, nor `r0` and `growth_rate` where there is a `minimal_speed` beside them.
EXACT = {"minimal_speed", "proven_speed", "decay_rate", "equilibrium", "end_time", "prevalence_bounds"}
EXACT |= {"minimal_speed_upstream", "decay_rate_upstream"}
# The digits of a figure whose error is not known, and the least error that an estimate can see.
ROUGH_DIGITS, LEAST_ERROR = 4, 1e-6
# An error above this share of its figure gets two digits, since one would blur the figure further.
COARSE = 0.05
MEANINGS = {
    "prevalence_bounds": "the solver's bounds on the discrete state; not the model's error",
    "fertility_scale": "keeps the hosts' number, and so undoes a cull; give `births` for one",
    "domain_r0": "on this mesh, with its boundary",
    "minimal_speed": "of a front, by linear theory",
    "minimal_speed_upstream": "against the drift; minimal_speed is that with it",
    "proven_speed": "above which the paper proves waves",
    "raw_speed": "the slope of the simulated front's position",
    "measured_speed": "the simulated speed, with a pulled front's lag made good",
    "speed_window": "the times over which the speeds were measured",
    "speed": "of this wave",
    "front_kind": "as the simulated front shows it",
}
# As powers of the units of time and length.
UNITS = {
    "{time}": ("end_time", "speed_window", "mean_age_at_infection", "age_cut"),
    "per {one_time}": ("growth_rate", "domain_growth_rate", "attraction_rate"),
    "{length}/{one_time}": (
        "minimal_speed",
        "minimal_speed_upstream",
        "proven_speed",
        "raw_speed",
        "measured_speed",
        "speed",
    ),
    "per {one_length}": ("decay_rate", "decay_rate_upstream", "wave_decay_rate"),
    "{length}": ("front_width",),
    "{hosts}": ("population", "totals", "cases"),
    "{hosts} per {one_time}": ("incidence",),
}


class ReportRow(NamedTuple):
    name: str
    value: str
    remark: str


def shown(value: Any, digits: int = 7) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(shown(each, digits) for each in value) + "]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "none" if value is None else str(value)
    # Adding 0 turns −0 into 0.
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):.0f}" if "e+0" in text else text


def with_error(value: float, error: float, digits: int | None = None) -> str:
    """The error rounded up, and the value to the same place."""
    error = max(error, LEAST_ERROR * abs(value))
    if not error:
        return "0"
    digits = digits or (2 if error > COARSE * abs(value) else 1)
    place = math.floor(math.log10(error)) + 1 - digits
    digit = math.ceil(error / 10.0**place - 1e-6)
    digit, place = (digit // 10, place + 1) if digit == 10**digits else (digit, place)
    size = math.floor(math.log10(max(abs(value), digit * 10.0**place)))
    power = size if size < -4 or size > 8 else 0
    pair = (round(value / 10.0**place) * 10.0 ** (place - power), digit * 10.0 ** (place - power))
    text = " ± ".join(f"{each:.{max(0, power - place)}f}" for each in pair)
    return f"({text})e{power}" if power else text


def notes(warnings: list[str]) -> list[str]:
    return [textwrap.fill(text, 110, initial_indent="  note: ", subsequent_indent=" " * 8) for text in warnings]


def heading(summary: Mapping[str, Any]) -> list[str]:
    where = f" on {summary['nodes']} nodes" if summary.get("nodes") else ""
    lines = [f"{summary['model']}, {summary['task']}{where}: {summary['status']} in {summary['seconds']:.1f} s"]
    steps = [f"{key} = {_step(summary[key])}" for key in ("dt", "age_step") if summary.get(key)]
    sources = _sources_of_error(summary)
    parts = [f"{summary['scheme']} scheme, {', '.join(steps)}"] if steps and "scheme" in summary else []
    if sources:
        parts.append(
            f"± is the estimated error of the {' and the '.join(sources)}"
            + " alone" * (len(sources) == 1 and bool(steps))
        )
    elif parts or "step_error" in summary:
        parts.append("errors were not estimated")
    lines += ["  " + "; ".join(parts)] if parts else []
    if "extrapolation" in summary:
        moved = shown(float(f"{100 * summary['extrapolation']:.1g}"))
        lines.append(f"  figures are extrapolated to steps of 0, and differ from series and fields by up to {moved} %")
    return lines


def _sources_of_error(summary: Mapping[str, Any]) -> list[str]:
    """Those that were estimated. Without a step, `step_error` is all zeros, which says nothing of the figures."""
    has_step = summary.get("dt") or summary.get("age_step")
    return [source for source in (("step", "mesh") if has_step else ("mesh",)) if summary.get(f"{source}_error")]


def _step(step: float) -> str:
    fraction = Fraction(step).limit_denominator(10**6)
    is_short = float(f"{step:.3g}") == step or not math.isclose(fraction, step, rel_tol=1e-9)
    return f"{step:.6g}" if is_short else str(fraction)


def rows(summary: Mapping[str, Any]) -> Iterator[ReportRow]:
    errors = [dict(entries_of(summary[f"{source}_error"])) for source in _sources_of_error(summary)]
    units = summary.get("units") or {}
    for name, value in entries_of({key: figure for key, figure in summary.items() if key not in UNLISTED}):
        # Another population's figures stand under its name. They may not be counted in the hosts' unit.
        is_other = name[0] == POPULATIONS and len(name) > 2
        key, *entry = name[2 * is_other :]
        if is_other and _tells_nothing(key, summary[POPULATIONS][name[1]]):
            continue
        if (value is None and not entry and not _is_missed(key, summary)) or (key == "pieces" and len(value) == 1):
            continue
        value, known = len(value) if key == "pieces" else value, [each[name] for each in errors if name in each]
        is_estimated = known and isinstance(value, float)
        text = with_error(value, sum(known)) if is_estimated else shown(value, _digits(key, summary))
        unit = "" if value is None else _unit(key, units | {"hosts": name[1]} if is_other and units else units)
        remark = "" if value is None else MEANINGS.get(key, "")
        if key == "r0" and "domain_r0" in summary and value is not None:
            remark = "of an unbounded, even habitat"
        if key == "end_time" and (calendar := Calendar.of(summary)):
            remark = str(calendar.texts([value])[0])
        yield ReportRow(" ".join(name[is_other:]), f"{text} {unit}".strip(), remark)


def _tells_nothing(key: str, figures: Mapping[str, Any]) -> bool:
    """Of another population. One with a single compartment, such as carcasses, has no shares to speak of."""
    is_single = len(figures.get("shares", ())) == 1
    is_share = key in ("shares", "totals") or key.startswith("prevalence")
    return key == "compartments" or (is_single and (is_share or (key in ("incidence", "cases") and not figures[key])))


def _is_missed(key: str, summary: Mapping[str, Any]) -> bool:
    """Most null figures do not apply. That a habitat has no speed is news, where it has a growth rate."""
    return key == "prevalence_bounds" or (key == "minimal_speed" and summary.get("growth_rate") is not None)


def _digits(key: str, summary: Mapping[str, Any]) -> int:
    if key in ("derivatives", "elasticities"):
        return ROUGH_DIGITS
    is_theory = key in EXACT or (key in ("r0", "growth_rate") and "minimal_speed" in summary)
    return 7 if is_theory or not summary.get("nodes") or summary["task"] == "profile" else ROUGH_DIGITS


def singular(unit: str) -> str:
    """For `per year` from `years`. A short one, such as `ms`, is a symbol."""
    return unit.removesuffix("s") if len(unit) > 3 else unit


def _unit(key: str, units: Mapping[str, str]) -> str:
    try:
        return next((pattern for pattern, keys in UNITS.items() if key in keys), "").format(
            **units, **{f"one_{name}": singular(unit) for name, unit in units.items()}
        )
    except KeyError:
        return ""


def report(summary: Mapping[str, Any]) -> str:
    table = list(rows(summary))
    width = max((len(row.name) for row in table), default=0) + 2
    lines = [f"  {row.name:<{width}}{row.value:<24} {row.remark}".rstrip() for row in table]
    return "\n".join(heading(summary) + lines + notes(summary["warnings"]))
