import tomllib

import tomli_w

from tests.declarations.further import FURTHER_FEATURES
from tests.declarations.generator import FURTHER, KINDS, declaration
from tests.declarations.model import Model


def test_a_declaration_depends_on_its_seed_alone_and_is_a_case_file():
    first = declaration(7)
    assert declaration(8) != first == declaration(7)
    assert all(tomllib.loads(tomli_w.dumps(case)) == case for case in first.cases.values())


def test_the_declarations_have_every_kind_and_size_and_the_reference_reads_them():
    declared = [declaration(seed) for seed in range(200)]
    sizes = [len(Model(each.cases["evolve"]).names) for each in declared]
    assert {each.kind for each in declared} == set(KINDS)
    assert min(sizes) == 3
    assert 15 <= max(sizes) <= 20


def test_the_later_seeds_have_every_further_feature_and_the_reference_reads_them():
    declared = [declaration(seed) for seed in range(FURTHER, FURTHER + 200)]
    features = {feature for each in declared for feature in each.features}
    assert features >= {feature.__name__.replace("_", " ") for feature in FURTHER_FEATURES}
    assert max(len(Model(each.cases["evolve"], each.files).lives) for each in declared) >= 3
