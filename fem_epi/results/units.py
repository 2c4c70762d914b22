"""The names of a result's units, from `[output] units`. A unit that is not known is the empty string."""

from dataclasses import dataclass

from fem_epi.core.calendar import Calendar
from fem_epi.results.contents import Contents
from fem_epi.results.report import singular

SENSITIVITY = "sensitivity_"
# Ratios; and the agents in the environment, which are not counted as hosts are.
WITHOUT_UNIT = ("prevalence", "leading_mode", "lyapunov", "agents")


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

    @classmethod
    def of(cls, result: Contents) -> "Units":
        """A mesh that was projected from degrees is in km."""
        mesh, summary = result.mesh, result.summary
        known = {"length": "km"} if mesh and mesh.centre else {}
        given, densities = summary.get("units") or {}, tuple(summary.get("species") or summary.get("shares") or ())
        calendar = Calendar.of(summary) if summary["task"] == "evolve" else None
        return cls(**known | given, dimension=mesh.dimension if mesh else 1, densities=densities, calendar=calendar)

    @property
    def area(self) -> str:
        return self.length and singular(self.length) + "²" * (self.dimension == 2)

    @property
    def speed(self) -> str:
        return self.length and self.time and f"{self.length}/{singular(self.time)}"

    def of_total(self, name: str) -> str:
        if name in self.densities and name not in WITHOUT_UNIT:
            return self.hosts
        if name.startswith((*WITHOUT_UNIT, SENSITIVITY)):
            return ""
        return (
            self.hosts and self.time and f"{self.hosts}/{singular(self.time)}"
            if name.startswith("incidence")
            else self.hosts
        )

    def of_field(self, name: str) -> str:
        if name == "arrival_time":
            return self.time
        if name.startswith(SENSITIVITY) and name not in self.densities:
            return self.area and f"per {self.area}"
        return self.of_total(name) and self.area and f"{self.of_total(name)} per {self.area}"
