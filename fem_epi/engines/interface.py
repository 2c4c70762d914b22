"""All that a task may ask of a scheme. A task knows these operations, and no model or scheme by its name."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.snapshots import Orbit
from fem_epi.fronts.habitat import EvenHabitat, UnevenHabitat
from fem_epi.models.model import Model, NoThreshold
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.marching import Stepper
from fem_epi.solvers.options import Job, Need
from fem_epi.solvers.states.problem import Attempt, Seeded, Start, StateProblem
from fem_epi.solvers.states.stability import Disturbances
from fem_epi.solvers.strains import Strain
from fem_epi.solvers.threshold.operators import InvasionProblem, OwnSolver
from fem_epi.solvers.threshold.operators import Mode as Mode

if TYPE_CHECKING:
    from fem_epi.operators.space import Space


@dataclass
class Equilibrium:
    """A steady or periodic state, in the scheme's own layout. `failures` say why it is only the best that was reached.

    A scheme that keeps order may add the `lower` and `upper` solutions that it proved, and their `history`. The state
    `is_invadable` if a rare strain would grow in it, and `is_neutral` if it is known to be one of a line of states.
    """

    state: Array
    endemic: bool
    failures: list[str] = field(default_factory=list)
    sweeps: int = 0
    residual: float = 0.0
    bounds: dict[str, Array] = field(default_factory=dict)
    history: Array | None = None
    warnings: list[str] = field(default_factory=list)
    is_invadable: bool = False
    is_neutral: bool = False


@dataclass(frozen=True)
class Epidemic:
    """The `problem` of a part's steady or periodic state, and what else its search needs to know of the disease."""

    problem: StateProblem
    iterates: Iterates
    # What a small introduction is multiplied by, in a generation if the problem is a map of generations.
    gain: float
    # The disease-free state that the hosts settle to, by default from their density.
    disease_free: Callable[[Array | None], Attempt]
    # The diagonal blocks of the linearisation at a state. There are none if it cannot be had.
    disturbances: Callable[[Equilibrium], Iterable[Disturbances]]
    # Warm starts, and then starts that come before those that are `seeded`.
    nearby: Iterable[Array] = ()
    first_starts: Iterable[Start] = ()
    seeded: Seeded | None = None
    # The strains that can sustain themselves, the likeliest to win first, and those that live on others.
    strains: Sequence[Strain] = ()
    dependants: Sequence[Strain] = ()
    # As in `Succession`. Without them a state is taken to be the only one.
    units: Array | None = None
    # Of the rows, for messages.
    names: Sequence[str] = ()
    has_no_infected: bool = False


class Part(Protocol):
    """The equations on nodes that exchange nothing with any others."""

    def next_generation(self) -> InvasionProblem | OwnSolver | None:
        """For the reproduction number. None if the model does not say which terms are new infections."""

    def linearisation(self, mode: Mode | None) -> InvasionProblem | OwnSolver | None:
        """For the growth rate at the disease-free state, if there is one. `mode` is the next generation's."""

    def epidemic(self, mode: Mode | None) -> Epidemic:
        """`mode` is a leading mode at the disease-free state. Without a threshold it is None."""


@dataclass(frozen=True)
class Variation:
    """The model with one constant of its data a little lower and a little higher: `span` apart."""

    name: str
    lower: Model
    upper: Model
    span: float


@dataclass(frozen=True)
class Gradient:
    """The derivative of a figure by one constant, and densities that each integrate to it.

    `by_place` is on all nodes. `by_age` and `by_phase` are the middles of intervals, their widths, and the density.
    """

    total: float
    by_place: Array
    by_age: tuple[Array, Array, Array] | None = None
    by_phase: tuple[Array, Array, Array] | None = None

    def times(self, factor: float) -> "Gradient":
        by_age, by_phase = (each and (*each[:2], factor * each[2]) for each in (self.by_age, self.by_phase))
        return Gradient(factor * self.total, factor * self.by_place, by_age, by_phase)


class NoDerivative(ArithmeticError):
    """The reproduction number has a kink here. The message says why."""


@dataclass(frozen=True)
class LagrangianChanges:
    """The Lagrangian's derivative by the factor on new infections, and its change over each variation."""

    by_factor: float
    by_variation: Sequence[Gradient | NoDerivative]


class Discretisation:
    """A model on a mesh, steady or over its period. `solution` holds what was found in setting it up.

    `threshold_key` and `growth_key` name its reproduction number and the growth rate at the disease-free state; a
    growth rate without a name is not worked out. A multiplier is over `period`, and only if it `has_multiplier`.
    Round-off hides a disturbance that fades faster than the `fastest_decay`.
    """

    parts: Sequence[Part]
    solution: Solution
    period: float
    threshold_key: str = "r0"
    growth_key: str | None = "growth_rate"
    has_multiplier: bool = True
    fastest_decay: float = math.inf

    def nodes_of(self, part: int) -> Array | slice:
        """Those of the mesh that it stands for."""
        return slice(None)

    def disease_free_orbit(self, modes: Sequence[Mode]) -> Orbit | None:
        """With the parts' modes; None if there is no mesh. Adds its warnings and warm starts to the solution."""
        raise NotImplementedError

    def orbit(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> Orbit | None:
        """Likewise for the parts' states. None if none was found, and the disease-free state would pass for one."""
        raise NotImplementedError

    def lagrangian_changes(
        self, part: int, mode: Mode, left: Array, variations: Sequence[Variation]
    ) -> LagrangianChanges:
        """At that part's reproduction number, with its two eigenvectors. Only an operator with a transpose needs it."""
        raise NotImplementedError


@dataclass(frozen=True)
class StepRule:
    """The values that the step `key` of `[numerics]` may take.

    It must divide each of `spans`, and does well to divide the `jumps`: the ages and times at which a rate jumps. A
    search for it starts at about `coarsest`. A step that is longer than `briefest` does not resolve some rate. It then
    has order 1, and a relative error of up to `ripple` times the step that may be the same in all the runs compared.
    If every rule has a `roughest` step, the figures may be extrapolated from runs that begin with about those.
    """

    key: str
    spans: Sequence[float]
    coarsest: float
    jumps: Sequence[float] = ()
    briefest: float = math.inf
    ripple: float = 0.0
    roughest: float | None = None


class Scheme:
    """A model, with the space and the job that it is to be solved for. Making one does no work.

    It serves every task whose needs it `offers`. Those that it offers `without_mesh` need no space. Without a mesh,
    a task that has any of the needs `in_one_place` gets a space of one well-mixed node.
    `options` are the keys of `[numerics]` and `[output]` that it reads beyond those that all schemes read.
    `initial_ahead` are the keys of `[initial]` that give the hosts whom an infection meets; every task reads them.
    Hosts that are never stepped in time are `always_settled_by` some parameters, whatever state a job starts from.
    """

    offers: ClassVar[Need] = ~Need(0)
    without_mesh: ClassVar[Need] = ~(Need.STATE | Need.RUN)
    in_one_place: ClassVar[Need] = Need(0)
    options: ClassVar[tuple[str, ...]] = ()
    initial_ahead: ClassVar[tuple[str, ...]] = ()
    always_settled_by: ClassVar[tuple[str, ...]] = ()
    takes_guess_from_any_mesh: ClassVar[bool] = False

    def __init__(self, model: Any, space: "Space | None", job: Job, observer: Observer) -> None:
        self.model, self.space, self.job, self.observer = model, space, job, observer

    @property
    def name(self) -> str:
        """The scheme's name, as in `[numerics] scheme`."""
        return "second-order"

    @property
    def order(self) -> int:
        """The order of convergence in the steps."""
        return 2

    @property
    def estimates_error(self) -> bool:
        """Whether this job reports `step_error` and `mesh_error`."""
        return Need.WAVE not in self.job.needs and self.space is not None

    @property
    def takes_loose_tolerance(self) -> bool:
        """Whether a tolerance that is left out may follow the accuracy, since it affects nothing but the figures."""
        return False

    @property
    def lack_of_threshold(self) -> NoThreshold | None:
        """Why the model has no linearisation at a disease-free state, if it has none."""
        sites, nodes = (self.space.sites, self.space.nodes) if self.space else (None, 0)
        return self.job.once(
            "lack of threshold", nodes, lambda: self.model._lack_of_threshold(sites, self.job.end_time)
        )

    def notes(self) -> list[str]:
        """What the user should know about this task of this model, whatever it finds."""
        return []

    def step_rules(self) -> list[StepRule]:
        """A rule for each step that this job takes, shortest first; each divides the next. No step need be set."""
        return []

    def memory(self) -> float:
        """About how many bytes the job needs, once its steps are set."""
        return 0.0

    def habitat(self) -> EvenHabitat | UnevenHabitat | None:
        """The model on an unbounded habitat, if the job reports the figures of one."""
        return None

    def discretised(self) -> Discretisation | None:
        """The model on the mesh, or on whatever stands in for one."""
        return None

    def stepper(self, solution: Solution) -> Stepper:
        """A stepper at the initial state. It may be a `Run`, and may add to the habitat's figures in the solution."""
        raise NotImplementedError
