"""`evolve` for a reaction-diffusion system: half a step of reaction, a step of movement, half a step of reaction."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.data.formula import Formula, apply, total
from fem_epi.fem.space import Space
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.schemes.reaction_diffusion.course import derived_fields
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
        numerics: Numerics,
    ) -> None:
        self._system, self._dt, self._extinction = system, dt, numerics.extinction or 0.0
        self._piece = piece = Landscape(system, space).whole()
        self._calendar = Calendar(system, space.sites, numerics.end_time + dt, with_dates=True)
        check_rates(system, space.sites, np.minimum(self._calendar.samples()[0], numerics.end_time))
        if system.period:
            check_rates(system, space.sites, Calendar(system, space.sites, system.period).samples()[0])
        self._equations, self._infected = _equations(piece, self._extinction), piece.reactions.infected
        self._splitting = Splitting(piece, self._equations, horizon)
        self._plans: dict[tuple[float, int], Plan] = {}
        self._is_timed, self._time = bool(system.varies_in_time), 0.0
        self.state = {"densities": start * piece.free}

    def densities(self) -> dict[str, Array]:
        return dict(zip(self._system.species, self.state["densities"], strict=True))

    def tracked(self) -> Array:
        return self.state["densities"][self._infected[0]]

    def smallest(self) -> float:
        return float(self.state["densities"].min())

    def monitors(self) -> dict[str, Callable[[], float]]:
        """More columns for the series of hosts."""

        def totals() -> Array:
            return self.state["densities"] @ self._piece.mass

        columns = {
            "hosts": lambda: float(totals().sum()),
            "prevalence": lambda: float(ratio(totals()[self._infected].sum(), totals().sum())),
            "incidence": lambda: float(self._incidence(self._time) @ self._piece.mass),
        }
        return columns if self._system.has_hosts else {}

    def derived_fields(self, time: float) -> dict[str, Array]:
        """What a frame holds besides the species."""
        return derived_fields(self._system, self.state["densities"], self._incidence(time))

    def _incidence(self, time: float) -> Array:
        u = self.state["densities"]
        fields = np.vstack([u, *(spread(u, time) for spread in self._equations.spreads.values())])
        return self._new_infections(fields, time + SAME * self._dt)[0] * self._piece.free[self._infected].any(axis=0)

    @cached_property
    def _new_infections(self) -> OnNodes:
        reactions, fields = self._piece.reactions, [*self._equations.unknowns, *self._equations.spreads]
        counted = reactions.incidence_above(self._extinction) if self._extinction else reactions.incidence
        return OnNodes([total(counted[k] for k in self._infected)], fields, self._piece.sites)

    def advance(self, time: float) -> None:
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
