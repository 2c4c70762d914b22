"""Tries the rates of a declaration on made-up states, so that a slip is refused before any work."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame
from fem_epi.data.expressions.formula import Formula, evaluate, substitute
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.compartments.system import FlowSystem, Pulse
from fem_epi.models.compartments.transmission import absent
from fem_epi.models.model import NoThreshold
from fem_epi.operators.timeline.averages import find_breaks

# Pairs of a time and an age, and the most sites, that are tried.
MOMENTS, SITES = 97, 400
GOLDEN = (5**0.5 - 1) / 2
# A rate may well turn negative in a state that is never reached, as logistic births do. So only one that is positive at
# none of these densities of hosts is refused.
SCALES = (1e-8, 1e-3, 1.0, 1e3)
INFECTED_SHARES = (1e-3, 0.5)
# Below this share of its value among the infected, a rate without them is round-off.
ROUND_OFF = 1e-12
# A rate has no finite slope if it is so many times steeper at the square of this share of infected than at the share.
FEW, STEEPER = 1e-60, 1.5
MOST_SITES = 20_000
SHARES_OFF = 1e-9


def screen(model: FlowSystem, sites: Sites | None, end_time: float | None = None) -> None:
    """Without sites, the rates that vary in space are left for later."""
    for pulse in model.instants:
        if model.infects(pulse) and pulse.source not in model.infected and pulse.moment != "time":
            cure = "a pulse may bring the infection in only once, with a time"
            raise InputError(f"infects hosts where there is no disease; {cure}", pulse.share.key.removesuffix(".share"))
    whole = sites
    sites, at = _samples(model, sites, end_time)
    _screen_shares(model, sites, at)
    _screen_means(model, sites, at)
    _screen_visits(model, whole, at)
    acting = {each.rate: each.source for each in (*model.transitions, *model.exits)}
    acting |= {rate: name for table in (model.newborn or {}, model.mortalities) for name, rate in table.items()}
    for pyramid in (each.pyramid for each in model.populations.values() if each.pyramid):
        pyramid.check(sites)
        del acting[pyramid.mortality]
    for rate, name in acting.items():
        if sites is not None or not (rate.depends_on("x") or "x" in model.formula(rate).variables):
            with blame(rate.key):
                _screen_rate(model, rate, sites, _in_life(model, name, at))


def lack_of_threshold(model: FlowSystem, sites: Sites | None, end_time: float | None) -> NoThreshold | None:
    """All the sites are tried, since cases may be imported at one port."""
    if not model.infected:
        return NoThreshold("parameters.infected", "is empty")
    flows = [each for each in (*model.transitions, *model.exits) if each.source not in model.infected]
    infections = {each.rate: each.source for each in flows if model.infects(each)}
    infections |= {rate: name for name, rate in (model.newborn or {}).items() if name in model.infected}
    some, moments = _samples(model, sites, end_time)
    for rate, name in infections.items():
        is_uneven = rate.depends_on("x") or "x" in model.formula(rate).variables
        if sites is None and is_uneven:
            continue
        at = _in_life(model, name, moments)
        if substitute([model.formula(rate)], absent(model, model.infected))[0].value != 0:
            at = _between_breaks(rate, at, end_time or model.period, some)
            for part in _in_parts(sites) if sites and is_uneven else [some]:
                none, half = (_at_all_scales(model, rate, part, at, share) for share in (0, 0.5))
                if (none > ROUND_OFF * half).any():
                    return NoThreshold(rate.key, "infects hosts where nobody is infected", is_imported=True)
        none, fewer, few = (_at_all_scales(model, rate, some, at, share) for share in (0, FEW**2, FEW))
        if (fewer - none > STEEPER * FEW * np.abs(few - none)).any():
            return NoThreshold(rate.key, "has no finite slope where the infected are few")
    return None


def needs_a_start(model: FlowSystem, sites: Sites | None, end_time: float | None) -> bool:
    """Whether a run would have no infection unless `[initial]` gives some."""
    lack = lack_of_threshold(model, sites, end_time)
    return bool(model.infected) and not (lack and lack.is_imported)


def _between_breaks(
    rate: Coefficient, at: dict[str, Array], end: float | None, sites: Sites | None
) -> dict[str, Array]:
    """With a time between each two jumps as well, since cases may be imported on one day."""
    if not (end and rate.depends_on("t")):
        return at
    edges = np.array([0, *find_breaks([rate], "t", end, sites).cuts, end])
    times = np.append(at["t"], (edges[:-1] + edges[1:]) / 2)[None]
    return {"t": times, "a": np.resize(at["a"], times.shape)}


def _in_parts(sites: Sites) -> list[Sites]:
    return [sites.take(rows) for rows in np.array_split(np.arange(len(sites)), -(-len(sites) // MOST_SITES))]


def _at_all_scales(
    model: FlowSystem, rate: Coefficient, sites: Sites | None, at: dict[str, Array], share: float
) -> Array:
    return np.abs([_values(model, rate, sites, at, scale, share) for scale in SCALES])


def lost_arrivals(model: FlowSystem, sites: Sites) -> list[str]:
    """Notes on the flows that lead into another population at places where it cannot live."""
    notes = []
    for each in model.transfers:
        home, new = model.home(each.source), model.home(each.target or each.source)
        if new is home or new.density is None:
            continue
        is_outside = np.broadcast_to(
            (new.density(sites) == 0) & (home.density(sites) > 0 if home.density else True), (len(sites), 1)
        )
        if is_outside.any():
            there, at = _samples(model, sites.take(np.flatnonzero(is_outside)), None)
            rate = each.share if isinstance(each, Pulse) else each.rate
            if _values(model, rate, there, _in_life(model, each.source, at), 1.0, 0.5).any():
                notes.append(
                    f"{each.name} leads into the {new.name} also where their density is 0, and whoever takes it "
                    f"there is lost; extend {new.key}.density, or confine the flow to where they live"
                )
    return list(dict.fromkeys(notes))


def idle_conditions(model: FlowSystem, named: Mapping[str, str]) -> list[str]:
    """Notes on the boundaries and barriers that are `named`, under those keys, for hosts who cannot meet them."""
    members = {name: each.compartments for name, each in model.populations.items()} | dict(model.stages)
    return [
        f"{key} has no effect on {name}, which has neither diffusion nor drift"
        for name, key in named.items()
        if name in members and not any(model.movements[each].feels_boundary for each in members[name])
    ]


def _screen_shares(model: FlowSystem, sites: Sites | None, at: dict[str, Array]) -> None:
    for name, shares in model.shares.items():
        if sites is not None or not any(each.depends_on("x") for each in shares):
            whole = np.asarray(sum(each(sites, **_in_life(model, model.stages[name][0], at)) for each in shares))
            if abs((worst := whole.flat[np.abs(whole - 1).argmax()]) - 1) > SHARES_OFF:
                fault = f"the shares of the flows that end the stay in {name} add up to {worst:.9g}, and not to 1"
                raise InputError(f"{fault}; write the last as 1 minus the others", shares[-1].key)


def _screen_means(model: FlowSystem, sites: Sites | None, at: dict[str, Array]) -> None:
    """The rates of the stages would show the fault too, but with values that the user never gave."""
    for name, mean in model.means.items():
        is_known = sites is not None or not mean.depends_on("x")
        if is_known and not mean(sites, **_in_life(model, model.stages[name][0], at)).all():
            raise InputError("is 0 at some place or time, but must be positive everywhere", mean.key)


def _screen_visits(model: FlowSystem, sites: Sites | None, at: dict[str, Array]) -> None:
    for commuting in (each.commuting for each in model.populations.values() if each.commuting):
        times = {"t": at["t"].T}
        longest = max(
            share(None, **_in_life(model, name, at) | times).max() for name, share in commuting.shares.items()
        )
        if sites is not None:
            commuting.visits.require_time(sites, float(longest))


def _in_life(model: FlowSystem, name: str, at: dict[str, Array]) -> dict[str, Array]:
    """With the ages stretched over a life in that compartment."""
    life = model.clocks[name].after if name in model.clocks else model.home(name).max_age
    return at | {"a": (life or 0.0) * at["a"]}


def _samples(model: FlowSystem, sites: Sites | None, end: float | None) -> tuple[Sites | None, dict[str, Array]]:
    if sites is not None and len(sites) > SITES:
        sites = Sites(sites.mesh, sites.corners[np.random.default_rng(0).choice(len(sites), SITES, replace=False)])
    evenly, scattered = (np.arange(MOMENTS)[None] + 0.5) / MOMENTS, GOLDEN * np.arange(1, MOMENTS + 1)[None] % 1
    return sites, {"t": (end or model.period or 0.0) * scattered, "a": evenly}


def _values(
    model: FlowSystem, rate: Coefficient, sites: Sites | None, at: dict[str, Array], scale: float, share: float
) -> Array:
    state = _made_up(model, scale, share)

    def leaf(part: Formula) -> Any:
        return np.full((1, 1), state[part.detail]) if part.symbols else part.detail.unchecked(sites, **at)

    return np.atleast_2d(evaluate(model.formula(rate), leaf))


def _screen_rate(model: FlowSystem, rate: Coefficient, sites: Sites | None, at: dict[str, Array]) -> None:
    if not rate.variables & set(model.symbols):
        rate(sites, **at)
    values = partial(_values, model, rate, sites, at)
    tried = np.array([values(scale, share) for scale in SCALES for share in INFECTED_SHARES])
    if not np.isfinite(tried).any(axis=0).all():
        raise InputError("is not finite; check it for a division by 0, or a root or logarithm of a negative number")
    if (wrong := (tried < 0).any(axis=0) & ~(tried > 0).any(axis=0)).any():
        site, moment = np.argwhere(wrong)[0]
        where = [f"{rate.spoken.get(name, name)} = {at[name][0, moment]:.4g}" for name in at if rate.depends_on(name)]
        if sites is not None and rate.depends_on("x"):
            where += [f"{name} = {value:.4g}" for name, value in zip("xy", sites.points[site], strict=False)]
        raise InputError(f"is negative{' at ' * bool(where)}{', '.join(where)}; a rate must not be negative anywhere")


def _made_up(model: FlowSystem, scale: float, share: float) -> dict[str, float]:
    """That density of hosts, with that share infected."""
    counts = {False: len(model.compartments) - len(model.infected), True: len(model.infected)}
    state = {
        name: scale * (share if name in model.infected else 1 - share) / counts[name in model.infected]
        for name in model.compartments
    }
    return state | {name: sum(state[member] for member in each.of) for name, each in model.integrals.items()}
