"""Finite elements for epidemics structured by age and space."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_epi.core.errors import InputError, ResultWarning
from fem_epi.core.version import __version__

if TYPE_CHECKING:
    from fem_epi import mesh
    from fem_epi.cases.result import Result, load
    from fem_epi.cases.tasks import evolve, periodic, profile, run, sensitivity, steady, threshold
    from fem_epi.core.calendar import Calendar
    from fem_epi.data.tables.age_table import read_table
    from fem_epi.models.age_sis import AgeSIS
    from fem_epi.models.compartments import Compartments
    from fem_epi.models.environment import Environment
    from fem_epi.models.infection_age import InfectionAge
    from fem_epi.models.reaction_diffusion import ReactionDiffusion
    from fem_epi.models.vertical_si import VerticalSI
    from fem_epi.operators.space import Space
    from fem_epi.studies.convergence import converge
    from fem_epi.studies.critical_value import critical
    from fem_epi.studies.fitting.sources import Observations
    from fem_epi.studies.fitting.study import fit
    from fem_epi.studies.scenarios.study import scenarios
    from fem_epi.studies.sweeping import sweep

__all__ = [
    "AgeSIS",
    "Calendar",
    "Compartments",
    "Environment",
    "InfectionAge",
    "InputError",
    "Observations",
    "ReactionDiffusion",
    "Result",
    "ResultWarning",
    "Space",
    "VerticalSI",
    "__version__",
    "converge",
    "critical",
    "evolve",
    "fit",
    "load",
    "mesh",
    "periodic",
    "profile",
    "read_table",
    "run",
    "scenarios",
    "sensitivity",
    "steady",
    "sweep",
    "threshold",
]

# Names are imported when they are first used, so that the command starts at once.
_HOMES = {
    "cases.result": ("Result", "load"),
    "cases.tasks": ("evolve", "periodic", "profile", "run", "sensitivity", "steady", "threshold"),
    "core.calendar": ("Calendar",),
    "data.tables.age_table": ("read_table",),
    "operators.space": ("Space",),
    "models.age_sis": ("AgeSIS",),
    "models.compartments": ("Compartments",),
    "models.environment": ("Environment",),
    "models.infection_age": ("InfectionAge",),
    "models.reaction_diffusion": ("ReactionDiffusion",),
    "models.vertical_si": ("VerticalSI",),
    "studies.convergence": ("converge",),
    "studies.critical_value": ("critical",),
    "studies.fitting.sources": ("Observations",),
    "studies.fitting.study": ("fit",),
    "studies.scenarios.study": ("scenarios",),
    "studies.sweeping": ("sweep",),
}


def _public(name: str) -> Any:
    if name == "mesh":
        return import_module("fem_epi.mesh")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"fem_epi.{home}"), name)
    raise AttributeError(f"module 'fem_epi' has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker would take any name for a public one.
    __getattr__ = _public


def __dir__() -> list[str]:
    return __all__
