"""Features beyond one diffusing population: stays, vectors, reservoirs, strains that invade, and other ways to move.

Each changes a finished `Draft`, and says whether it did.
"""

import json

from .dice import rounded


def _plain_exits(draft, sources):
    """The first flow out of each of those compartments, if it has a constant rate and no other is a stay."""
    exits = {}
    for arrow, rate in draft.flows.items():
        source = arrow.split()[0]
        if isinstance(rate, dict):
            exits[source] = None
        elif source in sources and (rate == "gamma" or not isinstance(rate, str)):
            exits.setdefault(source, arrow)
    return [arrow for arrow in exits.values() if arrow]


def _has_one_strain(draft):
    return "J" not in draft.names and not draft.populations


def _change_force(draft, force):
    draft.infections = {arrow: rate.replace(draft.main_force, force) for arrow, rate in draft.infections.items()}
    draft.main_force = force


def _drop_unused_sums(draft):
    text = json.dumps([draft.infections, draft.flows])
    draft.sums = {name: each for name, each in draft.sums.items() if name in text}


def visits(draft, dice):
    """Three to five towns of unit area, each with its own transmission."""
    if draft.has_line or not draft.has_births or not _has_one_strain(draft) or not dice.chance(0.15):
        return False
    count = dice.pick(3, 4, 5)
    squares = [[[2 * k, 0], [2 * k + 1, 0], [2 * k + 1, 1], [2 * k, 1], [2 * k, 0]] for k in range(count)]
    towns = [
        {"type": "Feature", "properties": {"name": f"T{k}"}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for k, ring in enumerate(squares)
    ]
    pairs = [(i, j) for i in range(count) for j in range(count) if j == (i + 1) % count or dice.chance(0.4)]
    rows = [f"T{i},T{j},{rounded(draft.density * dice.decades(0.003, 0.15))}" for i, j in pairs]
    draft.files["towns.geojson"] = json.dumps({"type": "FeatureCollection", "features": towns})
    draft.files["commuters.csv"] = "\n".join(["from,to,count", *rows])
    draft.mesh = {"outline": "towns.geojson", "projected": True, "size": 1}
    share = dice.between(0.2, 0.5, 2)
    share = {draft.infectious[-1]: rounded(share / 3), "default": share} if dice.chance(0.5) else share
    draft.parameters["visits"] = {"table": "commuters.csv", "share": share}
    draft.sums["met"] = {"of": draft.infectious, "per": "hosts", "visits": True}
    _change_force(draft, "met")
    _drop_unused_sums(draft)
    draft.factors.append(f"where(x < {2 * dice.pick(1, 2) - 0.5}, {dice.between(1, 2, 2)}, {dice.between(0.4, 1, 2)})")
    return True


def vectors(draft, dice):
    """With about the same number from host to host as before."""
    if draft.files or not _has_one_strain(draft) or "young" in draft.sums or not dice.chance(0.3):
        return False
    life = draft.illness * dice.decades(0.3, 2) if draft.is_acute else draft.illness * dice.decades(0.01, 0.3)
    density, mortality = rounded(draft.density * dice.decades(0.5, 20)), rounded(1 / life)
    flies = {"compartments": ["Sv", "Iv"], "mortality": mortality, "density": density}
    if dice.chance(0.25):
        crowded = f"{rounded(mortality / 2)}*(1 + flies/{density})"
        flies |= {"mortality": crowded, "births": f"{mortality}*flies"}
    elif draft.has_season and dice.chance(0.6):
        wave = f"cos(2*pi*t/{draft.year})"
        flies["births"] = f"{rounded(mortality * density)}*(1 + {dice.between(0.1, 0.6, 2)}*{wave})"
    if draft.has_line:
        flies["diffusion"] = rounded((draft.size * dice.decades(1, 5)) ** 2 / life)
    draft.flows["Sv -> Iv"] = f"{mortality}*{draft.main_force}"
    draft.infected.append("Iv")
    if dice.chance(0.6):
        flies["compartments"].insert(1, "Ev")
        draft.infected.append("Ev")
        draft.flows["Sv -> Ev"], days = "1.5*" + draft.flows.pop("Sv -> Iv"), rounded(life * dice.between(0.3, 0.8))
        stays = [rounded(1 / days), {"mean": days, "shape": 3}, *[{"after": days}] * ("," not in draft.kind)]
        draft.flows["Ev -> Iv"] = stays[dice.pick(*range(len(stays)))]
    _change_force(draft, f"Iv/{density}")
    draft.populations["flies"] = flies
    draft.end_time = draft.end_time if "dt" in draft.steps else rounded(1.5 * draft.end_time, 2)
    if dice.chance(0.5):
        draft.parameters["new_infections"] = list(draft.infections)
    return True


def carcasses(draft, dice):
    ill = draft.infectious[-1]
    if not draft.has_births or draft.files or not _has_one_strain(draft) or not dice.chance(0.2):
        return False
    decay = rounded(dice.decades(0.1, 2) / draft.illness)
    draft.populations["carcasses"] = {"compartments": ["C"], "mortality": decay}
    draft.infected.append("C")
    draft.flows[f"{ill} -> C"] = rounded(dice.decades(0.02, 0.5) / draft.illness)
    _change_force(draft, f"({draft.main_force} + {rounded(dice.decades(0.1, 1) / draft.density)}*C)")
    return True


def second_species(draft, dice):
    """It shares the disease, and may have an age of its own. It would infect all of a closed population in the end."""
    if draft.files or not draft.has_births or not _has_one_strain(draft) or "young" in draft.sums:
        return False
    if not dice.chance(0.3):
        return False
    life, stay = rounded(draft.life * dice.decades(0.1, 1.5), 2), draft.illness * dice.decades(0.5, 3)
    wild = {"compartments": ["Sw", "Iw"], "mortality": rounded(1 / life), "density": dice.pick(1, 7, 300)}
    if draft.kind in ("well-mixed", "age") and not draft.steps.get("age_step") and dice.chance(0.4):
        wild["max_age"] = life
    if draft.has_line:
        wild["diffusion"] = rounded((draft.size * dice.decades(1, 5)) ** 2 / stay)
    draft.populations["wildlife"], draft.sums["wild"] = wild, {"of": "Iw"}
    draft.infected.append("Iw")
    among = f"wild/{wild['density']}"
    draft.flows["Sw -> Iw"] = f"{rounded(dice.decades(0.4, 2.5) / stay)}*({among} + 0.2*{draft.main_force})"
    draft.flows["Iw -> Sw"] = rounded(1 / stay)
    _change_force(draft, f"({draft.main_force} + {dice.decades(0.003, 0.1, 2)}*{among})")
    return True


def fixed_stay(draft, dice):
    arrows = _plain_exits(draft, ["E", "R", *["I"] * ("E" in draft.names)])
    if draft.has_age or "," in draft.kind or not arrows or not dice.chance(0.3):
        return False
    arrow = dice.pick(*arrows)
    source, rate = arrow.split()[0], draft.flows[arrow]
    draft.flows[arrow] = {"after": rounded(draft.illness if rate == "gamma" else 1 / rate)}
    if rate == "gamma":
        del draft.data["gamma"]
    if source in draft.initial:
        draft.initial[draft.infectious[0] if source == "E" else "E"] = draft.initial.pop(source)
    if source == "I" and draft.sums.get("sick") == {"of": "I"}:
        draft.sums["sick"]["weight"] = f"2.5*exp(-2*since/{rounded(draft.illness)})"
        draft.features.append("since")
    return True


def gamma_stays(draft, dice):
    arrows = [arrow for arrow in _plain_exits(draft, ["E", "I", "R", "H"]) if dice.chance(0.3)]
    for arrow in arrows[: 1 if "," in draft.kind else 3]:
        rate, shape = draft.flows[arrow], dice.pick(2, 3, 4, 1.4, 2.5, 5.1)
        stay = {"mean": "1/gamma" if rate == "gamma" else rounded(1 / rate), "shape": shape}
        if rate != "gamma" and dice.chance(0.3):
            stay = {"mean": stay["mean"], "sd": rounded(stay["mean"] / shape**0.5)}
        draft.flows[arrow], dying = stay, f"{arrow.split()[0]} -> death"
        if draft.has_births and dying not in draft.flows and arrow[0] in "IH" and dice.chance(0.4):
            draft.flows |= {arrow: stay | {"share": 0.95}, dying: stay | {"share": 0.05}}
    return bool(arrows)


def imported_cases(draft, dice):
    if not draft.has_births or "J" in draft.names or "new_infections" in draft.parameters or not dice.chance(0.08):
        return False
    _change_force(draft, f"({draft.main_force} + {dice.decades(1e-7, 1e-3, 1)})")
    draft.has_threshold = False
    return True


def resident(draft, dice):
    if not draft.has_births or "J" not in draft.names or not dice.chance(0.7):
        return False
    draft.resident = [name for name in draft.infected if name != "J"]
    return True


def pyramid(draft, dice):
    if not draft.has_age or "births" in draft.parameters or not dice.chance(0.25):
        return False
    del draft.parameters["mortality"]
    bulge = f"exp(-((a/{draft.life} - {dice.between(0.2, 0.6, 2)})*4)^2)"
    draft.parameters["pyramid"] = f"1.2 - a/{draft.life} + {dice.between(0.1, 1, 2)}*{bulge}"
    return True


def drift(draft, dice):
    diffusion = draft.parameters["diffusion"]
    if not draft.has_line or "barriers" in draft.mesh or isinstance(diffusion, str) or not dice.chance(0.45):
        return False
    least = min(diffusion.values()) if isinstance(diffusion, dict) else diffusion
    # Hosts pile up downstream over no less than a few cells.
    speed = draft.data["current"] = rounded(least / draft.length * dice.decades(0.3, 4))
    draft.parameters["drift"] = dice.pick("current", f"current*(0.5 + x/{draft.length})")
    if dice.chance(0.3):
        draft.parameters["drift"] = {draft.infectious[0]: rounded(-speed), "default": "current"}
    elif draft.has_births and speed * draft.life < 5 * draft.length and dice.chance(0.7):
        draft.mesh["boundary"] = {"right": "outflow"}
    return True


def leaps(draft, dice):
    """Of the hosts, or of the infection."""
    if not draft.has_line or not dice.chance(0.4):
        return False
    kernel = {"shape": "gaussian", "width": rounded(draft.length * dice.between(0.1, 0.3))}
    if "sick" in draft.sums and "/" not in draft.main_force.replace(f"/{draft.density}", "") and dice.chance(0.7):
        draft.sums["sick"]["kernel"] = kernel | {"normalise": bool(dice.chance(0.6))}
    else:
        draft.parameters["jumps"] = {"rate": rounded(dice.decades(0.03, 1) / draft.illness), "kernel": kernel}
    return True


def terms(draft, dice):
    if not draft.factors or not dice.chance(0.3):
        return False
    draft.parameters["terms"] = {"contact": draft.factors[0]}
    draft.factors[0] = "contact"
    return True


def no_mesh(draft, dice):
    if draft.has_line or draft.files or not dice.chance(0.6):
        return False
    draft.mesh = None
    return True


FURTHER_FEATURES = (
    visits,
    vectors,
    carcasses,
    second_species,
    fixed_stay,
    gamma_stays,
    imported_cases,
    resident,
    pyramid,
    drift,
    leaps,
    terms,
    no_mesh,
)
