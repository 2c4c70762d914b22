"""What follows from the species' densities or totals: hosts, prevalence, shares, and all of that by age."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.core.populations import HOSTS, POPULATIONS, of_population, population_of
from fem_epi.core.solution import NODE_FACTORS, OF_ONE_PLACE, Solution, whole_state
from fem_epi.engines.snapshots import OTHERS, AgeAxis, Makeup, StateSnapshot

MOST_BANDS = 200
# The bytes up to which one place's densities by age are copied to every node.
MOST_COPIED = 50e6


def derived(makeup: Makeup, values: Mapping[str, Any]) -> dict[str, Any]:
    """Without stages, and with the total, the infected and the prevalence of each population that is among them.

    The values may have any shape.
    """
    found = makeup.folded(values) if makeup.stages else dict(values)
    for name, members in makeup.members.items():
        if members.compartments[0] in found:
            hosts = _sum([found[each] for each in members.compartments])
            infected = _sum([found[each] for each in members.infected] or [0 * hosts])
            own = {HOSTS: hosts, "infected": infected, "prevalence": ratio(infected, hosts)}
            found |= {of_population(quantity, name): each for quantity, each in own.items()}
    return found


def _sum(terms: Sequence[Any]) -> Any:
    return sum(terms[1:], terms[0])


def chosen(names: Sequence[str], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the names that have a value, in their order."""
    return {name: values[name] for name in names if name in values}


def columns_of(makeup: Makeup, totals: Mapping[str, Any]) -> dict[str, Any]:
    """One row of a series, or all its rows."""
    columns = makeup.shown_columns
    others = [name for name in makeup.compartments(totals) if name not in columns]
    names = [name for each in columns for name in (others if each == OTHERS else [each])]
    return chosen(names, derived(makeup, totals))


def mean_figures(makeup: Makeup, samples: Mapping[str, Array], weights: Array) -> dict[str, dict[str, Any]]:
    """By population, from the totals of each species at times that have those weights."""

    def mean(values: Array) -> float:
        # So that round-off in the weights takes no share past 1.
        return float(np.average(values, weights=weights))

    totals = derived(makeup, samples)
    if not makeup.hosts:
        return {HOSTS: {"totals": {name: mean(totals[name]) for name in makeup.species}}}
    return {
        name: {
            "totals": {each: mean(totals[each]) for each in members.compartments},
            "population": mean(totals[name]),
            "shares": {each: mean(ratio(totals[each], totals[name])) for each in members.compartments},
            "prevalence": mean(totals[of_population("prevalence", name)]),
        }
        for name, members in makeup.members.items()
    }


def summary_of(makeup: Makeup, figures: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The figures that the makeup names, from all of each population."""
    others = {name: chosen(makeup.figures, figures[name]) for name in makeup.populations}
    return chosen(makeup.figures, figures[HOSTS]) | ({POPULATIONS: others} if any(others.values()) else {})


def is_all_infected(makeup: Makeup, population: str) -> bool:
    """Then its prevalence is 1, or 0 while it is empty, and has no crest between two steps."""
    return population != HOSTS and len(set(map(len, makeup.members[population]))) == 1


def _own_values(makeup: Makeup, snapshot: StateSnapshot, population: str) -> dict[str, Array]:
    values = snapshot.values.items()
    return {name: each for name, each in values if population_of(name, makeup.populations) == population}


def fields_of(makeup: Makeup, snapshot: StateSnapshot, bands: int | list[float]) -> dict[str, Array]:
    """`bands` is `[output] age_bands`."""
    by_ending = {"": dict(snapshot.values)}
    for population, ages in snapshot.ages.items():
        edges, endings = band_edges(bands, ages.oldest)
        for name, each in _own_values(makeup, snapshot, population).items():
            by_ending[""][name] = ages.summed(each)
            for ending, band in zip(endings, ages.in_bands(each, edges), strict=True):
                by_ending.setdefault(ending, {})[name] = band
    if (factors := snapshot.factors) is not None:
        by_ending = {end: {name: each * factors for name, each in values.items()} for end, values in by_ending.items()}
    by_ending = {ending: derived(makeup, values) for ending, values in by_ending.items()}
    fields = {
        name + ending: each
        for group in map(makeup.shown, makeup.fields)
        for ending, values in by_ending.items()
        for name, each in chosen(group, values).items()
    }
    fields |= {f"infected_{side}": each for side, each in snapshot.bounds.items()}
    return fields | {f"prevalence_{side}": ratio(each, fields["hosts"]) for side, each in snapshot.bounds.items()}


def require_few_bands(bands: int | list[float]) -> None:
    if (bands if isinstance(bands, int) else len(bands)) > MOST_BANDS:
        raise InputError(f"asks for more than {MOST_BANDS} bands; use age_grid = true instead", "output.age_bands")


def band_edges(bands: int | list[float], oldest: float) -> tuple[Array, list[str]]:
    """With the ending of each band's fields."""
    if isinstance(bands, int):
        edges = np.linspace(0, oldest, bands + 1)
    else:
        edges = np.array([0, *(edge for edge in bands if 0 < edge < oldest * (1 - 1e-9)), oldest])
    return edges, [f"_age_{low:g}_to_{high:g}" for low, high in zip(edges, edges[1:], strict=False)]


class AgeStructure:
    """Fills a solution's state with densities as (times, ages, nodes), and makes the tables of their means by age.

    Those that the engine has put there already are left as they are. Stages are kept too, for a run to start from.
    """

    def __init__(self, makeup: Makeup, mass: Array, times: Sequence[float], solution: Solution) -> None:
        self._makeup, self._mass, self._times, self._solution = makeup, mass, np.array(times), solution
        self._given, self._stored, self._count = set(solution.state), dict[str, None](), 0

    def add(self, snapshot: StateSnapshot) -> None:
        """At the next of the times."""
        state = self._solution.state
        if not (snapshot.ages or snapshot.kept):
            return
        if not self._count:
            state["times"] = self._times
            for population, ages in snapshot.ages.items():
                state |= {of_population(name, population): each for name, each in ages.entries.items()}
            state["mass"] = self._mass
        for population, ages in snapshot.ages.items():
            self._store(self._densities(snapshot, population, ages))
        self._store(snapshot.kept)
        self._count += 1
        if self._count == len(self._times):
            self._finish(snapshot)

    def _shown(self, population: str) -> list[str]:
        makeup, ratios = self._makeup, (of_population("prevalence", population), OTHERS)
        others = {name: makeup.members[name].compartments for name in makeup.populations}
        return [
            name for name in makeup.shown_columns if name not in ratios and population_of(name, others) == population
        ]

    def _densities(self, snapshot: StateSnapshot, population: str, ages: AgeAxis) -> dict[str, Array]:
        makeup, shown = self._makeup, self._shown(population)
        if self._given.issuperset(shown):
            return {}
        own = {name: ages.densities(each) for name, each in _own_values(makeup, snapshot, population).items()}
        densities = chosen(shown, derived(makeup, own)) | chosen(makeup.species, own)
        return {name: each for name, each in densities.items() if name not in self._given}

    def _store(self, arrays: Mapping[str, Array]) -> None:
        state = self._solution.state
        for name, each in arrays.items():
            if not self._count:
                state[name], self._stored[name] = np.empty((len(self._times), *each.shape)), None
            state[name][self._count] = each

    def _finish(self, snapshot: StateSnapshot) -> None:
        solution, factors = self._solution, snapshot.factors
        state, mass = solution.state, self._mass if factors is None else np.array([self._mass @ factors])
        for population in snapshot.ages:
            means = {name: (state[name] @ mass).mean(axis=0) for name in self._shown(population)}
            key = of_population("ages", population)
            solution.tables[key] = {"age": state[key], **columns_of(self._makeup, means)}
        if factors is not None:
            needed = len(factors) * sum(state[name].nbytes for name in self._stored)
            state |= {name + OF_ONE_PLACE: state.pop(name) for name in self._stored} | {NODE_FACTORS: factors}
            solution.state = whole_state(state) if needed <= MOST_COPIED else state
        for population in snapshot.ages:
            if of_population("age_edges", population) in state:
                solution.state[of_population("age_fields", population)] = np.array(self._shown(population))
