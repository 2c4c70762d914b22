from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.figure import Figure

from fem_epi.plots.studies import draw_convergence
from fem_epi.studies.sweep_table import Sweep


def test_no_disease_differs_from_little_and_from_a_failure(colours_at):
    states = [(0.5, 0.0), (1.001, 1e-3), (2, 0.5)]
    outcomes = [{"status": "done", "r0": r0, "prevalence": share, "endemic": r0 > 1} for r0, share in states]
    table = Sweep.of({"<a>": [1, 2], "b": [1, 2]}, dict(enumerate([*outcomes, {"status": "failed", "reason": "<b>"}])))
    axes = table.plot().axes[0]
    free, little, failed = colours_at(axes, (0.7, 0.7), (0.7, 2.3), (2.3, 2.3))
    np.testing.assert_allclose([free, little, failed], [[0.88] * 3, colormaps["viridis"](0)[:3], [1] * 3], atol=0.02)
    assert {text.get_text() for text in axes.get_legend().texts} >= {"no disease", "no value"}
    assert {"<a>", "0.5"} <= set(ElementTree.fromstring(table._repr_html_()).itertext())


def test_a_quantity_keeps_its_colour_beside_reference_slopes():
    def series(order):
        values = 1 + 0.1 * 0.5 ** (order * np.arange(3))
        return {"values": values, "extrapolated": 1, "order": order or None, "error": 0.1 * bool(order)}

    runs = [{"series": "both", "dt": 1, "size": 1}]
    runs += [{"series": name, "dt": 2.0**-k, "size": 2.0**-k} for name in ("dt", "mesh") for k in (1, 2)]
    figures = {"first": {"dt": series(1), "mesh": series(0)}, "second": {"dt": series(2), "mesh": series(2)}}
    draw_convergence(figure := Figure(), runs, figures)
    in_time, in_space = (axes.lines for axes in figure.axes)
    assert in_time[0].get_color() != in_time[1].get_color() == in_space[0].get_color()
    slopes = [np.polyfit(*np.log(line.get_data()), 1)[0] for line in in_time]
    assert slopes == pytest.approx([1, 2, 1, 2])


def test_a_sweep_prints_no_digit_that_its_error_hides():
    outcome = {"status": "done", "r0": 1.234567, "prevalence": 0.3025788, "step_error": {"prevalence": 2.6e-3}}
    assert repr(Sweep.of({"k": [1]}, {0: outcome})).split()[-3:] == ["1.234567", "0.303", "2.6e-03"]
