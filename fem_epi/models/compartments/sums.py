"""Reads the sums of a declaration, and writes `per`, `visits` and weights of place as formulas in plain parts."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.expressions.expression import _parse
from fem_epi.data.expressions.formula import Formula, number, symbol, total
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import for_each_host
from fem_epi.data.rates.translation import ANY_VALUE, as_formula
from fem_epi.data.settings import flag
from fem_epi.models.compartments.names import Scope, name_list, require_compartment, require_name
from fem_epi.models.compartments.system import Commuting, Population, Spread, Sum, SumPart
from fem_epi.operators.coupling.dispersal import Dispersal

KEYS = ("of", "weight", "contacts", "kernel", "per", "visits")


@dataclass(frozen=True)
class DeclaredSum:
    """Its weight is a sum of `terms`, each a factor that may follow the ages times one that follows place, if any."""

    of: list[str]
    terms: list[tuple[Coefficient, Coefficient | None]]
    by_contact: bool
    kernel: Dispersal | None
    per: list[str]
    visits: bool

    @property
    def follows_age(self) -> bool:
        """That of whoever it acts on."""
        return any(weight.depends_on("a") for weight, _ in self.terms)


def read_sum(name: str, given: Mapping[str, Any], scope: Scope) -> DeclaredSum:
    """The sum of that name, among all that are `given`."""
    entry, key, data = given[name], f"parameters.sums.{name}", scope.terms.data
    with blame(key):
        require_name(name, [*scope.homes, *scope.members, *data])
        if not isinstance(entry, Mapping):
            raise InputError('must be a table, as in { of = "I" }')
        refuse_unknown(entry, KEYS, key)
        if "of" not in entry:
            raise InputError('does not say what is summed; add of = "I", or of = "hosts"')
        texts = " ".join(str(entry.get(part)) for part in ("of", "weight", "contacts", "per"))
        for other in (other for other in given if other in re.findall(r"\w+", texts)):
            whom = "itself" if other == name else f"the sum {other!r}"
            raise InputError(f"depends on {whom}; a sum adds up compartments, with a weight of t, a, b and place")
        if "contacts" in entry and "weight" in entry:
            raise InputError("has both contacts and a weight; put the factor in the flow's rate")
    members, by_contact = _members(entry["of"], f"{key}.of", scope), "contacts" in entry
    if by_contact:
        homes = list(dict.fromkeys(scope.homes[each] for each in members))
        if len(homes) > 1:
            raise InputError(f"has contacts with both {homes[0]} and {homes[1]}; give each a sum of its own", key)
        if not scope.max_ages[homes[0]]:
            whom = "in a model without age" if len(scope.members) == 1 else f"but the {homes[0]} have no age"
            raise InputError(f"has contacts by age, {whom}; give max_age", key)
    part = "contacts" if by_contact else "weight"
    variables = ["t", *["a"] * any(scope.max_ages.values()), "x"]
    terms = _terms(scope.rate(entry.get(part, 1), f"{key}.{part}", members, variables, age="b"))
    for weight, _ in terms if by_contact else ():
        if not any(len(getattr(datum, "axes", ())) == 2 for datum in weight.data.values()):
            cure = 'name one from [data], such as survey = { table = "contacts.csv" }, or use a weight'
            raise InputError(f"must be a square table by age; {cure}", weight.key)
    with blame(f"{key}.visits"):
        visits = flag(entry.get("visits", False), key, data)
    kernel = Dispersal(entry["kernel"], f"{key}.kernel", data) if "kernel" in entry else None
    per = _members(entry["per"], f"{key}.per", scope) if "per" in entry else []
    return DeclaredSum(members, terms, by_contact, kernel, per, visits)


def _members(given: Any, key: str, scope: Scope) -> list[str]:
    """A population's name stands for all its compartments."""
    with blame(key):
        names = name_list(given, key, {})
        for name in names:
            require_compartment(name, scope.homes, *scope.members)
    whole = [each for name in names for each in scope.members.get(name, ())]
    return list(dict.fromkeys([*whole, *(name for name in names if name in scope.homes)]))


def _terms(weight: Coefficient) -> list[tuple[Coefficient, Coefficient | None]]:
    """The ages are summed over before hosts meet anywhere, so a weight must come apart into ages and place."""
    if not weight.depends_on("x"):
        return [(weight, None)]
    if not weight.variables & {"a", "b"}:
        return [(weight.as_constant(1.0), weight)]
    inseparable = InputError(
        "follows both age and place, so it must be a sum of products of a factor for each, "
        'as in "school*(b < 18) + work*(b >= 18)"',
        weight.key,
    )
    if not isinstance(weight.given, str):
        raise inseparable

    def products(tree: ast.expr) -> list[tuple[str, str]]:
        text = f"({ast.unparse(tree)})"
        variables = Coefficient(text, weight.key, weight.variables, weight.data, ANY_VALUE).variables
        if "x" not in variables or not variables & {"a", "b"}:
            return [("1", text) if "x" in variables else (text, "1")]
        match tree:
            case ast.BinOp(left, ast.Add(), right):
                return products(left) + products(right)
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                mark, second = "*" if isinstance(sign, ast.Mult) else "/", products(right)
                if mark == "*" or len(second) == 1:
                    pairs = product(products(left), second)
                    return [(f"({u}{mark}{v})", f"({f}{mark}{g})") for (u, f), (v, g) in pairs]
            case ast.IfExp(test, body, otherwise) | ast.Call(ast.Name("where"), [test, body, otherwise], []):
                if len(products(test)) == 1 and "1" in products(test)[0]:
                    holds, fails = (ast.Compare(test, [sign], [ast.Constant(0)]) for sign in (ast.NotEq(), ast.Eq()))
                    branches = ast.BinOp(holds, ast.Mult(), body), ast.BinOp(fails, ast.Mult(), otherwise)
                    return [each for branch in branches for each in products(branch)]
        raise inseparable

    found = products(_parse(weight.given, [*weight.names, *weight.data]))
    terms = [[Coefficient(text, weight.key, weight.variables, weight.data) for text in each] for each in found]
    return [(by_age, by_place) for by_age, by_place in terms]


class FormedSums:
    """`integrals` has a sum for each term of each declared one, and `symbols` the formula for each declared name.

    A commuter's rate reads more sums, which `met_by` adds.
    """

    def __init__(
        self, declared: Mapping[str, DeclaredSum], stages: Mapping[str, list[str]], populations: Sequence[Population]
    ) -> None:
        self._stages, self._homes = stages, {name: each for each in populations for name in each.compartments}
        self.integrals, self._names = dict[str, Sum](), dict[str, list[str]]()
        for name, each in declared.items():
            self._names[name] = [name, *(f"_term{k}_{name}" for k in range(1, len(each.terms)))]
            self.integrals |= zip(self._names[name], (self._sum(each, *term) for term in each.terms), strict=True)
        self.symbols = {name: total(map(symbol, each)) for name, each in self._names.items()}
        self.visited = {name for name, each in declared.items() if each.visits}

    def met_by(self, compartment: str, rate: Coefficient) -> dict[str, Formula]:
        """The sums with visits in that rate, as those in the compartment meet them at home and away."""
        home, found = self._homes[compartment], {}
        for name in sorted(self.visited & rate.variables) if home.commuting else ():
            assert home.commuting
            visits, elsewhere = home.commuting.visits, {f"_away_{home.name}_{each}": each for each in self._names[name]}
            for new, old in elsewhere.items():
                there = self.integrals[old]
                self.integrals[new] = replace(there, formed=symbol(Spread(visits.destinations, there.form)))
            change = as_formula(visits.leaving, {}) * (total(map(symbol, elsewhere)) - self.symbols[name])
            found[name] = self.symbols[name] + as_formula(home.commuting.shares[compartment], {}) * change
        return found

    def _sum(self, declared: DeclaredSum, weight: Coefficient, place: Coefficient | None) -> Sum:
        of, per = (
            tuple(stage for name in each for stage in self._stages[name]) for each in (declared.of, declared.per)
        )
        home, kernel = self._homes[of[0]], declared.kernel

        def present(names: Sequence[str], is_weighted: bool) -> Formula:
            """Those who are summed stay a part of their own, which the sum and its divisor then share."""
            groups = [name for name in names if name in of], [name for name in names if name not in of]
            return total(self._present(each, is_weighted, declared.visits) for each in groups if each)

        form = present(of, weight.constant != 1)
        if declared.by_contact:
            form = form / present(home.compartments, True)
        if place:
            for_each_host([place], home.density)
            form = as_formula(place, {}) * form
        if kernel:
            form = symbol(Spread(kernel.among(home.density) if declared.by_contact else kernel, form))
        if per:
            form = form / present(per, False)
        return Sum(of, weight, declared.by_contact, kernel, place, bool(per), form)

    def _present(self, names: Sequence[str], is_weighted: bool, with_visits: bool) -> Formula:
        found = symbol(SumPart(tuple(names), is_weighted))
        for commuting in dict.fromkeys(self._homes[name].commuting for name in names) if with_visits else ():
            if commuting:
                own = [name for name in names if name in commuting.shares]
                arriving, leaving = (as_formula(each, {}) for each in commuting.per_resident)
                for factor, away in _travellers(commuting, own, is_weighted):
                    found += factor * (arriving * symbol(Spread(commuting.visits.visitors, away)) - leaving * away)
        return found


def _travellers(commuting: Commuting, names: Sequence[str], is_weighted: bool) -> list[tuple[Formula, Formula]]:
    """Those compartments times their shares, as few products as can be of a factor that may follow t and the rest."""
    groups: dict[Coefficient, list[str]] = {}
    for name in (name for name in names if commuting.shares[name].constant != 0):
        groups.setdefault(commuting.shares[name], []).append(name)
    found = [
        (number(1), symbol(SumPart(tuple(each), is_weighted, share)))
        if share.depends_on("a")
        else (as_formula(share, {}), symbol(SumPart(tuple(each), is_weighted)))
        for share, each in groups.items()
    ]
    steady = [(factor, part) for factor, part in found if factor.value is not None]
    if len(steady) < 2:
        return found
    return [
        (number(1), total(factor * part for factor, part in steady)),
        *(each for each in found if each not in steady),
    ]
