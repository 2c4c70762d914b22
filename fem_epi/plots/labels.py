"""The words on axes."""

import re
import textwrap

from fem_epi.results.units import SENSITIVITY, Units

AGE_BAND = re.compile(r"_age_([\d.e+-]+)_to_([\d.e+-]+)$")


def as_text(words: object) -> str:
    """Users' names are text, not mathematics."""
    return str(words).replace("$", r"\$")


def label(name: str, unit: str = "") -> str:
    words = AGE_BAND.sub(r", ages \1 to \2", name).replace("_", " ").strip()
    return as_text(f"{words} ({unit})" if unit else words)


def field_label(name: str, units: Units, width: int = 40) -> str:
    """In lines of that many letters."""
    words = label(name)
    if name.startswith(SENSITIVITY):
        words = f"sensitivity to {as_text(name.removeprefix(SENSITIVITY))}"
    unit = f"({as_text(units.of_field(name))})" if name and units.of_field(name) else ""
    whole = f"{words} {unit}".strip()
    return whole if len(whole) <= width else f"{textwrap.fill(words, width)}\n{unit}".strip()


def time_label(time: float, units: Units) -> str:
    short = float(f"{time:.3g}") if time < 1 else round(time, 2 if time < 100 else 1)
    return as_text(f"t = {short:.10g} {units.time}".strip())
