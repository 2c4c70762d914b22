"""The figures of a case's continuous model, each with an estimate of its own error.

The order in age and phase rises, and the tolerance in time falls, until the figures stand still. On a line the finite
volumes are then halved twice or more, and Richardson's rule is applied twice.
"""

from typing import NamedTuple

import numpy as np

from . import runs, states
from .equations import Equations, Unsettled
from .grids import Point
from .model import Model
from .thresholds import growth_rate, reproduction_number

# Relative errors at which refinement ends. The rough one serves on a line and in a run with age, which cost more.
AIM, ROUGH_AIM = 1e-7, 2e-5
ORDERS = range(3, 8)
# No grid is refined for the sake of the aim once it has this many unknowns.
LARGE = 4000


class Figure(NamedTuple):
    """`scale` is what a solver's tolerance is relative to: 1 for a share, however small the share is."""

    value: float
    error: float
    scale: float


class Task:
    """Gives a case's figures on any grid, as {name: (value, scale)}. A name is a summary's key, or `key/entry`."""

    def __init__(self, case, files):
        self.model, self._task, self._found, self.size = Model(case, files), case["task"], None, 0
        self._invaders = [row for row in self.model.infected if row not in self.model.resident]

    def __call__(self, halvings, order):
        equations = Equations(self.model, halvings, order, phases=self._task != "evolve")
        self.size = equations.index.size
        return getattr(self, self._task)(equations)

    def _invaded(self, equations):
        """The state that the infected, or those who are not resident, come into."""
        healthy = states.disease_free(equations)
        return states.endemic(equations, healthy, self.model.resident) if self.model.resident else healthy

    def threshold(self, equations):
        invaded = self._invaded(equations)
        r0 = reproduction_number(equations, invaded, self._invaders)
        try:
            rate = growth_rate(equations, invaded, r0, self._invaders)
        except Unsettled:
            # A strong season can swing the mode through more decades than the cells of phase can follow.
            rate = np.nan
        return {"r0": (r0, 1), "growth_rate": (rate, self.model.fastest)}

    def sensitivity(self, equations):
        def r0_with(data):
            changed = Equations(self.model, equations.halvings, equations.order, data=data)
            return reproduction_number(changed, self._invaded(changed), self._invaders)

        r0, step = r0_with({}), 5e-5
        figures = {"r0": (r0, 1)}
        for name, value in self.model.data.items():
            slope = (r0_with({name: value * (1 + step)}) - r0_with({name: value * (1 - step)})) / (2 * step * value)
            figures[f"derivatives/{name}"] = (slope, max(r0, 1) / value)
        return figures

    def steady(self, equations):
        model, healthy = self.model, states.disease_free(equations)
        state = states.refined(equations, *self._found) if self._found else states.endemic(equations, healthy)
        self._found = None if state is healthy else (equations, state)
        figures = {"r0": (reproduction_number(equations, healthy), 1)} if model.has_threshold else {}
        figures |= self._census(equations, state)
        for prefix, population in self._populations():
            incidence = equations.mean(equations.incidence(state, population))
            by_age = incidence @ equations.place.weights * equations.age.weights
            figures[f"{prefix}incidence"] = (by_age.sum(), figures[f"{prefix}population"][1] * model.fastest)
            if (life := model.life_of(population.rows[0])) and state is not healthy:
                figures[f"{prefix}mean_age_at_infection"] = (by_age @ equations.age.nodes / by_age.sum(), life)
        if equations.phase is not Point:
            sick = [row for row in model.infected if row in model.hosts.rows]
            by_cell = states.prevalence(equations, state, sick, model.hosts.rows).reshape(-1, equations.order)
            course = by_cell @ equations.phase.lagrange(np.linspace(-1, 1, 2001)).T
            figures |= {"prevalence_min": (course.min(), 1), "prevalence_max": (course.max(), 1)}
        return figures

    periodic = steady

    def evolve(self, equations):
        model, first = self.model, runs.start(equations)
        # A grid in age or place would waste the digits of a tight tolerance.
        digits = equations.order + 6 - 3 * model.has_ages - 2 * model.varies_in_space
        digits = max(digits, equations.order + 2.5)
        last, cases, peak = runs.Run(equations, 10.0**-digits).until(model.case["numerics"]["end_time"], first)
        figures = self._census(equations, last)
        figures |= {"cases": (cases, figures["population"][0]), "prevalence_max": (peak, 1)}
        if self.size == len(model.names) and not model.follows_time and model.has_threshold:
            figures["r0"] = (reproduction_number(equations, first), 1)
        return figures

    def _populations(self):
        """Each with what the names of its figures start with."""
        return [("" if name == "hosts" else f"populations/{name}/", e) for name, e in self.model.populations.items()]

    def _census(self, equations, state):
        model, totals, figures = self.model, equations.totals(state), {}
        for prefix, population in self._populations():
            whole = totals[:, population.rows].sum(1)
            size = equations.mean(whole)
            if population.rows[0] in model.infected:
                figures[f"{prefix}population"] = (size, figures["population"][0])
                continue
            shares = equations.mean(totals / whole[:, None])
            for name in dict.fromkeys(model.names[row] for row in population.rows):
                figures[f"{prefix}shares/{name}"] = (shares[model.groups[name]].sum(), 1)
            sick = [row for row in population.rows if row in model.infected]
            figures |= {f"{prefix}population": (size, size), f"{prefix}prevalence": (shares[sick].sum(), 1)}
        return figures


def solve(case, files=None):
    """{name: Figure} for the case's task. A figure that was not found has an infinite error.

    `files` has the text of each file that the case names. Raises `Unsettled` if it finds no answer at all.
    """
    task = Task(case, files)
    model, first = task.model, task(0, ORDERS[0])
    scales = np.array([scale for _, scale in first.values()], float)
    # A run carries kinks and jumps through the cells of age, so there a higher order gains less.
    is_run_with_age = model.has_ages and case["task"] == "evolve"
    aim = ROUGH_AIM if model.varies_in_space or is_run_with_age else AIM

    def values_at(halvings, order):
        figures = task(halvings, order)
        if figures.keys() != first.keys():
            raise Unsettled("the grids disagree on whether the disease lasts")
        return np.array([value for value, _ in figures.values()], float)

    def good(values, errors):
        # A breeding season leaves a wave that runs through all the ages, and low orders can agree without following it.
        largest = LARGE * (3 if model.has_ages and case["task"] == "periodic" else 1)
        return task.size > largest or not np.any(errors > aim * np.abs(values) + 1e-9 * scales)

    coarse = values = np.array([value for value, _ in first.values()], float)
    errors = change = np.zeros_like(values)
    for order in ORDERS[1:] if model.has_ages or model.period or case["task"] == "evolve" else ():
        finer = values_at(0, order)
        # Two orders may agree by chance, so the change before counts too.
        errors = np.maximum(np.abs(finer - values), change / 30)
        values, change = finer, np.abs(finer - values)
        if good(values, errors):
            break
    errors = errors * (3 if is_run_with_age else 1)
    if model.varies_in_space:
        # The gain from the higher orders is taken from the coarsest volumes, and holds only roughly on finer ones.
        gain, levels = values - coarse, [coarse, values_at(1, ORDERS[0])]
        for halvings in (2, 3):
            levels.append(values_at(halvings, ORDERS[0]))
            rough, fine = ((4 * finer - level) / 3 for level, finer in (levels[-3:-1], levels[-2:]))
            values, of_space = fine + (fine - rough) / 15 + gain, np.abs(fine - rough) / 3
            if good(values, of_space / 8):
                break
        errors = errors + of_space + np.abs(gain) / 5
    errors = errors + 1e-9 * np.abs(values) + 1e-11 * scales
    found = np.isfinite(values + errors)
    values, errors = np.where(found, values, 0), np.where(found, errors, np.inf)
    return {name: Figure(*map(float, row)) for name, *row in zip(first, values, errors, scales, strict=True)}
