"""One small epidemic in each model, so that a test can put the same question to all."""

from collections.abc import Callable
from dataclasses import dataclass, field

from helpers import line

import fem_epi as fe


def patch(length=1.0, cells=8):
    return line(2 * length, 2 * length / cells)


@dataclass(frozen=True)
class Subject:
    """`parameters` takes the rate of infection, and the sizes of a unit of time and of length in the user's units.

    Its r0 is above 1 where that rate is 4, and below where it is 0.2. `rate_key` is where that rate goes, and
    `removal_key` is another rate, which nothing else is multiplied with.
    """

    kind: type
    parameters: Callable[[str, float, float], dict]
    rate_key: str
    removal_key: str
    options: dict = field(default_factory=dict)
    has_host_age: bool = False
    has_states: bool = True
    # The initial infection is a density in the age of infection.
    seeds_by_age: bool = False

    def model(self, rate="beta", time=1.0, length=1.0, **changes):
        data = {"beta": 4} if "beta" in str(rate) else {}
        return self.kind(**self.parameters(rate, time, length) | {"data": data} | changes)

    def with_removal(self, value):
        name, _, entry = self.removal_key.partition(".")
        return self.model(**{name: self.parameters("beta", 1, 1)[name] | {entry: value} if entry else value})

    def seed(self, shape="0.1*(1 + cos(x))", time=1.0):
        return f"({shape})*exp(-a/{time})/{time}" if self.seeds_by_age else shape

    def solve(self, task, model=None, space=None, time=1.0, initial=None, **options):
        """With a given step and no estimates, unless the options say otherwise."""
        options = self.options | {"estimate_error": False} | options
        if task == "evolve":
            initial, options = initial or self.seed(time=time), {"end_time": time} | options
        if task == "evolve" or self.has_host_age or self.seeds_by_age:
            options = {"dt": time / 10} | options
        arguments = [model or self.model(), space or patch(), *([] if initial is None else [initial])]
        return getattr(fe, task)(*arguments, **options)

    @property
    def tasks(self):
        return ["threshold", "sensitivity", "evolve", *["steady"] * self.has_states]


def age_sis(rate, time, length):
    return {
        "max_age": 2 * time,
        "diffusion": 0.1 * length**2 / time,
        "mortality": 0.5 / time,
        "fertility": 1 / time,
        "transmission": 0,
        "population": 2 * length,
        "contact": 4 / time,
        # Contacts cannot vary in space, so the rate lengthens the infection instead.
        "recovery": f"2/({rate})/{time}",
        "vertical_transmission": 0,
    }


def compartments(rate, time, length):
    return {
        "compartments": ["S", "I", "R"],
        "infected": ["I"],
        "diffusion": 0.1 * length**2 / time,
        "mortality": 0.5 / time,
        "sums": {"sick": {"of": "I"}},
        "flows": {"S -> I": f"({rate})*sick/{time}", "I -> R": 0.5 / time},
    }


def compartments_with_age(rate, time, length):
    return compartments(rate, time, length) | {"max_age": 2 * time}


def infection_age(rate, time, length):
    return {
        "max_age": 2 * time,
        "susceptible_diffusion": 0,
        "infected_diffusion": 0.1 * length**2 / time,
        "transmission": f"({rate})/{time}",
        "recovery": 1 / time,
    }


def vertical_si(rate, time, length):
    rates = {"birth": 2, "infected_birth": 1, "mortality": 1, "crowding": 1, "disease_mortality": 0.3}
    return {name: value / time for name, value in rates.items()} | {
        "susceptible_diffusion": 0.1 * length**2 / time,
        "infected_diffusion": 0.1 * length**2 / time,
        "transmission": f"({rate})/{time}",
        "vertical_transmission": 0.2,
    }


def environment(rate, time, length):
    return {
        "diffusion": 0.1 * length**2 / time,
        "decay": 1 / time,
        "shedding": f"({rate})/{time}",
        "recovery": 1 / time,
        "infection": f"u/(1 + u)/{time}",
    }


def reaction_diffusion(rate, time, length):
    return {
        "diffusion": {"u": 0.1 * length**2 / time},
        "terms": {"new": f"({rate})*u*(1 - u)/{time}"},
        "reactions": {"u": f"new - u/{time}"},
        "incidence": {"u": "new"},
        "infected": "u",
    }


SUBJECTS = {
    "age-sis by Kim": Subject(fe.AgeSIS, age_sis, "recovery", "recovery", {"scheme": "kim"}, has_host_age=True),
    "age-sis": Subject(fe.AgeSIS, age_sis, "recovery", "recovery", {"scheme": "second-order"}, has_host_age=True),
    "compartments": Subject(fe.Compartments, compartments, "flows.S -> I", "flows.I -> R"),
    "compartments with age": Subject(
        fe.Compartments, compartments_with_age, "flows.S -> I", "flows.I -> R", has_host_age=True
    ),
    "infection-age": Subject(
        fe.InfectionAge, infection_age, "transmission", "recovery", has_states=False, seeds_by_age=True
    ),
    "vertical-si": Subject(fe.VerticalSI, vertical_si, "transmission", "disease_mortality"),
    "environment": Subject(fe.Environment, environment, "shedding", "decay"),
    # A reaction may have either sign, so there a diffusion stands for a rate that may not.
    "reaction-diffusion": Subject(fe.ReactionDiffusion, reaction_diffusion, "terms.new", "diffusion.u"),
}
