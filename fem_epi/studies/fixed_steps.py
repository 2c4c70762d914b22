"""A search over many runs keeps one set of steps, so that its figures change smoothly."""

from typing import Any

from fem_epi.cases.case import Case
from fem_epi.core.observer import Observer

# The steps must divide these, so they cannot stay while these vary.
SPANS = ("max_age", "period")


def with_steps_of(case: Case, *varied: str) -> dict[str, Any]:
    """The changes that give a case the steps and scheme which it would choose. `varied` are dotted keys."""
    problem = case.problem()
    keys = [rule.key for rule in problem.scheme(Observer()).step_rules()]
    if all(key in problem.numerics.given for key in keys) or _sets_a_span(problem.model.given, varied):
        return {}
    summary = problem.solve(keep_frames=False).summary
    return {"numerics.accuracy": None} | {f"numerics.{key}": summary[key] for key in ("scheme", *keys)}


def _sets_a_span(parameters: dict[str, Any], varied: tuple[str, ...]) -> bool:
    names = {key.partition(".")[2] for key in varied}
    return any(
        span in names or any(name in str(parameters.get(span)) for name in names)
        for span in SPANS
        if span in parameters
    )
