"""Totals by region, so that a result can be joined back to the map that it came from."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from fem_epi.analysis.outcomes.quantities import band_edges
from fem_epi.core.arrays import Array, ratio
from fem_epi.core.calendar import interval_edges
from fem_epi.core.errors import InputError, blame
from fem_epi.core.observer import Relay
from fem_epi.core.populations import HOSTS, OF_EACH, of_population, population_of
from fem_epi.core.solution import Solution, Table
from fem_epi.data.rates.hosts import host_weights
from fem_epi.engines.interface import Scheme
from fem_epi.mesh.overlay import features_of, region_weights
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.solvers.marching import step_count
from fem_epi.solvers.options import Need, RegionOutput, TallyPlan

# Fields that are no densities, and so have no total.
RATIOS = ("prevalence", "leading_mode", "local_r0", "arrival_time")
LIVING = ("susceptible", "infected", "recovered")
# The one region of a domain that names none.
WHOLE = "all"
# The table that has a row for each feature of the outline.
FEATURES = "features"
KEY = "output.regions"
MOST_ROWS = 5_000_000


def host_fields(names: Collection[str], own: Collection[str]) -> list[str]:
    """Of a run's fields, those that add up to its hosts, if that is known. The user named the `own` ones."""
    if "hosts" in names and "hosts" not in own:
        return ["hosts"]
    # Any other species of the user's may or may not be hosts.
    is_known = "susceptible" in names and "infected" in names and set(own) <= set(LIVING)
    return [name for name in LIVING if name in names and is_known]


def group_weights(
    space: Space, model: Model, by: str | None = None, population: str = HOSTS
) -> tuple[list[str], sparse.csr_array]:
    """The regions, or the values of the outline's property `by`, and for each the weights that add up its hosts."""
    mesh = space.mesh
    if by is None and not mesh.regions:
        return [WHOLE], sparse.csr_array(space.mass[None])
    density, moved = model._density_of(population), space.sites.moved_cells
    if by is None:
        return list(mesh.regions), host_weights(mesh, density, moved)
    with blame(f"{KEY}.by"):
        if not (features := features_of(mesh)):
            raise InputError("is a property of an outline, and this mesh was not made from one; leave it out")
        labels = features.labels(by)
        if "" in labels:
            raise InputError(f"the feature {features.names[labels.index('')]!r} has no {by}; give each feature one")
    return list(dict.fromkeys(labels)), host_weights(mesh, density, moved, labels)


class RegionTotals(Relay):
    """Adds up the frames that pass: the last of a run in time, and else their mean over the phases.

    Its `plan` asks the task for the rest. Its places are the regions, then the outline's features if some of those
    share a region, and then the groups of `region_series` if they are others.
    """

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme.observer)
        assert scheme.space
        self._space, self._model, self._job = scheme.space._for_order(scheme.order), scheme.model, scheme.job
        self._asked: RegionOutput = scheme.job.output.regions or RegionOutput()
        self._own, self._others = self._model._own_fields, self._model._populations
        mesh, features = self._space.mesh, features_of(self._space.mesh)
        self._features = features if features and list(mesh.regions) == list(dict.fromkeys(features.names)) else None
        is_shared = self._features and len(self._features.names) > len(mesh.regions)
        self._apart = [str(place) for place in self._features.places] if self._features and is_shared else []
        self._weights = {name: self._weights_of(name) for name in (HOSTS, *self._others)}
        self._frames: dict[int, Table] = {}
        self.plan = self._plan()

    @staticmethod
    def serves(scheme: Scheme) -> bool:
        """A job that has a tally of its own wants no tables."""
        space, job = scheme.space, scheme.job
        return bool(
            space and (space.mesh.regions or job.output.regions) and Need.WAVE not in job.needs and not job.tally
        )

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        super().frame(step, time, fields)
        self._frames = ({} if self._job.is_run else self._frames) | {step: self._columns(fields)}

    def retain(self, keep: Callable[[int], bool]) -> None:
        super().retain(keep)
        self._frames = {step: columns for step, columns in self._frames.items() if keep(step)}

    def tables(self, solution: Solution) -> dict[str, Table]:
        frames, mesh = list(self._frames.values()), self._space.mesh
        if not frames:
            return {}
        columns = {name: np.mean([each[name] for each in frames], axis=0) for name in frames[0]}
        if solution.tally and self.plan and not self._job.is_run:
            totals = ((name, solution.tally[name].sum(axis=1)) for name in self._model.count_names)
            columns |= {name: (each[-1] - each[0]) / self.plan.times[-1] for name, each in totals}
        columns |= solution.milestones
        names, count = list(mesh.regions) or [WHOLE], len(mesh.regions) or 1
        areas = region_weights(mesh).sum(axis=1) if mesh.regions else self._space.mass.sum(keepdims=True)
        tables = {"regions": _table({"region": names, "area": areas}, columns, slice(count))}
        if self._features:
            areas = region_weights(mesh, None, self._apart).sum(axis=1) if self._apart else areas
            rows = slice(count, count + len(self._apart)) if self._apart else slice(count)
            tables[FEATURES] = _table({"region": self._features.names, "area": areas}, columns, rows)
        if self.plan and self._has_series and solution.tally:
            tables["region_series"] = self._series(
                solution.tally, self._times(solution, self.plan), self.plan.age_edges
            )
        return tables

    def unread(self) -> list[str]:
        """Notes on the keys of `[output] regions` that have no effect on this job."""
        reasons = {
            "every": not self._has_series and "it needs a run in time, or a periodic state of `compartments`",
            "first_cases": not (self._job.is_run and self._model.count_names) and "it needs a run of `compartments`",
            "format": not self._features and "the mesh was not made from an outline",
        }
        given = self._job.output.given.get("regions", ())
        return [f"{KEY}.{name} has no effect, since {why}" for name, why in reasons.items() if why and name in given]

    @property
    def _has_series(self) -> bool:
        is_cycle = Need.PERIODIC_STATE in self._job.needs and self._model.count_names
        return self._asked.every is not None and bool(self._job.is_run or is_cycle)

    def _weights_of(self, population: str) -> sparse.csr_array:
        space, model, by = self._space, self._model, self._asked.by
        self._groups, weights = group_weights(space, model, None, population)
        blocks, self._first_group = [weights], 0
        if self._apart:
            blocks.append(host_weights(space.mesh, model._density_of(population), space.sites.moved_cells, self._apart))
        if by is not None:
            self._first_group = sum(each.shape[0] for each in blocks)
            self._groups, weights = group_weights(space, model, by, population)
            blocks.append(weights)
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def _plan(self) -> TallyPlan | None:
        job, model, asked = self._job, self._model, self._asked
        end, until = job.end_time or (getattr(model, "period", None) or 1.0) * job.cycles, None
        times = np.array([0.0, end] if model._counts and job.needs & Need.STATE else [])
        if asked.every is not None and self._has_series:
            until = partial(interval_edges, asked.every, calendar=model.calendar)
            with blame(f"{KEY}.every"):
                times = until(end)
        edges = self._age_edges() if asked.ages else None
        if (rows := len(times) * len(self._groups) * (1 if edges is None else len(edges) - 1)) > MOST_ROWS:
            raise InputError(
                f"gives {rows:,} rows, and the limit is {MOST_ROWS:,}; use longer intervals", f"{KEY}.every"
            )
        others = {name: self._weights[name] for name in self._others}
        return TallyPlan(times, self._weights[HOSTS], edges, others, job.is_run, asked.first_cases, until)

    def _age_edges(self) -> Array:
        oldest = getattr(self._model, "max_age", None)
        if not (oldest and self._model.count_names):
            raise InputError("is for `compartments` whose hosts have age; give max_age, or leave it out", f"{KEY}.ages")
        return band_edges(self._job.output.age_bands or 1, oldest)[0]

    def _times(self, solution: Solution, plan: TallyPlan) -> Array:
        """Those that were read: up to a whole step past `end_time`, or as far as a run got that stopped early."""
        if not (self._job.is_run and plan.times_until):
            return plan.times
        job = replace(self._job, numerics=self._job.numerics.replace(dt=solution.figures["dt"]))
        times = plan.times_until(step_count(job) * job.numerics.dt)
        return times[times <= solution.figures["end_time"] * (1 + 1e-9)]

    def _series(self, tally: dict[str, Array], times: Array, edges: Array | None) -> Table:
        """By region, then by interval, then by age. A band of the hosts' ages has none of another population."""
        model, groups = self._model, self._groups
        region, interval, band = np.indices((len(groups), len(times) - 1, 1 if edges is None else len(edges) - 1))
        region, interval, band = region.ravel(), interval.ravel(), band.ravel()
        heading = {"region": np.array(groups)[region], "from": times[interval], "to": times[interval + 1]}
        heading |= {} if edges is None else {"age_from": edges[band], "age_to": edges[band + 1]}
        shares = {of_population("prevalence", name) for name in (HOSTS, *self._others)} - set(self._own)
        columns = {}
        for name in sorted(set(tally) - shares, key=lambda name: (name in OF_EACH, list(tally).index(name))):
            # Sums of other rows may differ in their last digit, which must not show as a negative count.
            values = (
                np.diff(np.maximum.accumulate(tally[name]), axis=0) if name in model.count_names else tally[name][1:]
            )
            if edges is None or model._counts.get(name, population_of(name, self._others)) == HOSTS:
                columns[name] = values[interval, band, self._first_group + region]
        return _table(heading, columns, slice(None))

    def _columns(self, fields: dict[str, Array]) -> Table:
        counts = self._model._counts
        densities = [name for name in fields if name in (*self._own, *counts) or not name.startswith(RATIOS)]
        densities += [name for name in self._others if name in fields]
        columns = {
            name: self._weights[counts.get(name) or population_of(name, self._others)] @ fields[name]
            for name in densities
        }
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


def _table(heading: dict[str, Sequence[str] | Array], columns: Table, rows: slice) -> Table:
    """A compartment that is named like a heading gives way."""
    named = {f"total_{name}" if name in heading else name: each[rows] for name, each in columns.items()}
    return {name: np.asarray(each) for name, each in heading.items()} | named
