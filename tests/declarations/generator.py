"""Declarations of `compartments` as users write them. `declaration(seed)` depends on nothing but its seed.

A `Draft` starts as hosts with a disease, and each of the `FEATURES` may add to it. To add a feature, write such a
function and list it last: each has dice of its own, so the other features of a seed stay as they are.
"""

import math
from copy import deepcopy
from dataclasses import dataclass

from .dice import Dice, rounded
from .further import FURTHER_FEATURES

# The share of each kind. Those that cost much to solve are fewer.
KINDS = {
    "well-mixed": 0.55,
    "season": 0.08,
    "line": 0.22,
    "line, season": 0.015,
    "age": 0.105,
    "age, season": 0.015,
    "age, line": 0.015,
}
DAY = 1 / 365
# The seeds from this one on have the further features too.
FURTHER = 2000


@dataclass(frozen=True)
class Declaration:
    """`cases` has a case for each task that applies, as the tables of its TOML file. `files` are those they name."""

    seed: int
    kind: str
    features: tuple[str, ...]
    cases: dict[str, dict]
    files: dict[str, str]


class Draft:
    """All times are in the declaration's unit, of which a `year` has 1 or 365."""

    def __init__(self, dice):
        self.kind = dice.pick(*KINDS, weights=list(KINDS.values()))
        self.has_age, self.has_season, self.has_line = (word in self.kind for word in ("age", "season", "line"))
        self.most_compartments = 7 if "," in self.kind else 20 if self.kind == "well-mixed" else 12
        self.is_acute = dice.chance(0.65)
        self.year = 365 if dice.chance(0.5 if self.is_acute else 0.1) else 1
        long_lived = dice.chance(0.2 if self.has_age and "," in self.kind else 0.6)
        self.life = self.year * (dice.pick(60, 75, 80, 100) if long_lived else dice.pick(2, 4, 6, 10, 20))
        shortest, longest = (2 * DAY, 21 * DAY) if self.is_acute else (0.1, min(20, self.life / self.year / 3))
        self.illness = self.generation = self.year * dice.decades(shortest, longest)
        self.r0 = dice.pick(
            dice.decades(0.5, 1.2), dice.decades(1.2, 4), dice.decades(4, 18), weights=[0.1, 0.65, 0.25]
        )
        self.has_births = self.has_age or dice.chance(0.6)
        self.density = dice.pick(1, 1, 1, 50, 1000, 250000)
        self.length = dice.pick(10, 50, 100, 240) if self.has_line else 1
        self.size = self.length / (dice.pick(20, 25, 32, 40, 48) if self.has_line else 2)
        self.mesh = {"shape": "interval", "length": self.length, "size": self.size}
        self.names, self.infected, self.infectious, self.features = ["S"], [], [], []
        self.parameters, self.data, self.flows, self.sums, self.pulses = {"diffusion": 1}, {}, {}, {}, []
        # The flows in `infections` are multiplied by all the `factors`.
        self.infections, self.factors = {}, []
        # These are for `evolve` alone, since the other tasks refuse what happens only once.
        self.dated_factors, self.dated_flows, self.dated_pulses, self.initial = [], {}, [], {}
        self.end_time, self.steps = None, {}
        self.populations, self.resident, self.files, self.has_threshold = {}, [], {}, True

    def room(self):
        return self.most_compartments - len(self.names)

    def chain(self, name, stages, stay, target, infected=False, rate=None):
        """Adds compartments that are passed in turn, in the mean time `stay`, on the way to `target`."""
        names = [name] if stages == 1 else [f"{name}{stage + 1}" for stage in range(stages)]
        self.names += names
        self.infected += names * infected
        each = rounded(stages / stay) if rate is None else rate if stages == 1 else f"{stages}*{rate}"
        self.flows |= {f"{a} -> {b}": each for a, b in zip(names, [*names[1:], target], strict=True)}
        return names

    def force(self, infectious, name, dice):
        """The share of the hosts that is infectious, in one of the ways that it is written."""
        if self.has_age or dice.chance(0.25):
            self.sums[name] = {"of": infectious if len(infectious) > 1 else infectious[0]}
            sick = name
        else:
            sick = infectious[0] if len(infectious) == 1 else f"({' + '.join(infectious)})"
        if dice.chance(0.35):
            return sick if self.density == 1 else f"{sick}/{self.density}"
        if self.has_age:
            self.sums["N"] = {"of": "hosts"}
        return f"{sick}/{'N' if self.has_age else 'hosts'}"

    def vaccinated(self):
        if "V" not in self.names:
            self.names.append("V")
        return "S -> V"

    def belt(self, dice):
        """Its edges fall anywhere between the nodes."""
        start = dice.between(0.05 * self.length, 0.6 * self.length)
        return f"{start} < x < {rounded(start + dice.between(2.2 * self.size, 0.35 * self.length))}"

    def tasks(self):
        # Without births, deaths from the disease leave no lasting state to ask for.
        lasts = self.has_births or not any(arrow.endswith("death") for arrow in self.flows)
        tasks = [*["periodic" if self.has_season else "steady"] * lasts, "evolve"]
        return ["threshold", *tasks, "sensitivity"] if self.has_threshold else tasks

    def case(self, task):
        dated = task == "evolve"
        factors = self.factors + self.dated_factors * dated
        flows = {arrow: "*".join([*factors, rate]) for arrow, rate in self.infections.items()} | self.flows
        for arrow, rate in self.dated_flows.items() if dated else ():
            flows[arrow] = f"{flows[arrow]} + {rate}" if arrow in flows else rate
        optional = {"sums": self.sums, "pulses": self.pulses + self.dated_pulses * dated}
        optional |= {
            "populations": self.populations,
            "resident": self.resident * (task in ("threshold", "sensitivity")),
        }
        parameters = {"compartments": self.names, "infected": self.infected} | self.parameters | {"flows": flows}
        follows_time = dated or self.has_season
        numerics = {key: step for key, step in self.steps.items() if follows_time or key == "age_step"}
        case = (
            {"model": "compartments", "task": task} | ({"mesh": self.mesh} if self.mesh else {}) | {"data": self.data}
        )
        case["parameters"] = parameters | {key: value for key, value in optional.items() if value}
        case["numerics"] = numerics | ({"end_time": self.end_time} if dated else {})
        return deepcopy(case | ({"initial": self.initial} if dated else {}))


def demography(draft, dice):
    if draft.density != 1:
        draft.parameters["density"] = draft.density
    mortality = rounded(dice.pick(0.5, 1, 2 if draft.has_age else 1) / draft.life)
    if draft.has_age:
        draft.parameters["max_age"] = draft.life
        ageing = f"{rounded(mortality / 10)}*exp({rounded(4.5 / draft.life)}*a)"
        infants = f"where(a < {rounded(draft.life / dice.pick(10, 16, 80))}, {rounded(4 * mortality)}, {mortality})"
        mortality = dice.pick(mortality, mortality, ageing, infants)
    if draft.has_births:
        draft.parameters["mortality"] = mortality
    draft.features += ["days" if draft.year == 365 else "years", "births" if draft.has_births else "no births"]


def course_of_disease(draft, dice):
    """S, perhaps a latent chain, an infectious chain, and R. Room is left for the side branches."""
    longest = max(1, (draft.most_compartments - 5) // 2) if dice.chance(0.35) else 1
    latent = dice.pick(*range(1, longest + 1)) if dice.chance(0.6) else 0
    infectious = dice.pick(*range(1, longest + 1))
    is_immunising = not latent or dice.chance(0.85)
    draft.data |= {"beta": rounded(draft.r0 / draft.illness), "gamma": rounded(1 / draft.illness)}
    if latent:
        latency = draft.illness * dice.decades(0.3, 2)
        draft.generation += latency
        draft.chain("E", latent, latency, "I" if infectious == 1 else "I1", infected=True)
    draft.after = "R" if is_immunising else "S"
    draft.infectious = draft.chain("I", infectious, draft.illness, draft.after, infected=True, rate="gamma")
    draft.names += ["R"] * is_immunising
    draft.features += ["chain"] * (max(latent, infectious) > 1)


def waning(draft, dice):
    if "R" in draft.names and dice.chance(0.45 if draft.has_births else 0.6):
        stay = dice.decades(3 * draft.illness, max(6 * draft.illness, min(draft.life, 30 * draft.year)))
        stages = dice.pick(0, 0, 1, 3) if draft.room() > 5 else 0
        first = draft.chain("W", stages, stay / 2, "S")[0] if stages else "S"
        draft.flows[f"R -> {first}"] = rounded((2 if stages else 1) / stay)
        return True
    return False


def asymptomatic(draft, dice):
    latent = [name for name in draft.names if name.startswith("E")]
    if latent and draft.room() > 1 and dice.chance(0.3):
        onset = draft.flows[f"{latent[-1]} -> {draft.infectious[0]}"]
        draft.flows[f"{latent[-1]} -> A"] = rounded(onset * dice.between(0.2, 1.5))
        draft.infectious = draft.infectious + draft.chain("A", 1, draft.illness * 0.7, draft.after, infected=True)
        return True
    return False


def hospital(draft, dice):
    if draft.room() < 2 or not dice.chance(0.35):
        return False
    ill = [name for name in draft.infectious if name != "A"][-1]
    counted, stay = dice.chance(0.5), draft.illness * dice.decades(0.7, 3)
    draft.chain("H", 1, stay, draft.after, infected=counted)
    draft.flows[f"{ill} -> H"] = rounded(dice.decades(0.01, 0.3) / draft.illness)
    if draft.has_age and dice.chance(0.5):
        draft.flows[f"{ill} -> H"] = f"{draft.flows[f'{ill} -> H']}*(0.2 + 2*(a/{draft.life})^2)"
    if draft.room() > 1 and dice.chance(0.5):
        draft.chain("ICU", 1, stay, draft.after, infected=counted)
        draft.flows["H -> ICU"] = rounded(dice.between(0.1, 0.4) / stay)
    return True


def deaths(draft, dice):
    if not dice.chance(0.3):
        return False
    source = next(name for name in ("ICU", "H", draft.infectious[-1]) if name in draft.names)
    # Where nobody is born, the dead are often kept in a compartment.
    kept = not draft.has_births and draft.room() > 1 and dice.chance(0.5)
    draft.names += ["D"] * kept
    draft.flows[f"{source} -> {'D' if kept else 'death'}"] = rounded(dice.decades(0.003, 0.2) / draft.illness)
    return True


def transmission(draft, dice):
    force = draft.force(draft.infectious, "sick", dice)
    if draft.has_age and dice.chance(0.35):
        adult = rounded(draft.life * dice.between(0.1, 0.3), 2)
        draft.sums["young"] = {"of": draft.infectious, "weight": f"b < {adult}"}
        among_young = force.replace("sick", "young")
        force = f"(0.6*{force} + {dice.between(1, 4, 2)}*(a < {adult})*{among_young})"
        draft.features.append("contacts by age")
    draft.main_force, draft.infections[f"S -> {draft.infected[0]}"] = force, f"beta*{force}"


def second_strain(draft, dice):
    if draft.room() < 2 or not dice.chance(0.2):
        return False
    stay = draft.illness * dice.decades(0.5, 2)
    draft.chain("J", 1, stay, draft.after, infected=True)
    rate = f"{rounded(draft.r0 * dice.decades(0.5, 2) / stay)}*{draft.force(['J'], 'variant', dice)}"
    draft.infections["S -> J"] = rate
    if "R" in draft.names and dice.chance(0.3):
        draft.infections["R -> J"] = f"{dice.decades(0.02, 0.3, 2)}*{rate}"
    draft.initial["J"] = dice.decades(1e-6, 1e-3, 1)
    return True


def vaccination_by_rate(draft, dice):
    if not draft.room() or not dice.chance(0.25):
        return False
    # Without births it is a rollout during the outbreak.
    rate = dice.decades(0.2, 3) / draft.life if draft.has_births else dice.decades(0.005, 0.05) / draft.generation
    draft.data["nu"] = rounded(rate)
    draft.flows[draft.vaccinated()] = "nu"
    if dice.chance(0.5):
        draft.flows["V -> S"] = rounded(rate * dice.decades(0.5, 4))
    if dice.chance(0.3):
        arrow, infection = next(iter(draft.infections.items()))
        draft.infections[arrow.replace("S ->", "V ->")] = f"{dice.between(0.05, 0.5, 2)}*{infection}"
    return True


def vaccination_by_age(draft, dice):
    if not draft.has_age or not draft.room() or "V" in draft.names or not dice.chance(0.65):
        return False
    age = rounded(draft.life * dice.decades(0.008, 0.2))
    width, share = rounded(age * dice.decades(0.05, 0.3), 2), dice.between(0.3, 0.9, 2)
    doses, form = rounded(-math.log(1 - share)), dice.pick("window", "bump", "pulse")
    if form == "pulse":
        ages = dice.pick(age, [age, rounded(3 * age)])
        draft.pulses.append({"flow": draft.vaccinated(), "share": share, "age": ages})
    elif form == "window":
        draft.flows[draft.vaccinated()] = f"{rounded(doses / width)}*({age} <= a < {rounded(age + width, 4)})"
    else:
        draft.flows[draft.vaccinated()] = f"{doses}/({width}*sqrt(pi))*exp(-((a - {age})/{width})^2)"
    if dice.chance(0.3):
        draft.flows["V -> S"] = rounded(dice.decades(1, 8) / draft.life)
    draft.features.append(f"{form} in age")
    return True


def maternal_protection(draft, dice):
    if not draft.has_births or draft.has_season or not draft.room() or not dice.chance(0.12):
        return False
    draft.chain("M", 1, draft.year * dice.between(0.2, 0.7), "S")
    births, share = draft.density / draft.life, dice.between(0.3, 0.9)
    draft.parameters["births"] = {"S": rounded(births * (1 - share)), "M": rounded(births * share)}
    return True


def season(draft, dice):
    if not draft.has_season:
        return
    year, amplitude = draft.year, dice.between(0.05, 0.3 if draft.is_acute else 0.8, 2)
    draft.parameters["period"] = year
    wave = "cos(2*pi*t)" if year == 1 else "cos(2*pi*t/365)"
    forms = ["cosine", "cosine", "terms", *["births"] * draft.has_births]
    form = dice.pick(*forms, *["pulse"] * (draft.room() > 0 and "V" not in draft.names))
    if form == "cosine":
        draft.factors.append(f"(1 + {amplitude}*{wave})")
    elif form == "terms":
        holiday = rounded(year * dice.between(0.55, 0.85))
        draft.factors.append(f"where(t % {year} < {holiday}, 1, {rounded(1 - amplitude)})")
    elif form == "births":
        draft.parameters["births"] = f"{rounded(draft.density / draft.life)}*(1 + {dice.between(0.3, 0.9, 2)}*{wave})"
    else:
        phase = rounded(year * dice.between(0.05, 0.95, 2))
        draft.pulses.append({"flow": draft.vaccinated(), "share": dice.between(0.05, 0.4, 2), "phase": phase})
        draft.flows["V -> S"] = rounded(dice.decades(0.2, 1) / year)
    draft.features.append(f"{form} by season")


def landscape(draft, dice):
    if not draft.has_line:
        return
    # How far a host moves during its illness, which a careful user's mesh resolves.
    diffusion = rounded((draft.size * dice.decades(0.7, 6)) ** 2 / draft.illness)
    draft.parameters["diffusion"] = diffusion
    spot = f"exp(-((x - {dice.between(0, draft.length)})/{dice.between(3 * draft.size, draft.length / 3)})^2)"
    form = dice.pick("belt", "belt", "belt", "treated belt", "hot spot", "town", "slow belt")
    if form == "belt":
        draft.factors.append(f"where({draft.belt(dice)}, {dice.pick(0.2, 1.5, 3)}, {dice.between(0.3, 1, 2)})")
    elif form == "treated belt":
        arrow = f"{draft.infectious[-1]} -> {draft.after}"
        draft.flows[arrow] = (
            f"{draft.flows[arrow]} + {rounded(dice.decades(0.5, 4) / draft.illness)}*({draft.belt(dice)})"
        )
    elif form == "town":
        draft.parameters["density"] = f"{draft.density}*(1 + {dice.between(1, 5, 2)}*{spot})"
    else:
        draft.factors.append(f"(0.5 + {dice.between(0.5, 2, 2)}*{spot})")
    if form == "slow belt":
        draft.parameters["diffusion"] = f"where({draft.belt(dice)}, {rounded(diffusion / 5)}, {diffusion})"
    elif dice.chance(0.25):
        draft.parameters["diffusion"] = {
            "default": diffusion,
            draft.infectious[0]: rounded(diffusion * dice.pick(0.3, 3)),
        }
    if dice.chance(0.3):
        permeability = rounded(dice.decades(0.03, 1) * math.sqrt(diffusion / draft.illness))
        place = dice.between(0.15 * draft.length, 0.85 * draft.length, 4)
        draft.mesh["barriers"] = [{"line": place, "permeability": permeability}]
        draft.features.append("barrier")
    draft.features.append(form)


def outbreak(draft, dice):
    """A seed, and an end that may lie before the peak or long after it."""
    share = dice.decades(1e-6, 1e-2, 1)
    local = f"{share}*(x < {dice.between(0.1 * draft.length, 0.4 * draft.length)})"
    draft.initial[dice.pick(draft.infected[0], draft.infectious[0])] = (
        local if draft.has_line and dice.chance(0.5) else share
    )
    to_peak = draft.generation * min(-math.log(share) / max(math.log(draft.r0), 0.3), 25)
    draft.end_time = rounded(min(to_peak * dice.decades(0.6, 3), 2 * draft.life), 2)
    if dice.chance(0.05):
        draft.initial["start"] = dice.pick("susceptible", "settled")
        draft.features.append("start given")


def lockdown(draft, dice):
    if not dice.chance(0.3):
        return False
    begin = rounded(draft.end_time * dice.between(0.1, 0.6), 2)
    when = dice.pick(f"t >= {begin}", f"{begin} <= t < {rounded(begin + draft.end_time * dice.between(0.05, 0.35))}")
    draft.dated_factors.append(f"where({when}, {dice.between(0.15, 0.7, 2)}, 1)")
    return True


def vaccination_by_date(draft, dice):
    if not (draft.room() or "V" in draft.names) or not dice.chance(0.25):
        return False
    begin, share = rounded(draft.end_time * dice.between(0.05, 0.7), 2), dice.between(0.1, 0.7, 2)
    days = rounded(draft.end_time * dice.decades(0.005, 0.25), 2)
    form = dice.pick("campaign", "rollout", "pulse")
    if form == "pulse":
        draft.dated_pulses.append({"flow": draft.vaccinated(), "share": share, "time": begin})
    elif form == "campaign":
        whom = f"*(a < {rounded(draft.life / 5)})" if draft.has_age and dice.chance(0.5) else ""
        draft.dated_flows[draft.vaccinated()] = f"{rounded(share / days)}*({begin} <= t < {begin} + {days}){whom}"
    else:
        draft.dated_flows[draft.vaccinated()] = f"{rounded(2 * share / draft.end_time)}*(t >= {begin})"
    draft.features.append(f"{form} by date")
    return True


def given_steps(draft, dice):
    """Round steps that divide the year and the life."""
    if not dice.chance(0.15):
        return False
    in_years = [1 / count for count in (2, 4, 12, 24, 52, 100, 200, 365, 730, 1460, 3650)]
    steps = in_years if draft.year == 1 else [73, 5, 1, 0.5, 0.25, 0.1]
    wanted = min(draft.illness * dice.decades(0.03, 0.25), draft.year / 12 if draft.has_season else math.inf)
    dt = draft.steps["dt"] = next((step for step in steps if step <= wanted), steps[-1])
    draft.end_time = dt * max(round(draft.end_time / dt), 1)
    if draft.has_age:
        per_year = round(draft.year / dt)
        cohorts = next(
            (n for n in range(1, per_year) if per_year % n == 0 and n * draft.life >= 60 * draft.year), per_year
        )
        draft.steps["age_step"] = draft.year / cohorts
    return True


def rough_accuracy(draft, dice):
    """With age, a run or a season at the default accuracy can take minutes. Longer steps try the estimates harder."""
    if not draft.has_age or draft.steps or not dice.chance(0.9):
        return False
    draft.steps["accuracy"] = 0.01
    return True


FEATURES = (
    demography,
    course_of_disease,
    waning,
    asymptomatic,
    hospital,
    deaths,
    transmission,
    second_strain,
    vaccination_by_age,
    vaccination_by_rate,
    maternal_protection,
    season,
    landscape,
    outbreak,
    lockdown,
    vaccination_by_date,
    given_steps,
    rough_accuracy,
)


def declaration(seed):
    draft = Draft(Dice(seed, "hosts"))
    for feature in FEATURES + FURTHER_FEATURES * (seed >= FURTHER):
        if feature(draft, Dice(seed, feature.__name__)):
            draft.features.append(feature.__name__.replace("_", " "))
    cases = {task: draft.case(task) for task in draft.tasks()}
    return Declaration(seed, draft.kind, tuple(draft.features), cases, draft.files)
