"""Steady and periodic states: the disease-free one, and the endemic one that no absent strain can invade."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .equations import Unsettled
from .grids import Point, interpolation
from .thresholds import reproduction_number

EXTINCT = 1e-11


def _least_shift(equations):
    """Without births the Jacobian is singular. A long step of implicit Euler keeps the totals, unlike Newton's."""
    return 1e-7 * equations.model.fastest * any(each.is_closed for each in equations.model.populations.values())


def _advanced(equations, state, step, absent):
    new = state + step.reshape(state.shape)
    new[..., absent] = 0
    # A long step magnifies round-off in a total.
    return _with_totals(equations, new * equations.is_own)


def _with_totals(equations, state):
    """Each closed population is scaled to the total of its density."""
    totals = equations.mean(equations.totals(state))
    for name, each in equations.model.populations.items():
        if each.is_closed:
            state[..., each.rows] *= equations.densities[name] @ equations.place.weights / totals[each.rows].sum()
    return state


def _distance(equations, new, old):
    """The greatest change in a compartment, against its own size unless it is nearly empty."""
    size = equations.totals(np.abs(new)).sum(0)
    return (equations.totals(np.abs(new - old)).sum(0) / (size + 1e-5 * size.sum())).max()


def disease_free(equations):
    model, state = equations.model, equations.susceptible()
    # A hospital is empty without the disease, so deaths there take nobody.
    reached = {0, *(f.target for f in model.flows if f.source == 0 and f.target not in model.infected)}
    if not model.has_births and any(f.target is None and f.source in reached for f in model.flows):
        raise NotImplementedError("the reference does not know hosts that only die")
    others = [flow for flow in model.flows if flow not in model.infections]
    kept = equations.positions([row for row in range(len(model.names)) if row not in model.infected])
    is_linear = not any(flow.rate.names & model.state_names for flow in others)
    solve, step = None, np.zeros(state.size)
    for _ in range(200):
        if not (solve and is_linear):
            solve = equations.jacobian(state, others).within(kept).resolvent(_least_shift(equations))
        change = equations.change(state, others, equations.variables(state))
        step[kept] = solve((equations.transport @ state.ravel() + change.ravel())[kept])
        old, state = state, _advanced(equations, state, step, model.infected)
        if _distance(equations, state, old) < 1e-10:
            return state
    raise Unsettled("the disease-free state was not found")


def prevalence(equations, state, rows, among=slice(None)):
    """By phase."""
    totals = equations.totals(state)
    return totals[:, rows].sum(1) / totals[:, among].sum(1)


def _picard(equations, state, absent):
    """The state under the present forces of infection, in their mean over the period. It is never negative."""
    values = equations.variables(equations.mean(state)[None])
    solve = equations.jacobian(state, equations.model.flows, frozen=values).resolvent(_least_shift(equations))
    return _advanced(equations, state, solve(equations.residual(state, values)), absent)


def _newton(equations, state, strains, absent, shift=0.0):
    """Pseudo-transient continuation from `shift`, in steps that no strain falls too far in. None if one dies out."""
    model, solve, last = equations.model, None, np.inf
    for _ in range(80):
        solve = solve or equations.jacobian(state, model.flows).resolvent(shift + _least_shift(equations))
        step = solve(equations.residual(state)).reshape(state.shape)
        before, change = equations.totals(state), equations.totals(step)
        fall = max((-change[:, strain].sum(1) / np.abs(before[:, strain].sum(1))).max() for strain in strains)
        old, state = state, _advanced(equations, state, step * 0.8 / max(fall, 0.8), absent)
        if min(prevalence(equations, state, strain).max() for strain in strains) < EXTINCT:
            return None
        distance = _distance(equations, state, old)
        if distance < 1e-10 or (last <= distance < 1e-8):
            return state
        if distance > min(0.2 * last, 0.05):
            solve, shift = None, shift * (2 if fall > 0.8 else 0.3)
        last = distance
    raise Unsettled("Newton's method did not converge")


def strains_of(model):
    """The groups of infected rows that flows join, or that infect each other."""
    joined = np.zeros((len(model.names),) * 2)
    for flow in model.flows:
        if flow.source in model.infected and flow.target in model.infected:
            joined[flow.source, flow.target] = 1
    for flow in model.infections:
        for name in flow.rate.names & model.state_names:
            read = model.sums[name].members.nonzero()[0] if name in model.sums else model.groups[name]
            joined[read, flow.target] += set(read) <= set(model.infected)
    labels = connected_components(joined, directed=False)[1]
    return [[c for c in model.infected if labels[c] == label] for label in np.unique(labels[model.infected])]


def _search(equations, state, strains, warm=False):
    """The state with just these strains, or None."""
    model = equations.model
    absent = [c for c in model.infected if not any(c in strain for strain in strains)]
    for _ in range(0 if warm else 6):
        state = _picard(equations, state, absent)
    shift = 0.0 if warm or equations.phase is Point else 1 / model.period
    found = _newton(equations, state, strains, absent, shift)
    if found is not None and equations.totals(found).min() < -1e-7 * equations.totals(found).max():
        raise Unsettled("Newton's method ended at a negative state")
    return found


def _burns_out(model, strain):
    """Without births, an infection cannot last if its hosts can reach a compartment with no way back to it."""
    step = np.eye(len(model.names))
    for flow in [*model.flows, *(pulse for _, pulse in model.pulses["phase"])]:
        # The other strains are absent, and infect nobody.
        if flow.source in model.hosts.rows and not any(flow.target in e for e in strains_of(model) if e != strain):
            step[flow.source, flow.target] = 1
    reaches = np.linalg.matrix_power(step, len(step)) > 0
    return not reaches[reaches[strain[0]], strain[0]].all()


def endemic(equations, healthy, only=None):
    """Returns `healthy`, the disease-free state, if no strain lasts. It may be asked for the strain of some rows."""
    model = equations.model
    if not model.has_births and any(flow.target is None and flow.source in model.hosts.rows for flow in model.flows):
        raise NotImplementedError("the reference does not know a lasting state with deaths and no births")
    strains = [strain for strain in strains_of(model) if model.has_births or not _burns_out(model, strain)]
    strains, residents = [strain for strain in strains if not only or only[0] in strain], []
    for strain in strains:
        heavy = healthy / 2
        for row in strain:
            company = equations.company(healthy, row)
            # Carcasses have none.
            company = company if company.any() else 0.1 * equations.densities["hosts"] * equations.is_own[..., row]
            heavy[..., row] += company / (2 * len(strain))
        if (state := _search(equations, heavy, [strain])) is not None:
            residents.append((strain, state))
        elif reproduction_number(equations, healthy, strain) > 1:
            raise Unsettled("a strain that can invade was lost")
    if not residents:
        return healthy
    closed_to_others = [
        state
        for resident, state in residents
        if all(reproduction_number(equations, state, strain) < 1 for strain in strains if strain != resident)
    ]
    if len(closed_to_others) > 1:
        raise Unsettled("either strain keeps the other out")
    if closed_to_others:
        return closed_to_others[0]
    together = _search(equations, np.mean([state for _, state in residents], axis=0), strains)
    if together is None:
        raise Unsettled("the strains invade each other, but no state with both was found")
    return together


def refined(equations, coarse, state):
    """The endemic state near one that was found on the grid of `coarse`."""
    strains = [strain for strain in strains_of(equations.model) if state[..., strain].any()]
    for axis, (new, old) in enumerate(zip(equations.axes, coarse.axes, strict=True)):
        state = np.moveaxis(np.tensordot(interpolation(new, old), state, (1, axis)), 0, axis)
    found = _search(equations, _with_totals(equations, state), strains, warm=True)
    if found is None:
        raise Unsettled("the state was lost on a finer grid")
    return found
