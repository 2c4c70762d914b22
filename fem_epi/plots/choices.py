"""What a user may choose about a picture, checked; and the colour scale that follows."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LogNorm, Normalize

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, suggest
from fem_epi.results.frames import one_number

COLOURS, TIME_COLOURS, SIGNED_COLOURS = "viridis", "plasma", "RdBu_r"
# A field that varies by less than this share is even, and one that is negative by less has no sign.
ROUND_OFF = 1e-5
# A logarithmic scale goes no further below its top unless it is told, since a front's tail has no end.
LOG_DEPTH = 1e-6
# A scale that would start below this share of its top starts at 0.
NEAR_ZERO = 0.1


class Scale(NamedTuple):
    """`extend` names the ends that some values lie beyond, as a colour bar takes it."""

    norm: Normalize
    colours: Colormap
    extend: str


@dataclass(frozen=True, eq=False)
class Choices:
    """The arguments of `Result.plot`."""

    field: Any = None
    time: Any = None
    vmin: float | None = None
    vmax: float | None = None
    cmap: Any = None
    log: bool = False
    colorbar: bool | None = None

    def __post_init__(self) -> None:
        for key in ("log", "colorbar"):
            if not isinstance(getattr(self, key), bool | np.bool_ | None):
                raise InputError(f"must be True or False, not {described(getattr(self, key))}", key)
        for key in [key for key in ("vmin", "vmax") if getattr(self, key) is not None]:
            object.__setattr__(self, key, limit := one_number(getattr(self, key), key))
            if self.log and limit <= 0:
                raise InputError(f"is {limit:g}, but a logarithmic scale has only positive values", key)
        if self.vmin is not None and self.vmax is not None and self.vmin >= self.vmax:
            raise InputError(f"must be less than vmax, which is {self.vmax:g}", "vmin")
        if not isinstance(self.cmap, Colormap | None) and not (isinstance(self.cmap, str) and self.cmap in colormaps):
            raise InputError(
                f"matplotlib has no colour map {described(self.cmap)}; {suggest(self.cmap, colormaps)}", "cmap"
            )

    def made(self) -> list[str]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return [name for name, value in values.items() if value is not None and value is not False]

    def scale(self, values: Array, colours: str = COLOURS, signed: bool = False, from_zero: bool = False) -> Scale:
        """Values of either sign, and any that are `signed`, get a diverging scale about 0."""
        known = np.asarray(values)[np.isfinite(values)]
        least, greatest = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
        size = max(greatest, -least)
        signed = not self.log and (signed or least < -ROUND_OFF * size)
        if self.log:
            low, high = self._log_limits(known)
        elif signed:
            reach = size or 1.0
            if self.vmin is None and self.vmax is not None and self.vmax > 0:
                reach = self.vmax
            elif self.vmax is None and self.vmin is not None and self.vmin < 0:
                reach = -self.vmin
            low, high = self._limits(-reach, reach)
        elif greatest - least > ROUND_OFF * size:
            low, high = self._limits(0.0 if from_zero or least < NEAR_ZERO * greatest else least, greatest)
        else:
            low, high = self._limits(0.0, 2 * greatest or 1.0)
        # Limits that are chosen about 0 ask for that scale too, so that all panels which share them match.
        is_chosen = self.vmin is not None and self.vmax is not None
        diverges = math.isclose(low, -high) if signed or is_chosen else False
        under, over = least < low - ROUND_OFF * abs(low or high), greatest > high + ROUND_OFF * abs(high or low)
        return Scale(
            (LogNorm if self.log else Normalize)(low, high),
            colormaps.get_cmap(self.cmap or (SIGNED_COLOURS if diverges else colours)),
            ("neither", "min", "max", "both")[under + 2 * over] if len(known) else "neither",
        )

    def _log_limits(self, known: Array) -> tuple[float, float]:
        positive = known[known > 0]
        if not len(positive) and self.vmin is None and self.vmax is None:
            raise InputError("there is no positive value to show; leave it out, or give vmin and vmax", "log")
        high = self.vmax or float(positive.max(initial=self.vmin or 0))
        low = max(float(positive.min(initial=high)), LOG_DEPTH * high)
        return self._limits(low if low < (1 - ROUND_OFF) * high else high / 10, high)

    def _limits(self, low: float, high: float) -> tuple[float, float]:
        """Those given, and for the others these, if they lie on the right side."""
        low, high = (low if self.vmin is None else float(self.vmin)), (high if self.vmax is None else float(self.vmax))
        if low < high:
            return low, high
        return (high - (abs(high) or 1.0), high) if self.vmin is None else (low, low + (abs(low) or 1.0))

    def set_vertical(self, axes: Any, from_zero: bool = True) -> None:
        """For curves the scale is the vertical axis."""
        if self.log:
            values = np.concatenate([np.ravel(line.get_ydata()) for line in axes.lines])
            low, high = self._log_limits(values[np.isfinite(values)])
            axes.set(yscale="log", ylim=self._limits(low / 1.5, high * 1.5))
            return
        low, high = axes.get_ylim()
        if from_zero and axes.dataLim.ymin >= 0:
            low, high = 0.0, 1.05 * axes.dataLim.ymax or 1.0
        axes.set_ylim(self._limits(low, high))
