"""A search over many runs keeps one set of steps, so that its figures change smoothly."""

from typing import Any

from fem_epi.cases.case import Case
from fem_epi.core.observer import Observer
from fem_epi.solvers.options import Output

# The steps must divide these, so they cannot stay while these vary.
SPANS = ("max_age", "period")


def with_steps_of(case: Case, *varied: str) -> dict[str, Any]:
    """The changes that give a case steps with which a single run has its accuracy. `varied` are dotted keys."""
    problem = case.problem()
    keys = [rule.key for rule in problem.scheme(Observer()).step_rules()]
    if all(key in problem.numerics.given for key in keys):
        return {}
    if _sets_a_span(problem.model.given, varied):
        # A tolerance that is given does not follow the accuracy.
        return {"numerics.tolerance": problem.numerics.tolerance}
    summary = problem.solve(keep_frames=False).summary
    # Half the steps leave a quarter of what extrapolation made good.
    parts = 2 if summary.get("extrapolation", 0.0) > problem.numerics.accuracy else 1
    steps = {f"numerics.{key}": summary[key] / parts for key in keys}
    return {"numerics.accuracy": None, "numerics.scheme": summary["scheme"], **steps}


def with_frames(output: Output, **changes: Any) -> Output:
    """With the frames that a study needs. The user did not ask for them, and so gets no warning about them."""
    changed = output.replace(**changes)
    changed.given = output.given
    return changed


def _sets_a_span(parameters: dict[str, Any], varied: tuple[str, ...]) -> bool:
    names = {key.partition(".")[2] for key in varied}
    return any(
        span in names or any(name in str(parameters.get(span)) for name in names)
        for span in SPANS
        if span in parameters
    )
