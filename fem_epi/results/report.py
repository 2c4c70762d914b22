"""A few readable lines about a result."""

import textwrap
from collections.abc import Mapping
from typing import Any

# In the heading, or of little interest at a glance.
UNLISTED = {"format", "version", "model", "task", "status", "seconds", "warnings", "nodes", "tracked", "residual", "dt"}


def shown(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(shown, value)) + "]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)


def notes(warnings: list[str]) -> list[str]:
    return [textwrap.fill(text, 110, initial_indent="  note: ", subsequent_indent=" " * 8) for text in warnings]


def report(summary: Mapping[str, Any]) -> str:
    where = f" on {summary['nodes']} nodes" if summary.get("nodes") else ""
    lines = [f"{summary['model']}, {summary['task']}{where}: {summary['status']} in {summary['seconds']:.1f} s"]
    for name, value in summary.items():
        if name not in UNLISTED and not (value is None and name in ("area", "age_cut")):
            lines.append(f"  {name:<20}{len(value) if name == 'pieces' else shown(value)}")
    return "\n".join(lines + notes(summary["warnings"]))
