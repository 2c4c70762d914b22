"""The models by name, and the scheme that serves each. A scheme is imported when it is needed."""

from importlib import import_module

from fem_epi.core.errors import InputError
from fem_epi.engines.interface import Scheme
from fem_epi.models.age_sis import AgeSIS
from fem_epi.models.compartments import Compartments
from fem_epi.models.environment import Environment
from fem_epi.models.infection_age import InfectionAge
from fem_epi.models.model import Model
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.models.vertical_si import VerticalSI

MODELS: dict[str, type[Model]] = {
    kind.name: kind for kind in (AgeSIS, Compartments, InfectionAge, VerticalSI, Environment, ReactionDiffusion)
}
SCHEMES: dict[type[Model], tuple[str, str]] = {
    AgeSIS: ("age_sis", "AgeSISScheme"),
    Compartments: ("cohort", "CompartmentsScheme"),
    InfectionAge: ("renewal", "InfectionAgeScheme"),
    SystemModel: ("ageless", "ReactionDiffusionScheme"),
}


def scheme_for(kind: type) -> type[Scheme]:
    """Refuses what is no model."""
    if not issubclass(kind, Model) or not any(issubclass(kind, base) for base in SCHEMES):
        raise InputError(f"a {kind.__name__} is not a model; use one such as fem_epi.Compartments", "model")
    folder, name = next(home for base, home in SCHEMES.items() if issubclass(kind, base))
    scheme: type[Scheme] = getattr(import_module(f"fem_epi.engines.{folder}.scheme"), name)
    return scheme
