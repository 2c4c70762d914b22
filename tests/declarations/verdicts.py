"""How a result's figures stand beside the reference's, given the errors that the result states."""

import re
from typing import NamedTuple

# The defaults of `[numerics]`, which hold wherever a figure states no error.
TOLERANCE, ACCURACY = 1e-8, 1e-3
# A figure is far off beyond ten times its error and this share of itself.
NOTICEABLE = 2e-3

WITHIN, OUTSIDE, WARNED, SILENT = "within", "outside", "far off, with a warning", "far off, silently"
NOT_JUDGED, NEGLIGIBLE, WITHHELD = "not judged", "negligible", "withheld"
JUDGED = (WITHIN, OUTSIDE, WARNED, SILENT)

# Warnings are plain text. These doubt every figure of their result.
_DOUBTS_ALL = re.compile(r"could not be estimated|accuracy .*not (reached|met)|narrower than|and large in \d+ more")


class Verdict(NamedTuple):
    """`stated` is None if the result gives the figure no error."""

    name: str
    standing: str
    value: float | None
    stated: float | None
    right: float | None
    right_error: float | None

    @property
    def gap(self):
        return abs(self.value - self.right)

    @property
    def limit(self):
        """Twice the stated error, or without one the accuracy."""
        return ACCURACY * abs(self.right) if self.stated is None else 2 * self.stated


def _entry(table, name):
    for key in name.split("/"):
        table = (table or {}).get(key)
    return table


def concerns(warning, name):
    """Whether a warning doubts this figure: by its name, as in "3 % in shares of S", or along with all the others."""
    title = re.escape(name.replace("/", " of "))
    return bool(re.search(rf"(% in|the size in|side of 1) {title}\b", warning) or _DOUBTS_ALL.search(warning))


def _judged(name, summary, right, right_error, scale):
    parts = [_entry(summary.get(source), name) for source in ("step_error", "mesh_error")]
    stated = None if parts == [None, None] else sum(abs(part or 0) for part in parts)
    verdict = Verdict(name, WITHHELD, _entry(summary, name), stated, right, right_error)
    if verdict.value is None:
        return verdict
    tolerance = TOLERANCE * max(scale, abs(right))
    if name != "r0" and any("depends on the path" in warning for warning in summary["warnings"]):
        # The reference has another of a whole line of states.
        return verdict._replace(standing=NOT_JUDGED)
    beyond = verdict.gap - tolerance - right_error
    error = verdict.limit if stated is None else stated
    if max(abs(verdict.value), abs(right) + right_error) <= tolerance:
        standing = NEGLIGIBLE
    elif right_error > error + tolerance and beyond <= verdict.limit + 2 * right_error:
        # The reference is too rough to confirm so small an error, and the figure is not plainly wrong.
        standing = NOT_JUDGED
    elif beyond <= verdict.limit:
        standing = WITHIN
    elif beyond <= max(10 * error, NOTICEABLE * abs(right)):
        standing = OUTSIDE
    else:
        standing = WARNED if any(concerns(warning, name) for warning in summary["warnings"]) else SILENT
    return verdict._replace(standing=standing)


def judge(summary, reference):
    """A verdict on each figure that the summary and the reference, {name: (value, error, scale)}, both have."""
    return [_judged(name, summary, *figure) for name, figure in reference.items() if name.split("/")[0] in summary]
