"""The names of a result's units, from `[output] units`. A unit that is not known is the empty string."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fem_epi.core.calendar import Calendar
from fem_epi.core.populations import HOSTS, POPULATIONS, population_of
from fem_epi.results.contents import Contents
from fem_epi.results.report import singular

SENSITIVITY = "sensitivity_"
# Ratios; and the agents in the environment, which are not counted as hosts are.
WITHOUT_UNIT = ("prevalence", "leading_mode", "local_r0", "lyapunov", "agents")


@dataclass(frozen=True)
class Units:
    time: str = ""
    length: str = ""
    hosts: str = ""
    dimension: int = 1
    # The species or compartments, whose names may be the user's.
    densities: tuple[str, ...] = ()
    # That of a run in time, whose pictures carry dates.
    calendar: Calendar | None = None
    # The compartments of each population but the hosts. Its name is the unit that they are counted in.
    populations: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Contents) -> "Units":
        """A mesh that was projected from degrees is in km."""
        mesh, summary = result.mesh, result.summary
        known: dict[str, Any] = {"length": "km"} if mesh and mesh.centre else {}
        given, densities = summary.get("units") or {}, tuple(summary.get("species") or summary.get("shares") or ())
        calendar = Calendar.of(summary) if summary["task"] == "evolve" else None
        others = {
            name: tuple(each.get("shares") or each.get("compartments") or ())
            for name, each in summary.get(POPULATIONS, {}).items()
        }
        densities += tuple(name for population, each in others.items() for name in (population, *each))
        known |= {**given, "densities": densities, "calendar": calendar, "populations": others}
        return cls(**known, dimension=mesh.dimension if mesh else 1)

    @property
    def area(self) -> str:
        return self.length and singular(self.length) + "²" * (self.dimension == 2)

    @property
    def speed(self) -> str:
        return self.length and self.time and f"{self.length}/{singular(self.time)}"

    def of_total(self, name: str) -> str:
        whose = population_of(name, self.populations)
        unit = self.hosts and (self.hosts if whose == HOSTS else whose)
        if name in self.densities and name not in WITHOUT_UNIT:
            return unit
        if name.startswith((*WITHOUT_UNIT, SENSITIVITY)):
            return ""
        return unit and self.time and f"{unit}/{singular(self.time)}" if name.startswith("incidence") else unit

    def of_field(self, name: str) -> str:
        if name == "arrival_time":
            return self.time
        if name in self.populations or (name.startswith(SENSITIVITY) and name not in self.densities):
            return self.area and f"per {self.area}"
        return self.of_total(name) and self.area and f"{self.of_total(name)} per {self.area}"
