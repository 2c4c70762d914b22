"""Pictures of a sensitivity: to which constants, where, at which ages and in which seasons."""

from dataclasses import replace

import numpy as np

from fem_epi.plots.choices import Choices
from fem_epi.plots.curves import chosen_column
from fem_epi.plots.fields import chosen_field
from fem_epi.plots.labels import as_text, field_label, label
from fem_epi.plots.panels import paint_maps, plot_along
from fem_epi.plots.sheet import Page
from fem_epi.results.contents import Contents
from fem_epi.results.frames import mesh_of
from fem_epi.results.units import SENSITIVITY, Units

# The ends of the maps' diverging scale: red raises the reproduction number, and blue lowers it.
RAISES, LOWERS = "#c13639", "#2f79b5"
PANEL = (3.6, 2.6)


def _threshold(result: Contents) -> str:
    return "domain r0" if result.summary.get("domain_r0") is not None else "r0"


def _by_weight(result: Contents) -> list[str]:
    """The constants, from the largest elasticity down."""
    return sorted(result.elasticities, key=lambda name: -abs(result.elasticities[name] or 0))


def elasticities(sheet: Page, result: Contents, choices: Choices) -> None:
    names = _by_weight(result)
    values = np.array([result.elasticities[name] or 0 for name in names])
    axes = sheet.axes(xlabel=f"elasticity: per cent of {_threshold(result)} for one per cent of the constant")
    if not sheet.given:
        sheet.figure.set_size_inches(6.4, 1.2 + 0.35 * len(names))
    bars = axes.barh(range(len(names)), values, color=np.where(values > 0, RAISES, LOWERS), height=0.6)
    axes.bar_label(bars, [_remark(result, name) for name in names], padding=3, fontsize="small")
    axes.axvline(0, color="black", linewidth=0.8)
    reach = 1.3 * np.abs(values).max() or 1
    axes.set_yticks(range(len(names)), map(as_text, names))
    axes.set(xlim=(-reach, reach), ylim=(len(names) - 0.4, -0.6), ylabel="constant")


def _remark(result: Contents, name: str) -> str:
    """A constant that is 0 has no elasticity, however much it matters."""
    elasticity, derivative = result.elasticities[name], result.derivatives[name]
    if derivative is None:
        return "no derivative"
    if elasticity is None:
        return f"none, since {_threshold(result)} is 0"
    words = f"{elasticity or 0:.3g}" if elasticity or not derivative else f"0, but the derivative is {derivative:.3g}"
    return words.replace("-", "−")


def _shown(sheet: Page, result: Contents, choices: Choices, known: list[str]) -> list[str]:
    """The one that is asked for, by its own name or its constant's; or all, of which a user's axes hold the first."""
    if choices.field is not None:
        is_constant = isinstance(choices.field, str) and SENSITIVITY + choices.field in known
        return [SENSITIVITY + choices.field if is_constant else chosen_column(choices.field, known)]
    names = [SENSITIVITY + name for name in _by_weight(result) if SENSITIVITY + name in known]
    return names[:1] if sheet.given else names


def sensitivity_fields(result: Contents) -> list[str]:
    names = [SENSITIVITY + name for name in result.summary.get("derivatives", ())]
    return [name for name in names if name in result.fields]


def _columns(count: int) -> int:
    return 2 if count == 4 else min(count, 3)


def by_place(sheet: Page, result: Contents, choices: Choices) -> None:
    """Each on its own scale, since each constant has its own unit."""
    names = _shown(sheet, result, choices, sensitivity_fields(result))
    panels = [chosen_field(result, replace(choices, field=name)) for name in names]
    if mesh_of(result).dimension == 2:
        titled = [each._replace(title=field_label(each.name, Units(), 25)) for each in panels]
        paint_maps(sheet, result, titled if len(panels) > 1 else panels, choices, one_scale=False)
        return
    size = PANEL if len(names) > 1 else (6.4, 4.8)
    for axes, each in zip(sheet.grid(len(names), _columns(len(names)), size), panels, strict=True):
        plot_along(axes, result, [each], choices)


def _by_band(sheet: Page, result: Contents, choices: Choices, title: str, axis: str, words: str) -> None:
    table, units = result.tables[title], Units.of(result)
    names = _shown(sheet, result, choices, [name for name in table if name.startswith(SENSITIVITY)])
    edges = np.append(table[axis] - table["width"] / 2, table[axis][-1] + table["width"][-1] / 2)
    size = PANEL if len(names) > 1 else (6.4, 4.8)
    for axes, name in zip(sheet.grid(len(names), _columns(len(names)), size), names, strict=True):
        for colour, part in ((RAISES, np.maximum(table[name], 0)), (LOWERS, np.minimum(table[name], 0))):
            axes.stairs(part, edges, fill=True, color=colour, linewidth=0).sticky_edges.y.clear()
        axes.axhline(0, color="black", linewidth=0.8)
        ylabel = f"{field_label(name, Units(), 25)}\nper unit of {'age' if axis == 'age' else 'time'}"
        axes.set(xlabel=label(words, units.time), ylabel=ylabel, xlim=edges[[0, -1]])
        choices.set_vertical(axes, from_zero=False)


def by_age(sheet: Page, result: Contents, choices: Choices) -> None:
    _by_band(sheet, result, choices, "sensitivity_ages", "age", "age")


def by_phase(sheet: Page, result: Contents, choices: Choices) -> None:
    _by_band(sheet, result, choices, "sensitivity_phases", "phase", "time in the period")
