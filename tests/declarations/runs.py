"""A run in time, by SciPy's integrators, which start afresh at every jump and pulse."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, LSODA

from .equations import Equations, Unsettled
from .grids import breaks
from .states import disease_free


def _settled(model, like):
    """The disease-free state at t = 0, on the grid of the equations `like`."""
    equations = Equations(model, like.halvings, like.order)
    state = disease_free(equations)
    return equations.phase.last(state)[None] if model.period else state


def start(equations):
    """The state at t = 0 before it is seeded, as `[initial] start` or its default has it."""
    model = equations.model
    if any(phase == 0 for phase, _ in model.pulses["phase"]):
        raise NotImplementedError("the reference does not know a run with a pulse at phase 0")
    chosen = model.case["initial"].get("start")
    if chosen != "susceptible":
        state = _settled(model, equations)
        (totals,) = equations.totals(state)
        if chosen or model.has_births or any(totals[f.source] > 1e-9 * totals.sum() for f in model.infections):
            return state
    return _settled(model.demography(), equations) if model.has_births else equations.susceptible()


def _seeded(equations, state):
    """A population that starts empty is given densities, and any other shares."""
    model, seeded = equations.model, state.copy()
    for row, share in model.initial.items():
        if row in model.clocked:
            raise NotImplementedError("the reference does not know a run that starts within a fixed stay")
        rows, share = model.groups[model.homes[row]], share(equations.values) * equations.is_own[..., row]
        if rows[0] in model.infected:
            seeded[..., row] += share
        else:
            by_age = share if model.life_of(row) else share.sum(-2, keepdims=True)
            seeded[..., rows] -= by_age[..., None] * state[..., rows]
            seeded[..., row] += share * equations.company(state, row)
    return seeded


class Run:
    """The unknowns at each node are its rows and the hosts' cases so far, which keeps the Jacobian banded."""

    def __init__(self, equations, tolerance):
        self.equations, self.model, self.tolerance = equations, equations.model, tolerance
        model, self.shape = self.model, (*equations.shape[:3], equations.shape[3] + 1)
        varying, axes = model.state_names | {"t"}, model.axis_of
        fixed = [flow for flow in model.flows if flow.source is not None and not flow.rate.names & varying]
        fixed = [flow for flow in fixed if flow.target is None or axes[flow.source] == axes[flow.target]]
        self._varying = [flow for flow in model.flows if flow not in fixed]
        positions = np.arange(np.prod(self.shape)).reshape(self.shape)
        self._embed = sparse.eye_array(positions.size, format="csr")[:, positions[..., :-1].ravel()]
        self._linear = self._embedded(equations.jacobian(np.zeros(equations.shape), fixed, frozen=equations.values))
        self._infected, self._hosts = np.zeros((2, *self.shape))
        self._hosts[..., model.hosts.rows] = equations.volume[..., None]
        self._infected[..., model.infected] = self._hosts[..., model.infected]
        self._is_infected = np.broadcast_to(np.isin(range(self.shape[3]), model.infected), self.shape).ravel()

    def _embedded(self, jacobian):
        return (self._embed @ jacobian.local @ self._embed.T).tocsr()

    def slope(self, t, unknowns):
        state = unknowns.reshape(self.shape)[..., :-1]
        values = self.equations.variables(state)
        values["t"] = t
        total = (self._linear @ unknowns).reshape(self.shape)
        total[..., :-1] += self.equations.change(state, self._varying, values)
        total[..., -1] += self.equations.incidence(state, self.model.hosts, values)
        return total.ravel()

    def prevalence(self, unknowns):
        return self._infected.ravel() @ unknowns / (self._hosts.ravel() @ unknowns)

    def _integrator(self, begin, end, unknowns):
        def slope(t, unknowns):
            # A rate that jumps at either end is taken from within.
            return self.slope(min(max(t, begin + 1e-12 * end), end * (1 - 1e-12)), unknowns)

        # A second wave may grow from a deep trough, so the infected keep their digits far down.
        floor = np.where(self._is_infected, 1e-8, 1e-2) * unknowns.max() * self.tolerance
        options = {"rtol": self.tolerance, "atol": floor}
        has_age, has_line = self.model.has_ages, self.model.varies_in_space
        if (has_age and self.shape[2] > 1) or (has_line and any(self.model.jump_kernels)):
            return BDF(slope, begin, unknowns, end, jac=self._linear.tocsc(), **options)
        if has_age or has_line:
            band = self.shape[3] * (self.equations.order if has_age else 1)
            options |= {"lband": 2 * band if has_age else band, "uband": band}
        return LSODA(slope, begin, unknowns, end, first_step=min(1e-6 / self.model.fastest, end - begin), **options)

    def _stretch(self, begin, end, unknowns):
        """The unknowns at `end`, and the highest prevalence on the way."""
        integrator = self._integrator(begin, end, unknowns)
        last = peak = self.prevalence(unknowns)
        rising, pieces = True, []
        while integrator.status == "running":
            if failure := integrator.step():
                raise Unsettled(failure)
            now = self.prevalence(integrator.y)
            pieces = [*pieces[-1:], integrator.dense_output()] if rising else []
            if (now < last or integrator.status == "finished") and last > 0.9 * peak:
                for piece in pieces:
                    peak = max(peak, highest(self.prevalence(piece(np.linspace(piece.t_min, piece.t_max, 129)))))
            rising, last, peak = now >= last, now, max(peak, now)
        return integrator.y.copy(), peak

    def until(self, end, state):
        """The last state, the cases, and the highest prevalence."""
        model, unknowns, peak = self.model, self._embed @ _seeded(self.equations, state).ravel(), 0.0
        pulses = model.pulses["time"] + [
            (when, flow) for phase, flow in model.pulses["phase"] for when in np.arange(phase, end, model.period)
        ]
        stops = [*model.jumps("t", end), *model.bumps("t"), *(when for when, _ in pulses)]
        for begin, stop in pairwise(breaks(stops, end)):
            for when, flow in pulses:
                if abs(when - begin) <= 1e-11 * end:
                    state = self._embed.T @ unknowns
                    unknowns = unknowns + self._embed @ (self.equations.pulse(flow, 1, t=when) @ state - state)
            unknowns, highest_here = self._stretch(begin, stop, unknowns)
            peak = max(peak, highest_here)
        last = unknowns.reshape(self.shape)
        return last[..., :-1], self.equations.totals(last)[0, -1], peak


def highest(values):
    """The maximum of a smooth function from evenly spaced values, by a parabola if it lies between the ends."""
    top = values.argmax()
    if top in (0, len(values) - 1):
        return values[top]
    left, middle, right = values[top - 1 : top + 2]
    return middle + (right - left) ** 2 / (8 * ((middle - left) + (middle - right)))
