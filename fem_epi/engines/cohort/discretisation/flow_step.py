"""The flows over one step, as formulas: an exponential integrator that is positive and conservative at any step.

With the loss x of a compartment in the step, and its inflow q spread evenly over the step, its mean z and its end are

    z = φ₁(x) y + φ₂(x) q        end = e⁻ˣ y + φ₁(x) q        φ₁ = (1 − e⁻ˣ)/x,  φ₂ = (1 − φ₁)/x

and q is the sum of the others' rates times their z. So `end = y + q − x z`, and what one loses another gains. It is of
order 2, and a stay much shorter than the step still has the right z, which is all that the sums and the figures read.
"""

from collections.abc import Mapping
from functools import reduce

from fem_epi.data.expressions.formula import Formula, Term, apply, number, symbol, total
from fem_epi.engines.cohort.discretisation.equations import FlowEquations

# The step's length; the content of a cell for each unit of density; and the step's length in the cell of the newborn.
SPAN, SIZE, BIRTH_SPAN = "_span", "_size", "_birth_span"
# The rates, over one step, of the hosts who are added to the newborn's cell before its flows and after them.
BEFORE, AFTER = "_lump_before", "_lump_after"
Formulas = dict[str, Formula]


class NegativeRate(ArithmeticError):
    def __init__(self, key: str) -> None:
        super().__init__(f"{key} turned negative or was not finite, which a rate must never be")


def weights(loss: Formula) -> tuple[Formula, Formula, Formula]:
    """e⁻ˣ, φ₁ and φ₂."""
    if loss.value == 0:
        return number(1), number(1), number(0.5)
    return apply("phi0", loss), apply("phi1", loss), apply("phi2", loss)


def at_densities(equations: FlowEquations, contents: Mapping[str, Formula]) -> FlowEquations:
    """With its rates read where the compartments hold that much."""
    return equations.with_values({symbol(name): each / symbol(SIZE) for name, each in contents.items()})


class FlowStep:
    """From the symbols `("start", name)` to the `means` and `ends`. `pivots` are positive unless the state blows up."""

    def __init__(self, equations: FlowEquations, inflows: Mapping[str, Term]) -> None:
        span, names = symbol(SPAN), equations.names
        start = {name: symbol(("start", name)) for name in names}
        start |= {name: start[name] + symbol(BIRTH_SPAN) * symbol((BEFORE, name)) for name in equations.lumped}
        inflow = {
            name: span * symbol(SIZE) * equations.sources.get(name, 0.0) + inflows.get(name, 0.0) for name in names
        }
        gains = {ends: span * rate for ends, rate in equations.gains.items()}
        factors = {name: weights(span * equations.losses[name]) for name in names}
        factors |= {
            name: (number(0), number(1) / span, number(1) / span) for name in names if name in equations.tallies
        }
        rows = {
            name: {source: factors[name][2] * gain for (target, source), gain in gains.items() if target == name}
            for name in names
        }
        right = {name: first * start[name] + second * inflow[name] for name, (_, first, second) in factors.items()}
        self.means, self.pivots = _eliminated(rows, right)
        self.ends = {}
        for name, (decay, first, _) in factors.items():
            gained = total(gain * self.means[source] for (target, source), gain in gains.items() if target == name)
            end = decay * start[name] + first * (inflow[name] + gained)
            end += symbol(BIRTH_SPAN) * symbol((AFTER, name)) if name in equations.lumped else 0.0
            self.ends[name] = apply("flushed", end) if end.symbols and name not in equations.tallies else 0 * end


def watched(equations: FlowEquations, pivots: list[Formula]) -> dict[str, Formula]:
    """What must not be negative, by the key to blame."""
    extra = {"a linearised flow": reduce(lambda *two: apply("minimum", *two), pivots)} if pivots else {}
    return dict(equations.checked) | (extra if equations.linear else {})


def running_minima(formulas: Mapping[str, Formula]) -> list[Formula]:
    return [apply("minimum", symbol(("least", key)), each) for key, each in formulas.items()]


def _eliminated(rows: dict[str, Formulas], right: Formulas) -> tuple[Formulas, list[Formula]]:
    """Solves `z_c = right_c + Σ_d rows_cd z_d` by Gauss's method, in which only the pivots take a difference."""
    names, pivots = list(rows), []
    for position, name in enumerate(names):
        if name in rows[name]:
            pivots.append(1 - rows[name].pop(name))
            rows[name] = {other: entry / pivots[-1] for other, entry in rows[name].items()}
            right[name] = right[name] / pivots[-1]
        for later in names[position + 1 :]:
            if (entry := rows[later].pop(name, None)) is not None:
                right[later] = right[later] + entry * right[name]
                rows[later] |= {other: rows[later].get(other, 0.0) + entry * each for other, each in rows[name].items()}
    for name in reversed(names):
        right[name] = right[name] + total(entry * right[other] for other, entry in rows[name].items())
    return right, pivots
