"""What each scenario changes in the case."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from fem_epi.cases.case import SECTIONS, Case
from fem_epi.cases.keys import key_parts
from fem_epi.cases.usage import names_used
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.data.dating import with_times
from fem_epi.data.expressions.expression import constant
from fem_epi.models.model import Model

SECTION, BASELINE = "scenarios", "baseline"
# An entry with one of these is a value as a whole.
FORMS = {"table", "raster", "field", "regions"}
CHANGEABLE = ("data.", "parameters.", "initial", "mesh.barriers", "mesh.boundary")


@dataclass(frozen=True)
class Scenario:
    """`changes` are by dotted key. Those of the `relative` keys are expressions in the baseline's constants."""

    name: str
    changes: Mapping[str, Any]
    relative: tuple[str, ...] = ()

    def values(self, drawn: Mapping[str, float], model: Model) -> dict[str, Any]:
        """To set in a case that has the other changes already: what is drawn and not overridden, and what follows."""
        fixed = [key_parts(key) for key in self.changes]
        found = {
            key: each for key, each in drawn.items() if not any(key_parts(key)[: len(own)] == own for own in fixed)
        }
        data = {**model.data, **{key.removeprefix("data."): each for key, each in drawn.items()}}
        return found | {
            key: constant(with_times(self.changes[key], key, model.calendar), data) for key in self.relative
        }

    def applied(self, case: Case, model: Model) -> Case:
        return case.changed({**self.changes, **self.values({}, model)})

    def reaching(self, case: Case, parameters: Collection[str] | None = None) -> list[str]:
        """Its keys that change those parameters or the mesh's conditions; by default, any parameter."""
        given = case.section("parameters")
        used = names_used(
            [given[name] for name in given if parameters is None or name in parameters], case.section("data")
        )
        reaches = {
            "data": used.__contains__,
            "parameters": lambda name: parameters is None or name in parameters,
            "mesh": bool,
        }
        paths = {key: key_parts(key) for key in self.changes}
        return [key for key, path in paths.items() if path[0] in reaches and reaches[path[0]](path[1])]


def scenarios_of(case: Case, model: Model, given: Any) -> list[Scenario]:
    """The baseline, and then those that are `given`."""
    example = 'as in early = { "data.campaign" = 30 }'
    if not isinstance(given, Mapping | None):
        raise InputError(f"must give the changes of each scenario by its name, {example}", SECTION)
    found = [Scenario(BASELINE, {})]
    for name, entry in (given or {}).items():
        where = f"{SECTION}.{name}"
        if name == BASELINE:
            raise InputError("is the name of the case as it stands; choose another", where)
        if not isinstance(entry, Mapping) or not entry:
            raise InputError(f"must change some keys, {example}, and not be {described(entry)}", where)
        try:
            found.append(_checked(str(name), _dotted(entry, case.document), case, model))
        except InputError as error:
            raise InputError(str(error), where) from None
    return found


def _dotted(entry: Mapping[str, Any], document: Any, prefix: str = "") -> dict[str, Any]:
    """TOML makes nested tables of a dotted key without quotes. They change single entries, as the quoted key does."""
    found: dict[str, Any] = {}
    for name, value in entry.items():
        key = f'{prefix}."{name}"' if prefix and "." in name else f"{prefix}.{name}" if prefix else name
        own = document.get(name) if isinstance(document, Mapping) else None
        is_table = isinstance(value, Mapping) and not (prefix and FORMS & set(value) - {"regions"})
        if is_table and (isinstance(own, Mapping) if prefix else name in SECTIONS):
            found |= _dotted(value, own, key)
        else:
            found[key] = value
    return found


def _checked(name: str, given: Mapping[str, Any], case: Case, model: Model) -> Scenario:
    changes = {case.full_key(key): value for key, value in given.items()}
    for key in [key for key in changes if not key.startswith(CHANGEABLE)]:
        raise InputError(
            "is the same for all scenarios, so that they can be compared; change it in the case. A scenario may "
            "change data, parameters, initial values, barriers and boundaries",
            key,
        )
    constants = [key for key, value in changes.items() if key.startswith("data.") and isinstance(value, str)]
    scenario = Scenario(name, changes, tuple(key for key in constants if names_used(changes[key], model.given_data)))
    used = scenario.applied(case, model).data_in_use()
    for key in [key for key in changes if key.startswith("data.") and key_parts(key)[1] not in used]:
        raise InputError("is used by no rate, so it would change nothing; check its name", key)
    return scenario
