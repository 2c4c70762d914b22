"""How a result names what belongs to each population."""

from collections.abc import Mapping, Sequence

# The first population, and its total.
HOSTS = "hosts"
# The count of the hosts' new infections, which is always there.
CASES = "cases"
# The table of a summary that has the figures of the others.
POPULATIONS = "populations"
# The fields and columns that each population has beside its compartments.
OF_EACH = (HOSTS, "infected", "incidence", "prevalence")


def of_population(quantity: str, population: str) -> str:
    """Such as `prevalence_midges` for `prevalence`, and `midges` for `hosts`. The hosts' own keep their names."""
    if population == HOSTS:
        return quantity
    return population if quantity == HOSTS else f"{quantity}_{population}"


def population_of(name: str, populations: Mapping[str, Sequence[str]]) -> str:
    """Whose field or column that is, given the compartments of each population but the hosts."""
    whole = name.rpartition("_age_")[0]
    for each in (name, whole):
        for population, compartments in populations.items():
            if each in compartments or any(each == of_population(quantity, population) for quantity in OF_EACH):
                return population
    return HOSTS
