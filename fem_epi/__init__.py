"""Finite elements for epidemics structured by age and space."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_epi.core.errors import InputError, ResultWarning
from fem_epi.core.version import __version__

if TYPE_CHECKING:
    from fem_epi import mesh
    from fem_epi.coefficients.tables import read_table
    from fem_epi.models import AgeSIS, Environment, InfectionAge, ReactionDiffusion, VerticalSI
    from fem_epi.output.result import Result, load
    from fem_epi.space import Space
    from fem_epi.studies.convergence import converge
    from fem_epi.studies.critical_value import critical
    from fem_epi.studies.sweeping import sweep
    from fem_epi.tasks import evolve, periodic, profile, run, steady, threshold

__all__ = [
    "AgeSIS",
    "Environment",
    "InfectionAge",
    "InputError",
    "ReactionDiffusion",
    "Result",
    "ResultWarning",
    "Space",
    "VerticalSI",
    "__version__",
    "converge",
    "critical",
    "evolve",
    "load",
    "mesh",
    "periodic",
    "profile",
    "read_table",
    "run",
    "steady",
    "sweep",
    "threshold",
]

# Names are imported when they are first used, so that the command starts at once.
_HOMES = {
    "coefficients.tables": ("read_table",),
    "models": ("AgeSIS", "Environment", "InfectionAge", "ReactionDiffusion", "VerticalSI"),
    "output.result": ("Result", "load"),
    "space": ("Space",),
    "studies.convergence": ("converge",),
    "studies.critical_value": ("critical",),
    "studies.sweeping": ("sweep",),
    "tasks": ("evolve", "periodic", "profile", "run", "steady", "threshold"),
}


def __getattr__(name: str) -> Any:
    if name == "mesh":
        return import_module("fem_epi.mesh")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"fem_epi.{home}"), name)
    raise AttributeError(f"module 'fem_epi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
