"""The endemic state of one part: the search for it, the strains that invade it, and what the user is told."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.interface import Epidemic, Equilibrium
from fem_epi.solvers.options import Job, Need
from fem_epi.solvers.states.problem import Attempt, Start
from fem_epi.solvers.states.search import Search
from fem_epi.solvers.strains import RARE, Succession

# The keys in a solution's state that mark it as invadable, and as what a strain left when it burnt out.
INVADABLE, BURNT_OUT = "start_invadable", "start_burnt_out"
# The share of the hosts that a strain uses up is found by bisection, to about 1e-6.
HALVINGS = 20


def keeps_strains(job: Job) -> bool:
    """Whether the state near the user's guess is wanted even if it is invadable. Auxiliary runs keep to it too."""
    return job.carried is not None or INVADABLE in (job.guess or {})


class EndemicSearch:
    def __init__(self, epidemic: Epidemic, job: Job) -> None:
        self._epidemic, self._job, self._problem = epidemic, job, epidemic.problem
        self._invades, numerics = epidemic.gain > 1, job.numerics
        iterates = epidemic.iterates.stage("state")
        self._search = Search(self._problem, numerics.tolerance, iterates, numerics.max_sweeps, self._invades)

    def equilibrium(self) -> Equilibrium:
        """The endemic state that no strain can invade, or the disease-free one if there is none."""
        state = self._found()
        state.sweeps = self._search.steps if self._problem.passes is None else self._problem.passes
        if not state.failures and (periods := self._search.repeats_after(state.state)) < (wanted := self._job.cycles):
            state.warnings.append(
                f"no orbit of {wanted} periods was found: this one repeats after {periods} period{'s' * (periods > 1)}"
            )
        return state

    def _found(self) -> Equilibrium:
        if self._epidemic.has_no_infected:
            return _equilibrium(self._epidemic.disease_free(None), False)
        admits_strains = not keeps_strains(self._job)
        # A solver would stay wherever a nearby job ended on a line of states, so the outbreak is worked out afresh.
        nearby = () if admits_strains and BURNT_OUT in (self._job.guess or {}) else self._epidemic.nearby
        for found in self._search.results(nearby, chain(self._epidemic.first_starts, self._starts())):
            # What a few imports keep up may be less than the search takes for nothing, so it goes on from there.
            is_faint = found.outcome == "died" and self._epidemic.gain == math.inf
            if is_faint and found.state.size and not self._problem.sinks(found.state):
                found = again if self._is_endemic(again := self._search.solved(Start(found.state))) else found
            if not self._is_endemic(found):
                return self._without_solution(found)
            found, invadable, met = self._after_invasions(found, admits_strains)
            if invadable and admits_strains:
                if not self._invades:
                    # That state can be invaded, while the disease-free one is stable.
                    continue
                if left := next(filter(None, (self._after_burning_out(*each) for each in reversed(met))), None):
                    return left
            notes = [] if self._invades else ["this endemic state exists although a small introduction dies out"]
            return _equilibrium(found, True, is_invadable=invadable, warnings=notes)
        return _equilibrium(self._epidemic.disease_free(None), False)

    def _starts(self) -> Iterator[Start]:
        """Each strain alone comes first, since strains that exclude each other have no state together to solve for."""
        epidemic, every = self._epidemic, self._problem.infected
        if epidemic.seeded:
            alone = [each.reaches for each in epidemic.strains if (every & ~each.reaches).any()]
            yield from self._problem.starts(epidemic.seeded, [*alone, every | True], epidemic.gain)

    def _is_endemic(self, found: Attempt) -> bool:
        infected = self._problem.infected
        return found.converged and (not infected.any() or bool(found.state[..., infected, :].any()))

    def _after_invasions(self, found: Attempt, admits_strains: bool) -> tuple[Attempt, bool, list[tuple[Array, Array]]]:
        """As `Succession.outcome`."""
        epidemic, problem, tried = self._epidemic, self._problem, [found]
        if epidemic.units is None or not epidemic.units.any():
            return found, False, []

        def solve(start: Array) -> Iterator[Array]:
            for each in filter(self._is_endemic, self._search.onward(start)):
                tried.append(each)
                yield each.state

        strains, invaders = [*epidemic.strains, *epidemic.dependants], partial(problem.invaders, self._search.tolerance)
        succession = Succession(epidemic.units, strains, solve, invaders, problem.highest)
        state, invadable, met = succession.outcome(found.state, admits_strains)
        return next(each for each in tried if each.state is state), invadable, met

    def _after_burning_out(self, state: Array, grows: Array) -> Equilibrium | None:
        """What is left of a state once the entries that grow in it have used up just enough hosts to grow no more.

        That is where a slow outbreak ends. None unless they use up hosts, and no strain can invade what is left.
        """
        epidemic, problem, rows = self._epidemic, self._problem, np.asarray(grows.any(axis=-1))
        if epidemic.units is None or not (sinks := problem.sinks(state, rows)):
            return None
        sizes = ratio(problem.highest(state), epidemic.units).max() * epidemic.units
        low, high, left = 0.0, 1.0, None

        def is_invaded(found: Attempt, by: Array) -> bool:
            rare = (problem.highest(found.state) < RARE * sizes) & by[:, None]
            return bool(rare.any() and problem.invaders(self._search.tolerance, found.state, rare, sizes).any())

        for _ in range(HALVINGS):
            start = problem.drained(state, rows, share := (low + high) / 2)
            # From afar a solver could end anywhere on the line of states, whereas pseudo-time follows the flow.
            found = self._search.run([], (problem.averaged or problem).onward(start, epidemic.iterates))
            if found.outcome not in ("converged", "died"):
                return None
            is_endemic = self._is_endemic(found)
            found = found if is_endemic else epidemic.disease_free(start)
            low, high, left = (share, high, left) if is_invaded(found, rows) else (low, share, (found, is_endemic))
        if left is None or is_invaded(left[0], problem.infected):
            return None
        names = " and ".join(epidemic.names[k] for k in sinks)
        warning = (
            f"a strain can invade and then burns out, since its hosts end up in {names} for good. So there is a whole "
            "line of states, and the one that is reached depends on the path. This one is left by a slow outbreak, "
            f"which stops as soon as the strain can no longer spread; a fast one leaves more hosts in {names}, as "
            'task = "evolve" would show'
        )
        return _equilibrium(*left, is_neutral=True, warnings=[warning])

    def _without_solution(self, found: Attempt) -> Equilibrium:
        epidemic, problem, max_sweeps = self._epidemic, self._problem, self._job.numerics.max_sweeps
        is_stalled, is_unbounded = found.outcome == "stalled", found.outcome == "unbounded"
        if is_stalled and (failure := found.failure or problem.flaw(found.state)):
            return _equilibrium(found, True, failures=[failure])
        # One strain whose hosts leak into a compartment for good has no endemic state, however slowly it burns out.
        burns_out = is_stalled and len(epidemic.strains) == 1 and not max_sweeps and problem.sinks(found.state)
        is_lost = not problem.can_burn_out and not (is_stalled and math.isfinite(found.error))
        if self._invades and (is_stalled or is_unbounded) and not burns_out and not is_lost:
            return _equilibrium(found, True, failures=[self._failure(found)])
        if epidemic.gain == math.inf and found.outcome == "died" and problem.can_burn_out:
            # Infection from outside ends only when it has used up its hosts.
            return _equilibrium(epidemic.disease_free(found.state), False)
        state = _equilibrium(epidemic.disease_free(None), False)
        if self._invades and is_lost:
            premise = "r0 is above 1" if epidemic.gain < math.inf else "the infection cannot die out"
            state.failures.append(
                f"{premise}, yet no endemic state was found{f' ({found.reason})' * bool(found.reason)}; "
                'the disease may wipe out its hosts, so try task = "evolve"'
            )
        elif self._invades:
            state.warnings.append(
                "the infection can invade, but no endemic state was found: it dies out again, either with the "
                "hosts or because the susceptible are not renewed; this is the disease-free state, and "
                'task = "evolve" shows the outbreak'
            )
        elif is_unbounded:
            state.warnings.append("a large introduction grows without bound; this is the disease-free state")
        return state

    def _failure(self, found: Attempt) -> str:
        kind = "periodic" if Need.PERIODIC_STATE in self._job.needs else "steady"
        if found.outcome == "unbounded":
            name = self._epidemic.names[int(found.state.max(axis=1).argmax())]
            return f"there is no {kind} state: {name} grows without bound; let its gains saturate, or add a loss"
        error = f" (its error is about {found.error:.2g})" if math.isfinite(found.error) else ""
        cure = "raise max_sweeps or the tolerance"
        if not self._job.numerics.max_sweeps:
            cure = 'there may be none, or it may be found from a nearby result, or from that of task = "evolve"'
        steps = self._problem.passes or self._search.steps
        return f"the {kind} state did not converge in {steps} iterations{error}; {cure}"


def _equilibrium(found: Attempt, endemic: bool, **remarks: object) -> Equilibrium:
    state = Equilibrium(
        found.state, endemic, residual=min(found.error, 1e300), bounds=found.bounds, history=found.history
    )
    return replace(state, **remarks)  # type: ignore[arg-type]
