"""Pictures of totals: over time, by age, and over the passes of a solver."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.populations import HOSTS, OF_EACH, of_population, population_of
from fem_epi.core.solution import NODE_FACTORS, whole_state
from fem_epi.plots.choices import Choices
from fem_epi.plots.labels import label, mark_dates
from fem_epi.plots.panels import heat_map
from fem_epi.plots.sheet import Page, legend, line_style
from fem_epi.results.contents import Contents
from fem_epi.results.frames import is_cycle, period_of
from fem_epi.results.units import Units

# Columns that are no numbers of hosts, and so get a panel each, with its label.
APART = {"incidence": "incidence", "prevalence": "prevalence", "lyapunov": "Lyapunov functional"}
# A curve that stays below this share of the highest would not be seen beside it.
DWARFED = 0.1
# With fewer points than this, each is marked.
FEW = 30


def chosen_column(field: Any, columns: Iterable[str]) -> str:
    if not isinstance(field, str):
        raise InputError("only a map takes an array; give a name", "field")
    if field not in columns:
        raise InputError(f"this picture has no field {field!r}; {suggest(field, columns)}")
    return field


def by_size(columns: Mapping[str, Array], panels: int) -> list[list[str]]:
    """The names for each of at most so many panels. Curves that would be dwarfed go to the next."""
    heights = {name: np.fmax.reduce(values, initial=0) for name, values in columns.items()}
    small = [name for name, height in heights.items() if 0 < height < DWARFED * max(heights.values())]
    if panels == 1 or not small:
        return [list(columns)]
    return [
        [name for name in columns if name not in small],
        *by_size({name: columns[name] for name in small}, panels - 1),
    ]


def draw_curves(
    panels: list[Axes], x: Array, columns: Mapping[str, Array], groups: list[tuple[str, list[str]]], choices: Choices
) -> None:
    """Each group is a panel's label and its columns. A column has one colour, whichever panels are drawn."""
    for number, (axes, (words, names)) in enumerate(zip(panels, groups, strict=False)):
        for name in names:
            style = {"color": "black"} if name in APART else line_style(list(columns).index(name))
            # Matplotlib picks the colour in axes that hold curves already, such as those of another result.
            style = {} if len(names) == 1 and axes.lines else style
            axes.plot(
                x,
                columns[name],
                marker="o" * bool(len(x) < FEW and np.diff(x).all()),
                markersize=3,
                label=label(name),
                **style,
            )
        axes.set(ylabel=words, xlim=(x[0], x[-1]))
        (Choices(log=choices.log) if number else choices).set_vertical(axes)
        if not words.startswith((label(names[0]), *APART.values())) or len(names) > 1:
            legend(axes)


def _is_twin(name: str, columns: Mapping[str, Array], population: str = HOSTS) -> bool:
    """The sum of a lone infected compartment would only hide that one's curve."""
    sums = [of_population("infected", population), *[population] * (population != HOSTS)]
    others = (each for other, each in columns.items() if other not in (*sums, *APART))
    return name in sums and population in columns and any(np.array_equal(columns[name], each) for each in others)


def is_all_infected(result: Contents, population: str) -> bool:
    """As carcasses are, so that their prevalence tells nothing."""
    series = result.series
    return population in series and np.allclose(series[population], _infected(result, population), 1e-9, 0)


def _infected(result: Contents, population: str) -> Array | float:
    prevalence = result.series.get(of_population("prevalence", population), 0.0)
    return prevalence * result.series[population]


def _other_panels(result: Contents, columns: Mapping[str, Array], most: int) -> list[tuple[str, list[str]]]:
    """Each other population has panels of its own, since its numbers are in another unit."""
    groups, others = [], Units.of(result).populations
    for population in others:
        apart = [of_population(name, population) for name in APART]
        own = {name: each for name, each in columns.items() if population_of(name, others) == population}
        own = {name: each for name, each in own.items() if name not in apart}
        counts = {name: each for name, each in own.items() if not _is_twin(name, own, population)}
        groups += [(label(population), names) for names in by_size(counts, most)]
    return groups


def totals(sheet: Page, result: Contents, choices: Choices) -> None:
    series, units = result.series, Units.of(result)
    time = series["time"]
    columns = {name: each for name, each in series.items() if name not in ("time", "front_position")}
    columns = {name: each for name, each in columns.items() if each.dtype.kind == "f" and np.isfinite(each).any()}
    if is_cycle(result):
        time = np.append(time, period_of(result))
        columns = {name: np.append(each, each[0]) for name, each in columns.items()}
    apart = {name: words for name, words in APART.items() if name not in units.densities}
    own = {name: each for name, each in columns.items() if population_of(name, units.populations) == HOSTS}
    counts = {name: each for name, each in own.items() if name not in apart and not _is_twin(name, own)}
    unit = units.hosts if all(map(units.of_total, counts)) else ""
    if choices.field is not None:
        name = chosen_column(choices.field, columns)
        groups = [(label(APART.get(name, name), units.of_total(name)), [name])]
    else:
        together = by_size(counts, 1 if sheet.given or choices.log else 2 if units.populations else 3)
        groups = [(label("total", unit), names) for names in together]
        groups += _other_panels(result, columns, 1 if choices.log or len(units.populations) > 1 else 2)
        groups += [(label(APART[name], units.of_total(name)), [name]) for name in apart if name in columns]
        shares = [of_population("prevalence", name) for name in units.populations if not is_all_infected(result, name)]
        groups = [(words, names + shares * (names == ["prevalence"])) for words, names in groups]
    panels = sheet.stack(len(groups))
    draw_curves(panels, time, columns, groups, choices)
    panels[-1].set_xlabel(label("time in the period" if is_cycle(result) else "time", units.time))
    mark_dates(panels[-1].xaxis, units.calendar)


def populations_with_age(result: Contents) -> list[str]:
    tables, names = result.tables, (HOSTS, *Units.of(result).populations)
    return [name for name in names if len(tables.get(of_population("ages", name), {}).get(name, ())) > 1]


def _aged(result: Contents, choices: Choices, population: str | None) -> tuple[str, Mapping[str, Array]]:
    """The population whose ages are drawn, which a field can choose, and its table."""
    tables = {name: result.tables[of_population("ages", name)] for name in populations_with_age(result)}
    owners = [name for name, table in tables.items() if isinstance(choices.field, str) and choices.field in table]
    population = population or [*owners, *tables][0]
    return population, tables[population]


def by_age(sheet: Page, result: Contents, choices: Choices, population: str | None = None) -> None:
    """Prevalence by age, and by phase too over a cycle. Another column of the table is drawn as a curve."""
    state, units = _on_few_nodes(result._stored_state), Units.of(result)
    population, table = _aged(result, choices, population)
    share, sick, edges = (of_population(each, population) for each in ("prevalence", "infected", "age_edges"))
    usual = population if population != HOSTS and is_all_infected(result, population) else share
    name = usual if choices.field is None else chosen_column(choices.field, _age_columns(table))
    axes = sheet.axes(xlabel=label("age", units.time))
    if name == share and is_cycle(result) and {population, sick, "mass", "times"} <= set(state):
        hosts, infected = state[population] @ state["mass"], state[sick] @ state["mass"]
        prevalence = np.where(hosts > 0, ratio(infected, hosts), np.nan)
        times, ages = np.append(state["times"], period_of(result)), state.get(edges, table["age"])
        axes.set_ylabel(label("time in the period", units.time))
        heat_map(sheet, axes, ages, times, np.vstack([prevalence, prevalence[:1]]), name, units, choices)
        return
    if choices.cmap is not None:
        raise InputError("has no effect on a curve; leave it out", "cmap")
    values = np.where(table[population] > 0, table[name], np.nan) if name == share else table[name]
    ages, steps = _in_bands(result, population, {name: values})
    axes.plot(ages, steps[name])
    unit = units.of_total(name) and units.time and f"{units.of_total(name)} per unit of age"
    axes.set(ylabel=label(name, unit), xlim=(0, ages[-1]), title=_when(result))
    choices.set_vertical(axes)


def _on_few_nodes(state: dict[str, Array]) -> dict[str, Array]:
    """With the same totals. If one place stands for the mesh, a single node serves."""
    if NODE_FACTORS not in state:
        return state
    return whole_state(state, np.array([state["mass"] @ state[NODE_FACTORS]])) | {"mass": np.ones(1)}


def _in_bands(result: Contents, population: str, columns: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Means over bands of age are drawn as steps, so that a pulse shows at its own age."""
    edges = result._stored_state.get(of_population("age_edges", population))
    if edges is None:
        return result.tables[of_population("ages", population)]["age"], columns
    return np.repeat(edges, 2)[1:-1], {name: np.repeat(values, 2) for name, values in columns.items()}


def _age_columns(table: Mapping[str, Array]) -> list[str]:
    return [name for name in table if name != "age"]


def _when(result: Contents) -> str:
    if result.task in ("threshold", "sensitivity"):
        return "without the disease"
    return "at the end of the run" if result.task == "evolve" else "mean over the period" * is_cycle(result)


def compartments_in(result: Contents, population: str) -> list[str]:
    """Those that its table by age has."""
    sums = [of_population(name, population) for name in OF_EACH]
    return [name for name in _age_columns(result.tables[of_population("ages", population)]) if name not in sums]


def shares_by_age(sheet: Page, result: Contents, choices: Choices, population: str | None = None) -> None:
    population, table = _aged(result, choices, population)
    hosts = np.where(table[population] > 0, table[population], np.nan)
    shares = {name: table[name] / hosts for name in compartments_in(result, population)}
    ages, shares = _in_bands(result, population, shares)
    together = by_size(shares, 1 if sheet.given or choices.log else 3)
    together = together if choices.field is None else [[chosen_column(choices.field, shares)]]
    panels = sheet.stack(len(together))
    draw_curves(panels, ages, shares, [(f"share of the {label(population)}", names) for names in together], choices)
    panels[-1].set(xlabel=label("age", Units.of(result).time), xlim=(0, None))
    panels[0].set_title(_when(result), loc="right", fontsize="medium")


def history(sheet: Page, result: Contents, choices: Choices) -> None:
    table, panels = result.tables["history"], sheet.stack(2)
    for side in ("upper", "lower"):
        panels[0].plot(table["sweep"], table[side], label=f"{side} iterates")
    panels[0].set_ylabel("prevalence")
    choices.set_vertical(panels[0])
    legend(panels[0])
    for axes in panels[1:]:
        axes.semilogy(table["sweep"], np.where(table["gap"] > 0, table["gap"], np.nan), "k")
        axes.set_ylabel("gap between them")
    panels[-1].set(xlabel="pass of the solver", xlim=(0, None))
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
