"""Totals by region, so that a result can be joined back to the map that it came from."""

from collections.abc import Callable, Collection

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Observer, Relay
from fem_epi.core.populations import HOSTS, of_population, population_of
from fem_epi.core.solution import Table
from fem_epi.data.rates.hosts import host_weights
from fem_epi.mesh.extents import NodeCells
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.overlay import region_weights
from fem_epi.models.model import Model

# Fields that are no densities, and so have no total.
RATIOS = ("prevalence", "leading_mode", "arrival_time")
LIVING = ("susceptible", "infected", "recovered")


def host_fields(names: Collection[str], own: Collection[str]) -> list[str]:
    """Of a run's fields, those that add up to its hosts, if that is known. The user named the `own` ones."""
    if "hosts" in names and "hosts" not in own:
        return ["hosts"]
    # Any other species of the user's may or may not be hosts.
    is_known = "susceptible" in names and "infected" in names and set(own) <= set(LIVING)
    return [name for name in LIVING if name in names and is_known]


class RegionTotals(Relay):
    """Adds up the frames that pass: the last of a run `in_time`, and else their mean over the phases."""

    def __init__(
        self, observer: Observer, mesh: Mesh, in_time: bool, model: Model, moved: NodeCells | None = None
    ) -> None:
        super().__init__(observer)
        self._names, self._areas, self._in_time = list(mesh.regions), region_weights(mesh).sum(axis=1), in_time
        self._own, self._others = model._own_fields, model._populations
        self._weights = {name: host_weights(mesh, model._density_of(name), moved) for name in (HOSTS, *self._others)}
        self._frames: dict[int, Table] = {}

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        super().frame(step, time, fields)
        self._frames = ({} if self._in_time else self._frames) | {step: self._columns(fields)}

    def retain(self, keep: Callable[[int], bool]) -> None:
        super().retain(keep)
        self._frames = {step: columns for step, columns in self._frames.items() if keep(step)}

    def tables(self) -> dict[str, Table]:
        frames = list(self._frames.values())
        if not frames:
            return {}
        means = {name: np.mean([each[name] for each in frames], axis=0) for name in frames[0]}
        own = {"region": np.array(self._names), "area": self._areas}
        return {"regions": own | {f"total_{name}" if name in own else name: each for name, each in means.items()}}

    def _columns(self, fields: dict[str, Array]) -> Table:
        densities = [name for name in fields if name in self._own or not name.startswith(RATIOS)]
        densities += [name for name in self._others if name in fields]
        columns = {name: self._weights[population_of(name, self._others)] @ fields[name] for name in densities}
        if (living := host_fields(columns, self._own)) and "infected" in columns:
            hosts = np.sum([columns[name] for name in living], axis=0)
            columns["prevalence"] = np.where(hosts > 0, ratio(columns["infected"], hosts), np.nan)
        for name in self._others:
            if (infected := columns.get(of_population("infected", name))) is not None:
                shares = ratio(infected, columns[name])
                columns[of_population("prevalence", name)] = np.where(columns[name] > 0, shares, np.nan)
        if "arrival_time" in fields:
            nodes = np.split(self._weights[HOSTS].indices, self._weights[HOSTS].indptr[1:-1])
            columns["arrival_time"] = np.array(
                [np.fmin.reduce(fields["arrival_time"][each], initial=np.nan) for each in nodes]
            )
        return columns
