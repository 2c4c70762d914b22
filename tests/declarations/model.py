"""What a case declares, before any grid. A gamma stay is written out as its stages, and each stage is a row."""

import math
import re
from copy import copy
from dataclasses import dataclass

import numpy as np

from .formulas import Formula, formula
from .grids import Ages, GaussCells, Point, Towns, Volumes, breaks, divided, graded

OF_POPULATION = {"compartments", "max_age", "diffusion", "drift", "jumps", "mortality", "density", "births"}
KNOWN = {
    "parameters": OF_POPULATION
    | {"infected", "period", "flows", "sums", "pulses", "populations", "terms", "pyramid", "visits"}
    | {"new_infections", "resident"},
    "mesh": {"shape", "length", "size", "barriers", "boundary", "outline", "projected"},
}


@dataclass(frozen=True)
class Flow:
    """A birth has no source, and a death no target. An exit takes its share of those who end a fixed stay."""

    source: int | None
    target: int | None
    rate: Formula
    name: str = ""
    is_exit: bool = False


@dataclass(frozen=True)
class Population:
    rows: list[int]
    density: Formula
    is_closed: bool


@dataclass(frozen=True)
class Sum:
    """`members` and `per` are 1 for the rows that they count."""

    members: np.ndarray
    weight: Formula = formula(1)
    kernel: dict | None = None
    per: np.ndarray | None = None
    visits: bool = False


def stage_means(stay):
    """As shares of the stay's mean."""
    shape = stay["shape"] if "shape" in stay else round((stay["mean"] / stay["sd"]) ** 2, 9)
    whole, f = int(shape), shape % 1
    odd = [(1 + f + sign * math.sqrt(1 - f * f)) / 2 for sign in (1, -1)] if f else [1]
    return [each / shape for each in [1] * (whole - 1) + odd]


class Model:
    """Each row lies on one of the `lives`: an axis of age, of time since entry, or None for all that have neither."""

    def __init__(self, case, files=None):
        given, mesh = case["parameters"], case.get("mesh", {"length": 1})
        tables = {"hosts": given} | given.get("populations", {})
        unknown = set(given) - KNOWN["parameters"] | set(mesh) - KNOWN["mesh"]
        if unknown := unknown.union(*(set(each) - OF_POPULATION for each in list(tables.values())[1:])):
            raise NotImplementedError(f"the reference does not know {sorted(unknown)}")
        self.case, self.data, self.period, self._terms = case, case.get("data", {}), given.get("period"), {}
        for name, text in given.get("terms", {}).items():
            self._terms[name] = f"({self._written_out(text)})"
        self.length, self.has_outflow = mesh.get("length"), mesh.get("boundary") == {"right": "outflow"}
        self.towns = Towns(files[mesh["outline"]], files[given["visits"]["table"]]) if "outline" in mesh else None
        self.barriers = [(each["line"], each["permeability"]) for each in mesh.get("barriers", [])]
        stays = {arrow.split()[0]: each for arrow, each in given["flows"].items() if isinstance(each, dict)}
        self._lay_out(tables, stays)
        self.infected = self._rows(given["infected"])
        self.resident = self._rows(given.get("resident", []))
        self.diffusion, self.drift, self.mortality = (
            self._for_each([each.get(key, 0) for each in tables.values()])
            for key in ("diffusion", "drift", "mortality")
        )
        self.jump_rates = self._for_each([each.get("jumps", {}).get("rate", 0) for each in tables.values()])
        self.jump_kernels = [tables[home].get("jumps", {}).get("kernel") for home in self.homes]
        self.away = self._for_each([each.get("visits", {}).get("share", 0) for each in tables.values()])
        self.pyramid = self._formula(given["pyramid"]) if "pyramid" in given else None
        if self.pyramid:
            for row in self.groups["hosts"]:
                self.mortality[row] = formula("thinning")
        self.flows = [flow for arrow, value in given["flows"].items() for flow in self._flows(arrow, value)]
        for name, stay in stays.items():
            rows, parts = self.groups[name], [] if "after" in stay else stage_means(stay)[:-1]
            self.flows += [Flow(r, r + 1, self._pace(stay, part)) for r, part in zip(rows, parts, strict=False)]
        self.populations = {name: self._population(name, each) for name, each in tables.items()}
        self.hosts = self.populations["hosts"]
        self.sums = {name: self._sum(**each) for name, each in given.get("sums", {}).items()}
        if len(self.lives) > 1:
            # Those without age are then seen through their totals, from every axis.
            for name in sorted({name for flow in self.flows for name in flow.rate.names} & set(self.groups)):
                if not tables[self.homes[self.groups[name][0]]].get("max_age"):
                    self.sums[name] = self._sum(name)
        self.initial = {self.groups[k][0]: self._formula(v) for k, v in case.get("initial", {}).items() if k != "start"}
        self.pulses = {
            key: [
                (when, flow)
                for each in given.get("pulses", [])
                for when in np.ravel(each.get(key, []))
                for flow in self._flows(each["flow"], each["share"])
            ]
            for key in ("age", "phase", "time")
        }
        self.state_names = {*self.groups, *self.sums}
        self.infections = [f for f in self.flows if f.target in self.infected and f.source not in self.infected]
        self.counted = [f for f in self.infections if f.name in given.get("new_infections", [f.name])]
        self.formulas = [*(each.density for each in self.populations.values()), *self.diffusion, *self.drift]
        self.formulas += [*self.initial.values(), *(flow.rate for flow in self.flows)]
        self.formulas += [pulse.rate for pulses in self.pulses.values() for _, pulse in pulses]
        is_uneven = any(each is not formula(0) for each in self.drift) or any(e.kernel for e in self.sums.values())
        is_uneven |= bool(self.barriers) or any("x" in each.names for each in self.formulas)
        self.varies_in_space = is_uneven and not self.towns
        self.follows_time = bool(self.period) or any("t" in each.names for each in self.formulas)
        origin = dict.fromkeys([*self.state_names, "t", "a", "x", "since", "thinning"], 0.0)
        origin |= dict.fromkeys(tables, 1.0) | self.data
        leaving = [flow for flow in self.flows if flow.source in (self.infected or self.hosts.rows)]
        self.fastest = max(3 / self.life_of(f.source) if f.is_exit else float(f.rate(origin)) for f in leaving)
        at_origin = (f.rate(origin | dict.fromkeys(self.sums, 1.0) | self._without_infected()) for f in self.infections)
        self.has_threshold = bool(self.infected) and not any(at_origin)

    def _without_infected(self):
        empty = [name for name, rows in self.groups.items() if set(rows) <= set(self.infected)]
        empty += [name for name, each in self.sums.items() if set(each.members.nonzero()[0]) <= set(self.infected)]
        return dict.fromkeys(empty, 0.0)

    def _lay_out(self, tables, stays):
        self.names, self.homes, self.groups, self.lives, self.axis_of = [], [], {}, [], []
        for home, table in tables.items():
            for name in table["compartments"]:
                stay = stays.get(name, {"shape": 1})
                life = (name, stay["after"]) if "after" in stay else table.get("max_age") and (home, table["max_age"])
                self.lives += [life] * (life not in self.lives)
                count = 1 if "after" in stay else len(stage_means(stay))
                self.groups[name] = list(range(len(self.names), len(self.names) + count))
                self.names += [name] * count
                self.homes += [home] * count
                self.axis_of += [self.lives.index(life)] * count
            self.groups[home] = [row for row, each in enumerate(self.homes) if each == home]
        self.max_age, self.has_ages = tables["hosts"].get("max_age"), any(self.lives)
        self.clocked = self._rows([name for name, stay in stays.items() if "after" in stay])

    def life_of(self, row):
        life = self.lives[self.axis_of[row]]
        return life and life[1]

    def _rows(self, names):
        return [row for name in np.ravel(names) for row in self.groups[name]]

    def _written_out(self, text):
        return re.sub(r"[A-Za-z_]\w*", lambda word: self._terms.get(word[0], word[0]), str(text))

    def _formula(self, text):
        return formula(self._written_out(text)) if isinstance(text, str) else formula(text)

    def _for_each(self, values):
        """By row, from each population's value or table."""
        tables = dict(zip(dict.fromkeys(self.homes), values, strict=True))
        tables = {home: each if isinstance(each, dict) else {"default": each} for home, each in tables.items()}
        pairs = zip(self.names, self.homes, strict=True)
        return [self._formula(tables[home].get(name, tables[home].get("default", 0))) for name, home in pairs]

    def _pace(self, stay, part, share=1):
        return self._formula(f"({share})/({part!r}*({stay['mean']}))")

    def _flows(self, arrow, value):
        source, target = arrow.split(" -> ")
        sources, entry = self.groups[source], None if target == "death" else self.groups[target][0]
        if not isinstance(value, dict):
            return [Flow(row, entry, self._formula(value), arrow) for row in sources]
        if "after" in value:
            return [Flow(sources[0], entry, self._formula(value.get("share", 1)), arrow, is_exit=True)]
        return [Flow(sources[-1], entry, self._pace(value, stage_means(value)[-1], value.get("share", 1)), arrow)]

    def _population(self, name, table):
        rows = self.groups[name]
        if dies := "mortality" in table or "pyramid" in table:
            self.flows += [Flow(row, None, self.mortality[row]) for row in rows]
        is_infected = set(rows) <= set(self.infected)
        births = table.get("births", f"replacement_{name}" if (dies or "max_age" in table) and not is_infected else {})
        births = births if isinstance(births, dict) else {self.names[rows[0]]: births}
        self.flows += [Flow(None, self.groups[k][0], self._formula(v), f"births of {k}") for k, v in births.items()]
        return Population(rows, self._formula(table.get("density", 1)), not (births or is_infected))

    def _sum(self, of, weight=1, kernel=None, per=None, visits=False):
        members, whole = (np.isin(range(len(self.names)), self._rows(each or [])).astype(float) for each in (of, per))
        return Sum(members, self._formula(weight), kernel, whole if per else None, visits)

    @property
    def has_births(self):
        return not self.hosts.is_closed

    def jumps(self, variable, end):
        return [point for each in self.formulas for point in each.jumps(variable, end)]

    def bumps(self, variable):
        return [point for each in self.formulas for point in each.bumps(variable)]

    def places(self, halvings):
        if not self.varies_in_space:
            return self.towns or Volumes(np.array([0.0, self.length]))
        edges = breaks([*self.jumps("x", self.length), *(place for place, _ in self.barriers)], self.length)
        cells = 12 if self.has_ages else 16 if self.period else 24
        return Volumes(divided(edges, self.length / cells, 2**halvings))

    def ages(self, order):
        return Ages([self._axis(k, order) if life else Point for k, life in enumerate(self.lives)])

    def _axis(self, number, order):
        """Only the hosts have pulses by age, and rates that jump in it."""
        end, jumps, bumps = self.lives[number][1], [], []
        if number == 0:
            jumps, bumps = [*self.jumps("a", end), *(age for age, _ in self.pulses["age"])], self.bumps("a")
            jumps += [point for each in self.sums.values() for point in each.weight.jumps("b", end)]
        # Seasonal births send a wave through all the ages. Wide cells would damp it, and alike at every order.
        has_wave = self.period and (number or any(f.source is None and "t" in f.rate.names for f in self.flows))
        widest = min(end / 6, self.period / 3 if has_wave else np.inf)
        return GaussCells(graded(jumps, bumps, end, 1.5 / self.fastest, widest), order, periodic=False)

    def phases(self, order):
        if not self.period:
            return Point
        jumps = [*self.jumps("t", self.period), *(phase for phase, _ in self.pulses["phase"])]
        first = 1.5 / self.fastest if jumps else self.period
        # A season swings a fast infection through many decades.
        cells = np.clip(self.period * self.fastest // 4, 8, 10 if self.has_ages or self.varies_in_space else 48)
        return GaussCells(graded(jumps, self.bumps("t"), self.period, first, self.period / cells), order, periodic=True)

    def demography(self):
        """The same populations with births and mortality alone, each of them all in its first compartment."""
        plain, firsts = copy(self), [self.populations[home].rows[0] for home in self.homes]
        plain.flows = [Flow(None, firsts[flow.target], flow.rate) for flow in self.flows if flow.source is None]
        plain.flows += [Flow(row, None, self.mortality[first]) for row, first in enumerate(firsts)]
        plain.pulses = {key: [(when, Flow(0, 0, formula(0))) for when, _ in each] for key, each in self.pulses.items()}
        return plain
