"""Dotted keys, as they are typed after `--set`, `--vary` and `--free`."""

import re
from collections.abc import Mapping
from typing import Any

from fem_epi.data.expressions.spelling import normal_form
from fem_epi.models.compartments.names import ARROW

PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)')\s*\.|([^.]*)\.""")
# The first `=` ends the key, unless it starts the arrow of a flow.
ASSIGNMENT = re.compile(r"((?:[^=]*\b(?:flows|pulses)\s*\.[^=>]*=>)?[^=]*)(?:=(.*))?", re.DOTALL)


def key_parts(key: str) -> list[str]:
    """A part may be in quotes, as in TOML, and then it may hold dots."""
    dotted = re.sub(r"\[(\d+)\]", r".\1", key) + "."
    return [double or single or bare.strip() for double, single, bare in PART.findall(dotted)]


def split_assignment(text: str) -> tuple[str, str | None]:
    """The key of `KEY=VALUE`, and the value if there is one."""
    found = ASSIGNMENT.fullmatch(text)
    assert found
    return found[1].strip(), found[2]


def as_written_in(document: Mapping[str, Any], key: str) -> str:
    """The key with each part spelled as the document spells it, so that it changes that entry and adds no second."""
    parts = []
    container: Any = document
    for typed in key_parts(key):
        entries = _entries(container)
        alike = [name for name in entries if _spelling(name) == _spelling(typed)]
        part = alike[0] if len(alike) == 1 and typed not in entries else typed
        part = _pulse_number(container, typed) or part
        parts.append(part)
        container = entries.get(part)
    if parts == key_parts(key) and not re.search(r"""["'\s]""", key):
        return key
    return ".".join(f'"{part}"' if "." in part else part for part in parts)


def _entries(container: Any) -> Mapping[str, Any]:
    if isinstance(container, list | tuple):
        return {str(number): each for number, each in enumerate(container)}
    return {str(name): each for name, each in container.items()} if isinstance(container, Mapping) else {}


def _spelling(name: str) -> str:
    return ARROW.sub("->", normal_form(name).strip())


def _pulse_number(container: Any, flow: str) -> str | None:
    """Messages name a pulse by its flow, so a key may do so too where only one pulse has that flow."""
    numbers = [
        str(number)
        for number, each in enumerate(container if isinstance(container, list | tuple) else ())
        if isinstance(each, Mapping) and "flow" in each and _spelling(str(each["flow"])) == _spelling(flow)
    ]
    return numbers[0] if len(numbers) == 1 else None
