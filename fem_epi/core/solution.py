"""What a solver hands back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fem_epi.core.arrays import Array
from fem_epi.core.extremes import Discontinuities

Table = dict[str, Array]
# By the key of a figure: its error, or for a table of figures their errors by name.
Errors = dict[str, Any]

DONE, NOT_CONVERGED, INTERRUPTED, RUNNING = "done", "not-converged", "interrupted", "running"
# In memory, a large state may be one place's, with a factor for each node. That place's arrays have the ending.
NODE_FACTORS, OF_ONE_PLACE = "node.factors", ".of_one_place"


def entries_of(figures: Mapping[str, Any]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each figure, however deep in tables, with the keys that lead to it."""
    for key, figure in figures.items():
        inner = entries_of(figure) if isinstance(figure, Mapping) else [((), figure)]
        yield from (((key, *keys), each) for keys, each in inner)


def whole_state(state: dict[str, Array], factors: Array | None = None) -> dict[str, Array]:
    """With its densities on all nodes, or times these `factors` if they are one place's."""
    if NODE_FACTORS not in state:
        return state
    factors = state[NODE_FACTORS] if factors is None else factors
    return {
        name.removesuffix(OF_ONE_PLACE): each * factors if name.endswith(OF_ONE_PLACE) else each
        for name, each in state.items()
        if name != NODE_FACTORS
    }


class ThresholdInDoubt(str):
    """A warning that a reproduction number is within its error of 1."""


class AboutSpeeds(str):
    """A warning that concerns only the speeds that were measured of a front."""


class NoEvenHabitat(str):
    """A warning that the figures of an even habitat are missing, since the habitat is not even."""


@dataclass
class Solution:
    """Named figures, tables of equally long columns, and the full state as plain arrays.

    `exact` names the figures that no step or mesh enters. A run in time may give its series on either side of its
    `breaks`, and the share of its steps that it `divided` into substeps. `tally` and `milestones` answer the job's
    `TallyPlan`: the first as (times, bands, places) by name, and the second by place.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    state: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    status: str = DONE
    exact: set[str] = field(default_factory=set)
    breaks: Discontinuities | None = None
    divided: float = 0.0
    tally: dict[str, Array] = field(default_factory=dict)
    milestones: Table = field(default_factory=dict)

    def joined(self, on_mesh: "Solution") -> "Solution":
        """These figures of theory, followed by those of a discretisation."""
        return replace(
            on_mesh,
            figures=self.figures | on_mesh.figures,
            tables=self.tables | on_mesh.tables,
            warnings=self.warnings + on_mesh.warnings,
            exact={*self.figures} - {*on_mesh.figures},
        )

    def give_up(self, reason: str) -> None:
        """Mark this as the best that was reached, and say why."""
        self.status = NOT_CONVERGED
        self.warnings.append(reason)
