"""The field `local_r0`: what the reproduction number would be at each place if nothing moved."""

from dataclasses import replace

import numpy as np

from fem_epi.analysis.errors.accuracy import solve_accurately
from fem_epi.analysis.observers import Aside
from fem_epi.analysis.tasks.invasion import among_residents, counting, require_threshold, with_remarks, with_steps_for
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Relay
from fem_epi.core.populations import HOSTS
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.interface import Scheme
from fem_epi.solvers.options import Need
from fem_epi.solvers.threshold.local import local_numbers
from fem_epi.solvers.threshold.operators import InvasionProblem

FIELD = "local_r0"
# A map is read for a few digits.
TOLERANCE = 1e-6


class LocalNumbers(Relay):
    """Adds the field to each frame that passes. It has steps of its own, and `warnings` if it is missing."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(observer := scheme.observer)
        assert scheme.space is not None
        if FIELD in scheme.model._own_fields:
            raise InputError("would hide the compartment of that name; rename that one", f"output.{FIELD}")
        numerics = scheme.job.numerics.replace(estimate_error=False, cycles=1, stability=False)
        job = replace(scheme.job.for_view(FIELD), needs=Need.THRESHOLD, numerics=numerics, initial={}, carried=None)
        self._fields: dict[str, Array] = {}
        try:
            apart = type(scheme)(
                scheme.model._at_home, scheme.space._apart(), replace(job, guess=None), Aside(observer, FIELD)
            )
            require_threshold(apart)
            found = solve_accurately(_local_numbers, with_steps_for(apart))
        except (InputError, ArithmeticError) as error:
            self.warnings = [f"there is no field {FIELD}: {error}"]
            return
        if found.status != DONE:
            self.warnings = [f"there is no field {FIELD}: {found.warnings[-1]}"]
            return
        lasts = np.isinf(found.state[FIELD])
        self._fields[FIELD] = np.where(lasts, np.nan, found.state[FIELD])
        note = f"{FIELD} is NaN at {lasts.sum()} nodes, where the infection would last without new infections"
        self.warnings = [note] * bool(lasts.any())

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        super().frame(step, time, fields | self._fields)


def _local_numbers(scheme: Scheme) -> Solution:
    """The steps are chosen for the greatest of them."""
    invaders, remarks = among_residents(scheme)
    problem, space = counting(invaders).discretised(), scheme.space
    assert problem is not None and space is not None
    values = np.zeros(space.nodes)
    for number, part in enumerate(problem.parts):
        if not isinstance(invasion := part.next_generation(), InvasionProblem):
            raise InputError("does not say which terms are new infections; give `incidence`", "parameters")
        values[problem.nodes_of(number)] = local_numbers(invasion.operator, TOLERANCE)
    if (density := scheme.model._density_of(HOSTS)) and not scheme.model._populations:
        values = np.where(density(space.sites)[:, 0] > 0, values, 0.0)
    found = Solution({"r0": float(values[np.isfinite(values)].max(initial=0))}, state={FIELD: values})
    return with_remarks(with_remarks(found, problem.solution), remarks)
