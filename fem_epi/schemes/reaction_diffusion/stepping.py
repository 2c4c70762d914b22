"""`evolve` for a reaction-diffusion system: half a step of reaction, a step of movement, half a step of reaction."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.data.formula import Formula, apply, total
from fem_epi.fem.space import Space
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.schemes.reaction_diffusion.formulas import OnNodes
from fem_epi.schemes.reaction_diffusion.pieces import Landscape, Piece
from fem_epi.schemes.reaction_diffusion.schedule import SAME, Calendar, check_rates
from fem_epi.schemes.reaction_diffusion.splitting import CANNOT_STEP, MAX_SUBSTEPS, Equations, Plan, Splitting
from fem_epi.solvers.options import Numerics

ROUND_OFF = 1e-14


class SplitStepper:
    """A reaction that would turn negative, or is stiff, is taken again in halves."""

    def __init__(
        self,
        system: ReactionDiffusion,
        space: Space,
        start: Array,
        dt: float,
        horizon: float,
        numerics: Numerics | None = None,
    ) -> None:
        numerics = numerics or Numerics(end_time=dt)
        self._system, self._dt, self._extinction = system, dt, numerics.extinction or 0.0
        self._piece = piece = Landscape(system, space).whole()
        self._calendar = Calendar(system, space.sites, numerics.end_time + dt, with_dates=True)
        check_rates(system, space.sites, np.minimum(self._calendar.samples()[0], numerics.end_time))
        if system.period:
            check_rates(system, space.sites, Calendar(system, space.sites, system.period).samples()[0])
        self._splitting = Splitting(piece, _equations(piece, self._extinction), horizon)
        self._plans: dict[tuple[float, int], Plan] = {}
        self._is_timed, self._time = bool(system.varies_in_time), 0.0
        self.state = {"densities": start * piece.free}

    def densities(self) -> dict[str, Array]:
        return dict(zip(self._system.species, self.state["densities"], strict=True))

    def tracked(self) -> Array:
        return self.state["densities"][self._piece.reactions.infected[0]]

    def smallest(self) -> float:
        return float(self.state["densities"].min())

    def monitors(self) -> dict[str, Callable[[], float]]:
        """More columns for the series of hosts."""
        if not self._system.has_hosts:
            return {}
        piece, reactions = self._piece, self._piece.reactions
        equations = _equations(piece, self._extinction)
        counted = reactions.incidence_above(self._extinction) if self._extinction else reactions.incidence
        new = OnNodes(
            [total(counted[k] for k in reactions.infected)], [*equations.unknowns, *equations.spreads], piece.sites
        )

        def totals() -> Array:
            return self.state["densities"] @ piece.mass

        def incidence() -> float:
            u, time = self.state["densities"], self._time
            fields = np.vstack([u, *(spread(u, time) for spread in equations.spreads.values())])
            return float(new(fields, time + SAME * self._dt)[0] @ (piece.mass * piece.free.any(axis=0)))

        return {
            "hosts": lambda: float(totals().sum()),
            "prevalence": lambda: float(ratio(totals()[reactions.infected].sum(), totals().sum())),
            "incidence": incidence,
        }

    def advance(self, time: float = 0.0) -> None:
        splitting, time = self._splitting, time if self._is_timed else 0.0
        splitting.state[:] = before = self.state["densities"]
        for number, operation in enumerate(self._calendar.step(time, time + self._dt)):
            if operation.kind == "move":
                splitting.move(operation.end - operation.start)
            elif operation.kind == "pulse":
                splitting.pulse(operation.number, self._piece.pulse_share(operation.number, operation.start))
            else:
                before, substeps = splitting.state.copy() if number else before, 1
                while True:
                    key = (operation.start, substeps)
                    if self._is_timed or key not in self._plans:
                        self._plans = {} if self._is_timed else self._plans
                        self._plans[key] = splitting.plan([operation], substeps)
                    if splitting.run(self._plans[key], checked=True):
                        break
                    if substeps >= MAX_SUBSTEPS:
                        raise ArithmeticError(CANNOT_STEP)
                    splitting.state[:], substeps = before, 2 * substeps
        self.state["densities"], self._time = splitting.state.copy(), time + self._dt


def _equations(piece: Piece, extinction: float) -> Equations:
    reactions = piece.reactions
    if not extinction:
        return Equations.of(piece, reactions.species, reactions.change)
    if not piece.system.incidence:
        cure = "give parameters.incidence, the part of the reactions that is new infection"
        raise InputError(
            f"stops new infections, and the model does not say which they are; {cure}", "numerics.extinction"
        )
    parts = zip(reactions.change, reactions.incidence, reactions.incidence_above(extinction), strict=True)
    equations = Equations.of(piece, reactions.species, [_less(change, every) + above for change, every, above in parts])

    def spread_above(field: int, rows: Array, time: float) -> Array:
        density = rows[reactions.sources[field]]
        return piece.convolutions[field](np.where(density < extinction, 0.0, density))

    fields = reactions.fields_of(reactions.infected)[len(reactions.infected) :]
    above = {(reactions.fields[k], "above"): partial(spread_above, k) for k in fields}
    return replace(equations, spreads={**equations.spreads, **above})


def _less(whole: Formula, part: Formula) -> Formula:
    """Exactly 0 where the two are equal but for the order of their arithmetic."""
    rest = whole - part
    return apply(
        "where", apply("less", apply("maximum", rest, -rest), ROUND_OFF * apply("maximum", part, -part)), 0, rest
    )
