"""The models by name, and where the solver for each of their tasks is. A solver is imported when it is needed."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from fem_epi.coefficients.settings import Model
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.endemic.model import AgeSIS
from fem_epi.fronts.environment import Environment
from fem_epi.fronts.infection_age import InfectionAge
from fem_epi.fronts.system import ReactionDiffusion, SystemModel
from fem_epi.fronts.vertical_si import VerticalSI

MODELS: dict[str, type[Model]] = {
    kind.name: kind for kind in (AgeSIS, InfectionAge, VerticalSI, Environment, ReactionDiffusion)
}
TASKS = ("evolve", "steady", "periodic", "threshold", "profile")
SOLVERS: dict[type[Model], dict[str, str]] = {
    AgeSIS: {"evolve": "endemic.evolution", **dict.fromkeys(("steady", "periodic", "threshold"), "endemic.states")},
    InfectionAge: dict.fromkeys(("evolve", "threshold", "profile"), "fronts.age_tasks"),
    SystemModel: dict.fromkeys(("evolve", "threshold", "profile"), "fronts.system_tasks"),
}


def solver_home(kind: type, task: str) -> str:
    homes = next((homes for base, homes in SOLVERS.items() if issubclass(kind, base)), None)
    if homes is None:
        raise InputError(f"a {kind.__name__} is not a model; make one with fem_epi.AgeSIS or its like", "model")
    if task not in homes:
        raise InputError(f"{kind.name} has no task {task!r}; its tasks are {', '.join(homes)}", "task")  # type: ignore[attr-defined]
    return homes[task]


def solver(model: Model, task: str) -> Callable[..., Solution]:
    return getattr(import_module(f"fem_epi.{solver_home(type(model), task)}"), task)


def needs_space(kind: type, task: str) -> bool:
    return issubclass(kind, AgeSIS) or task == "evolve"


def main_initial(model: Any) -> str:
    """What a bare initial value stands for."""
    if isinstance(model, SystemModel):
        return model.system().infected[0]
    return "prevalence" if isinstance(model, AgeSIS) else "infected"
