"""An observed age profile n(a, x), as the scaling with age and the births that keep it up.

All hosts are scaled by `n(a′)/n(a)` as they age from a to a′. Where n is smooth, that is a mortality `−n′/n`, which is
negative where it rises. Where n jumps, it is a pulse at that age, whose share may be negative too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError, blame
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.translation import ANY_VALUE
from fem_epi.data.tables.age_table import AgeTable
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.operators.timeline.jumps import distinct, find_jumps
from fem_epi.operators.timeline.sections import Section, band_edges

# As shares of a life: the step of a difference, and how far to each side of a jump its two values are taken.
DIFFERENCE, BESIDE = 1e-5, 1e-7
# A life is integrated in so many pieces, cut again where the profile jumps or is steep.
PIECES = 128
Values = Callable[[Sites | None, Any], Array]


class _Derived(Coefficient):
    """Worked out from the `people`, of whose variables it has `those`. It has no text that could be taken apart."""

    def __init__(self, people: Coefficient, those: str, values: Values) -> None:
        vars(self).update(vars(people))
        self.given, self._limits, self._values, self.switches = None, ANY_VALUE, values, None
        self.variables = people.variables & set(those)
        self.constant = None if self.variables else values(None, np.zeros((1, 1))).item()

    def at_points(self, sites: Sites | None = None, /, **at: Any) -> Array:
        ages = at["a"] if "a" in self.variables else 0.0
        return self._values(sites if "x" in self.variables else None, np.array(ages, float, ndmin=2))


@dataclass(frozen=True, eq=False)
class Pyramid:
    """`people` is n, in any unit."""

    people: Coefficient
    max_age: float

    @classmethod
    def of(cls, given: Coefficient, max_age: float) -> "Pyramid":
        """Each table that it reads holds the people in each band, and is divided by the bands' widths."""
        with blame(given.key):
            tables = {name: _by_age(each, max_age) for name, each in given.data.items() if isinstance(each, AgeTable)}
        text = next(iter(tables.values())) if given.entry is not None and tables else given.given
        return cls(Coefficient(text, given.key, "ax", {**given.data, **tables}), max_age)

    @cached_property
    def mortality(self) -> Coefficient:
        if self.people.entry is not None or self.people.given in list(self.people.data):
            return self.people.as_constant(0.0)
        return _Derived(self.people, "ax", self._decline)

    @cached_property
    def steps(self) -> dict[float, Coefficient]:
        """The share that is lost at each age where it jumps."""
        people, beside = self.people, BESIDE * self.max_age

        def lost(age: float) -> Values:
            return lambda sites, _: 1 - ratio(self._at(sites, age + beside), self._at(sites, age - beside))

        if people.depends_on("x"):
            parts = [each.rate for each in Section(people, "a", self.max_age, None).factors()]
            edges = [edge for edge in band_edges(people) if 0 < edge < self.max_age]
            ages = distinct([*find_jumps(parts, "a", self.max_age, None), *edges])
        else:
            ages = find_jumps([people], "a", self.max_age, None)
        return {age: _Derived(people, "x", lost(age)) for age in ages}

    @cached_property
    def newborn(self) -> Coefficient:
        """The births for each host."""
        return _Derived(self.people, "x", self._share)

    @cached_property
    def shares(self) -> Coefficient:
        """The share of a place's hosts in each unit of age."""
        return _Derived(self.people, "ax", self._share)

    def check(self, sites: Sites | None) -> None:
        """Refuses a profile that no births and no scaling could keep up."""
        people = self.people
        if sites is None and people.depends_on("x"):
            return
        ages = np.append(0, self._quadrature(sites)[0])
        is_empty = np.broadcast_to(values := people(sites, a=ages[None]), (len(values), len(ages))) == 0
        if (gaps := np.maximum.accumulate(is_empty, axis=1) & ~is_empty).any() or is_empty[:, 0].any():
            age = ages[(is_empty & gaps.any(axis=1, keepdims=True)).any(axis=0).argmax()]
            fault = f"is 0 at the age {age:.3g}, so nobody could grow older; only the last ages may be empty"
            raise InputError(fault, people.key)
        for age in find_jumps([people], "a", self.max_age, sites) if people.depends_on("x") else ():
            if not np.isclose(age, list(self.steps)).any():
                fault = f"jumps at the age {age:.4g} only in some places; write it with bands that all places share"
                raise InputError(fault, people.key)

    def _at(self, sites: Sites | None, ages: Any) -> Array:
        return self.people.unchecked(sites, a=np.clip(np.array(ages, ndmin=2), 0, (1 - BESIDE) * self.max_age))

    def _quadrature(self, sites: Sites | None) -> tuple[Array, Array]:
        edges = np.linspace(0, self.max_age, PIECES + 1)
        ages = find_breaks([self.people], "a", self.max_age, sites).over(edges[:-1], edges[1:], gauss=True)
        return ages.points, ages.shares * self.max_age / PIECES

    def _share(self, sites: Sites | None, ages: Array) -> Array:
        points, weights = self._quadrature(sites)
        return self._at(sites, ages) / (self._at(sites, points[None]) * weights).sum(axis=1, keepdims=True)

    def _decline(self, sites: Sites | None, ages: Array) -> Array:
        """By the smaller of two one-sided differences of order 2, so that neither spans a jump (minmod)."""
        step, here = DIFFERENCE * self.max_age, self._at(sites, ages)
        ahead, behind = (
            (4 * (self._at(sites, ages + each) - here) - (self._at(sites, ages + 2 * each) - here)) / (2 * each)
            for each in (step, -step)
        )
        takes_ahead = (ages < 2 * step) | ((np.abs(ahead) < np.abs(behind)) & (ages < self.max_age - 3 * step))
        return ratio(-np.where(takes_ahead, ahead, behind), here)


def _by_age(table: AgeTable, max_age: float) -> AgeTable:
    if len(table.axes) != 1:
        raise InputError(f"reads the square table {table.path.name}; give the people in each band of age, in a column")
    bands = table.axes[0]
    if bands.end == np.inf and bands.lowers[-1] >= max_age and table.values[-1]:
        last = bands.lowers[-1]
        table.notes.add(f"{table.path.name} has people aged {last:g} and over, whom max_age = {max_age:g} leaves out")
    widths = np.diff(bands.lowers, append=max_age if bands.end == np.inf else bands.end)
    return replace(table, values=ratio(table.values, np.maximum(widths, 0)))
