"""The residuals of a fit."""

import numpy as np
from matplotlib.figure import Figure

from fem_epi.core.solution import Table


def draw_residuals(figure: Figure, residuals: Table) -> None:
    """For each quantity observed against predicted, and then all residuals by row."""
    quantities = list(dict.fromkeys(residuals["quantity"].tolist()))
    figure.set_size_inches(3.4 * (len(quantities) + 1), 3.4)
    *panels, by_row = figure.subplots(1, len(quantities) + 1)
    by_row.axhspan(-2, 2, color="0.92")
    by_row.axhline(0, color="0.4", linewidth=0.8)
    for number, (axes, quantity) in enumerate(zip(panels, quantities, strict=True)):
        own = {name: column[residuals["quantity"] == quantity] for name, column in residuals.items()}
        axes.errorbar(
            own["predicted"], own["observed"], 2 * own["sd"], fmt="o", color=f"C{number}", markersize=3, linewidth=0.8
        )
        middle = float(np.median(own["predicted"]))
        axes.axline((middle, middle), slope=1, color="0.4", linewidth=0.8)
        axes.set(xlabel="predicted", ylabel="observed ± 2 sd")
        axes.set_title(quantity, parse_math=False)
        by_row.plot(own["row"], own["residual"], "o", color=f"C{number}", markersize=3)
    by_row.set(xlabel="row of the observations", ylabel="residual, in sd")
    by_row.xaxis.get_major_locator().set_params(integer=True)
