"""The tasks of the Python API."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypedDict, TypeVar, Unpack

from fem_epi.cases.case import OPTIONS, Case
from fem_epi.cases.result import Result
from fem_epi.core.errors import InputError, ResultWarning, refuse_unknown
from fem_epi.data.settings import Keywords, Rate, Setting, as_given, flag, with_arguments
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.solvers.options import NumericsKeywords, OutputKeywords, WaveKeywords

Task = TypeVar("Task", bound=Callable[..., Result])
Initial = Rate | Result | Path


class HandlingKeywords(TypedDict, total=False):
    out: Annotated[
        str | Path | None,
        Setting(as_given, "A folder to write to as the run goes. Without it, all stays in memory.", default=None),
    ]
    resume: Annotated[bool, Setting(as_given, "Whether to go on with the run in `out`.", default=False)]
    overwrite: Annotated[bool, Setting(as_given, "Whether to replace the result in `out`.", default=False)]
    progress: Annotated[
        bool | None, Setting(flag, "Whether to show a bar; by default, in a terminal or a notebook.", default=None)
    ]


class Handling(Keywords, keywords=HandlingKeywords):
    section = "run"


class Options(NumericsKeywords, OutputKeywords, WaveKeywords, total=False):
    """The keys of `[numerics]`, `[output]` and `[wave]`."""


class TaskKeywords(Options, HandlingKeywords, total=False):
    """All that a task takes by keyword."""


def _takes(*groups: type[Keywords]) -> Callable[[Task], Task]:
    """Lists those keywords in the task's docstring."""

    def documented(task: Task) -> Task:
        task.__doc__ = with_arguments(task.__doc__, (each for group in groups for each in group.declared.values()))
        return task

    return documented


@_takes(*OPTIONS, Handling)
def evolve(
    model: Model, space: Space | Mesh | None = None, initial: Initial | None = None, **options: Unpack[TaskKeywords]
) -> Result:
    """The course of an epidemic, from its initial state to `end_time`.

    Args:
        model: Any model.
        space: The mesh, with its boundary conditions and barriers. Without it, one well-mixed place is solved.
        initial: Values by name as in `[initial]`, the infection alone, or an earlier result on the same mesh.

    Example:
        >>> fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
        >>> run = fe.evolve(fisher, fe.Space(fe.mesh.interval(100, size=0.25)), "x < 2", dt=0.1, end_time=35)
        >>> round(run.measured_speed, 1)
        2.0
    """
    return _solve("evolve", model, space, initial, options)


@_takes(*OPTIONS, Handling)
def steady(
    model: Model,
    space: Space | Mesh | None = None,
    *,
    guess: Result | str | Path | None = None,
    **options: Unpack[TaskKeywords],
) -> Result:
    """The steady endemic state, or the disease-free state if there is none; with its errors and its stability.

    Args:
        model: Any model but `InfectionAge`, with rates that do not change in time.
        space: The mesh, with its boundary conditions and barriers. Without it, one well-mixed place is solved.
        guess: An earlier result on the same mesh, or its folder, from which the search starts.

    Example:
        >>> foxes = fe.AgeSIS(max_age=6, diffusion=0.1, mortality=0.5, fertility="a > 1", transmission=0,
        ...                   contact=3, recovery=1, vertical_transmission=1)
        >>> state = fe.steady(foxes, fe.Space(fe.mesh.interval(1, size=0.5)))
        >>> state.endemic, state.stable
        (True, True)
    """
    return _solve("steady", model, space, None if guess is None else {"result": guess}, options)


@_takes(*OPTIONS, Handling)
def periodic(
    model: Model,
    space: Space | Mesh | None = None,
    *,
    guess: Result | str | Path | None = None,
    **options: Unpack[TaskKeywords],
) -> Result:
    """The endemic state that repeats with the seasons, or the disease-free state if there is none.

    Args:
        model: Any model but `InfectionAge`, with a `period`.
        space: The mesh, with its boundary conditions and barriers. Without it, one well-mixed place is solved.
        guess: An earlier result on the same mesh, or its folder, from which the search starts.

    Example:
        >>> foxes = fe.AgeSIS(max_age=3, period=1, diffusion=0.1, mortality=0.5, fertility="a > 1", transmission=0,
        ...                   contact="3 + 2*cos(2*pi*t)", recovery=1, vertical_transmission=0)
        >>> cycle = fe.periodic(foxes, fe.Space(fe.mesh.interval(1, size=0.5)), accuracy=0.01)
        >>> cycle.prevalence_min < cycle.prevalence < cycle.prevalence_max
        True
    """
    return _solve("periodic", model, space, None if guess is None else {"result": guess}, options)


@_takes(*OPTIONS, Handling)
def threshold(
    model: Model, space: Space | Mesh | None = None, initial: Initial | None = None, **options: Unpack[TaskKeywords]
) -> Result:
    """Whether a small introduction grows: `r0`, and on a mesh the `leading_mode`, where it grows first.

    Without a space the habitat is unbounded and even, and the result has the minimal speed of a front too.

    Args:
        model: Any model. `AgeSIS` needs a space.
        space: The mesh, with its boundary conditions and barriers.
        initial: For `InfectionAge`, the `susceptible` that the infection meets.

    Example:
        >>> sir = fe.InfectionAge(max_age="inf", susceptible_diffusion=0, infected_diffusion=1, transmission=2,
        ...                       recovery=1)
        >>> found = fe.threshold(sir)
        >>> round(found.r0, 6), round(found.minimal_speed, 6)
        (2.0, 2.0)
    """
    return _solve("threshold", model, space, initial, options)


@_takes(*OPTIONS, Handling)
def profile(
    model: Model, space: Space | Mesh | None = None, initial: Initial | None = None, **options: Unpack[TaskKeywords]
) -> Result:
    """The travelling wave at `speed`, by default the minimal one, as the table `profile`.

    Args:
        model: Any model without host age, with rates that are the same at all places and times.
        space: Only its dimension counts, and only for a dispersal kernel.
        initial: For `InfectionAge`, the `susceptible` ahead of the wave.

    Example:
        >>> fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
        >>> round(fe.profile(fisher, speed="5/sqrt(6)").front_width, 2)
        9.03
    """
    return _solve("profile", model, space, initial, options)


@_takes(*OPTIONS, Handling)
def sensitivity(
    model: Model, space: Space | Mesh | None = None, initial: Initial | None = None, **options: Unpack[TaskKeywords]
) -> Result:
    """The `derivatives` and `elasticities` of `r0`, or of `domain_r0`, by each constant in the model's `data`.

    For `Compartments` and the reaction-diffusion models on a mesh, each is also a field `sensitivity_NAME`, and a
    column of the tables `sensitivity_ages` and `sensitivity_phases`. Each of these integrates to the derivative.

    Args:
        model: Any model whose rates are written in constants of its `data`.
        space: The mesh, with its boundary conditions and barriers.
        initial: For `InfectionAge`, the `susceptible` that the infection meets.

    Example:
        >>> sis = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "beta*u*(1 - u) - (cure + 1)*u"},
        ...                            incidence={"u": "beta*u*(1 - u)"}, infected="u", data={"beta": 6, "cure": 3})
        >>> {name: round(value, 3) for name, value in fe.sensitivity(sis).elasticities.items()}
        {'beta': 1.0, 'cure': -0.75}
    """
    return _solve("sensitivity", model, space, initial, options)


@_takes(Handling)
def run(case: str | Path, values: Mapping[str, Any] | None = None, **handling: Unpack[HandlingKeywords]) -> Result:
    """Runs a case file.

    Args:
        case: The path of a TOML file.
        values: Changes to it, by dotted key, such as `{"numerics.dt": 0.1}`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("fisher.toml").write_text('''
        ... model = "reaction-diffusion"
        ... task = "threshold"
        ... parameters = { diffusion = { u = 1 }, reactions = { u = "u*(1 - u)" }, infected = ["u"] }
        ... ''')
        >>> round(fe.run("fisher.toml", {"parameters.diffusion.u": 4}).minimal_speed, 6)
        4.0
    """
    for name in sorted(set(handling) & {name for group in OPTIONS for name in group.declared}):
        raise InputError(f"belongs in the case's values, as in run(case, {{{name!r}: ...}})", name)
    refuse_unknown(handling, Handling.declared)
    return _announced(Case.read(case).changed(values or {}).problem().solve(**handling), 3)


def _solve(task: str, model: Model, space: Any, initial: Any, keywords: Mapping[str, Any]) -> Result:
    handling = {name: value for name, value in keywords.items() if name in Handling.declared}
    options = {name: value for name, value in keywords.items() if name not in handling}
    return _announced(Case.of(task, model, space, initial, options).problem().solve(**handling), 4)


def _announced(result: Result, depth: int) -> Result:
    for text in result.warnings:
        warnings.warn(text, ResultWarning, stacklevel=depth)
    return result
