"""What follows from the species' densities or totals: hosts, prevalence, shares, and all of that by age."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.core.solution import NODE_FACTORS, OF_ONE_PLACE, Solution, whole_state
from fem_epi.engines.snapshots import OTHERS, Makeup, StateSnapshot

MOST_BANDS = 200
# The bytes up to which one place's densities by age are copied to every node.
MOST_COPIED = 50e6


def derived(makeup: Makeup, values: Mapping[str, Any]) -> dict[str, Any]:
    """With `hosts`, `infected` and `prevalence`, if the species are hosts. The values may have any shape."""
    if not makeup.hosts:
        return dict(values)
    hosts, infected = (_sum(values[name] for name in names) for names in (makeup.hosts, makeup.infected))
    return {**values, "hosts": hosts, "infected": infected, "prevalence": ratio(infected, hosts)}


def _sum(terms: Iterable[Any]) -> Any:
    first, *others = terms
    return sum(others, first)


def chosen(names: Sequence[str], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the names that have a value, in their order."""
    return {name: values[name] for name in names if name in values}


def columns_of(makeup: Makeup, totals: Mapping[str, Any]) -> dict[str, Any]:
    """One row of a series, or all its rows."""
    others = [name for name in totals if name not in makeup.columns]
    names = [name for each in makeup.columns for name in (others if each == OTHERS else [each])]
    return chosen(names, derived(makeup, totals))


def mean_figures(makeup: Makeup, samples: Mapping[str, Array], weights: Array) -> dict[str, Any]:
    """From the totals of each species at times that have those weights."""

    def mean(values: Array) -> float:
        return float(values @ weights)

    figures: dict[str, Any] = {"totals": {name: mean(samples[name]) for name in makeup.species}}
    if makeup.hosts:
        totals = derived(makeup, samples)
        shares = {name: mean(ratio(samples[name], totals["hosts"])) for name in makeup.hosts}
        figures |= {"population": mean(totals["hosts"]), "shares": shares, "prevalence": mean(totals["prevalence"])}
    return figures


def fields_of(makeup: Makeup, snapshot: StateSnapshot, bands: int | list[float]) -> dict[str, Array]:
    """`bands` is `[output] age_bands`."""
    by_ending = {"": snapshot.values}
    if ages := snapshot.ages:
        edges, endings = _band_edges(bands, ages.oldest)
        banded = {name: ages.in_bands(each, edges) for name, each in snapshot.values.items()}
        by_ending[""] = {name: ages.summed(each) for name, each in snapshot.values.items()}
        by_ending |= {ending: {name: each[k] for name, each in banded.items()} for k, ending in enumerate(endings)}
    if (factors := snapshot.factors) is not None:
        by_ending = {end: {name: each * factors for name, each in values.items()} for end, values in by_ending.items()}
    by_ending = {ending: derived(makeup, values) for ending, values in by_ending.items()}
    fields = {
        name + ending: each
        for group in makeup.fields
        for ending, values in by_ending.items()
        for name, each in chosen(group, values).items()
    }
    fields |= {f"infected_{side}": each for side, each in snapshot.bounds.items()}
    return fields | {f"prevalence_{side}": ratio(each, fields["hosts"]) for side, each in snapshot.bounds.items()}


def require_few_bands(bands: int | list[float]) -> None:
    if (bands if isinstance(bands, int) else len(bands)) > MOST_BANDS:
        raise InputError(f"asks for more than {MOST_BANDS} bands; use age_grid = true instead", "output.age_bands")


def _band_edges(bands: int | list[float], oldest: float) -> tuple[Array, list[str]]:
    """With the ending of each band's fields."""
    if isinstance(bands, int):
        edges = np.linspace(0, oldest, bands + 1)
    else:
        edges = np.array([0, *(edge for edge in bands if 0 < edge < oldest * (1 - 1e-9)), oldest])
    return edges, [f"_age_{low:g}_to_{high:g}" for low, high in zip(edges, edges[1:], strict=False)]


class AgeStructure:
    """Fills a solution's state with densities as (times, ages, nodes), and makes the table of their means by age.

    Those that the engine has put there already are left as they are.
    """

    def __init__(self, makeup: Makeup, mass: Array, times: Sequence[float], solution: Solution) -> None:
        self._makeup, self._mass, self._times, self._solution = makeup, mass, np.array(times), solution
        self._names = [name for name in makeup.columns if name not in ("prevalence", OTHERS)]
        self._missing, self._count = [name for name in self._names if name not in solution.state], 0

    def add(self, snapshot: StateSnapshot) -> None:
        """At the next of the times."""
        ages, state = snapshot.ages, self._solution.state
        if ages is None:
            return
        if not self._count:
            state |= {"times": self._times, **ages.entries, "mass": self._mass}
        if self._missing:
            densities = derived(self._makeup, {name: ages.densities(each) for name, each in snapshot.values.items()})
            for name in self._missing:
                if not self._count:
                    state[name] = np.empty((len(self._times), *densities[name].shape))
                state[name][self._count] = densities[name]
        self._count += 1
        if self._count == len(self._times):
            self._finish(snapshot.factors)

    def _finish(self, factors: Array | None) -> None:
        state, mass = self._solution.state, self._mass if factors is None else np.array([self._mass @ factors])
        means = {name: (state[name] @ mass).mean(axis=0) for name in self._names}
        self._solution.tables["ages"] = {"age": state["ages"], **columns_of(self._makeup, means)}
        if factors is not None:
            needed = len(factors) * sum(state[name].nbytes for name in self._names)
            state |= {name + OF_ONE_PLACE: state.pop(name) for name in self._names} | {NODE_FACTORS: factors}
            self._solution.state = whole_state(state) if needed <= MOST_COPIED else state
        if "age_edges" in state:
            self._solution.state["age_fields"] = np.array(self._names)
