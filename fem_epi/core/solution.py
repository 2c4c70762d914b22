"""What a solver hands back."""

from dataclasses import dataclass, field
from typing import Any

from fem_epi.core.arrays import Array

Table = dict[str, Array]

DONE, NOT_CONVERGED, INTERRUPTED, RUNNING = "done", "not-converged", "interrupted", "running"


@dataclass
class Solution:
    """Named figures, tables of equally long columns, and the full state as plain arrays."""

    figures: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    state: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    status: str = DONE

    def give_up(self, reason: str) -> None:
        """Mark this as the best that was reached, and say why."""
        self.status = NOT_CONVERGED
        self.warnings.append(reason)
