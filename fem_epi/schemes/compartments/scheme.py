"""What `compartments` offers the tasks."""

from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.fem.space import Space
from fem_epi.models.compartments import Compartments
from fem_epi.models.compartments.screening import screen
from fem_epi.schemes.interface import Scheme
from fem_epi.schemes.reaction_diffusion.scheme import ReactionDiffusionScheme
from fem_epi.solvers.options import Job


class CompartmentsScheme(Scheme):
    """For hosts with age. A model without age is handed to the scheme of reaction-diffusion systems."""

    tasks = ("evolve", "steady", "periodic", "threshold", "profile", "sensitivity")
    tasks_without_mesh = ("threshold", "profile")

    def __new__(cls, model: Compartments, space: Space | None, job: Job, observer: Observer) -> Any:
        if not job.companion:
            screen(model, space.sites if space else None, job.numerics.end_time if job.task == "evolve" else None)
        if model.max_age:
            raise InputError("has no scheme yet", "parameters.max_age")
        return ReactionDiffusionScheme(model, space, job, observer)
