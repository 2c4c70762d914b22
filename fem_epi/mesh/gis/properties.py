"""What the properties of features say: the name of each one's region, and its numbers."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.core.text import OTHER_MARK, decimal_marks, to_number
from fem_epi.mesh.features import with_thousands
from fem_epi.mesh.gis.layer import Feature, Layer, as_label, as_number, as_text

NAME_PROPERTIES = ("name", "name_en", "region", "admin", "title", "label")


def region_names(layer: Layer, name: str | Sequence[str] | None, notes: list[str]) -> list[str]:
    """By the given property, or several joined, or the likeliest. A feature without one is known by its place."""
    if name is None:
        names = [_likeliest_name(record) for record in layer.records]
    else:
        given = [name] if isinstance(name, str) else name
        if not isinstance(given, list | tuple) or not given or not all(isinstance(each, str) for each in given):
            raise InputError(f"must be the name of a property, or a list of them, not {described(name)}", "mesh.name")
        keys = [layer.property_called(each, "mesh.name") for each in given]
        names = [
            ", ".join(filter(None, (as_label(each.properties.get(key)) for key in keys))) for each in layer.records
        ]
        if blank := names.count(""):
            notes.append(f"{blank} features have no {' or '.join(keys)}, so they are named by their place in the file")
    names = [each or str(record.place) for each, record in zip(names, layer.records, strict=True)]
    if len(set(names)) < len(names):
        notes.append(_shared_names(layer, names))
    return names


def _likeliest_name(record: Feature) -> str:
    properties = {key.lower(): value for key, value in record.properties.items()}
    texts = {key: value for key, value in properties.items() if isinstance(value, str)}
    candidates = [properties.get(key) for key in NAME_PROPERTIES]
    candidates += [value for key, value in texts.items() if "name" in key]
    candidates += [properties.get("id"), record.identifier]
    # As in the UK's statistical boundaries, LAD21NM, and in French and Spanish ones.
    candidates += [value for key, value in texts.items() if key.endswith("nm") or key in ("nom", "nombre")]
    return next(filter(None, map(as_text, candidates)), "")


def _shared_names(layer: Layer, names: list[str]) -> str:
    shared = [name for name, count in Counter(names).items() if count > 1]
    columns = {key: [as_label(each.properties.get(key)) for each in layer.records] for key in layer.property_names}
    # Words make better names than numbers do, and a property called a name is better still.
    keys = sorted(columns, key=lambda key: ("name" not in key.lower(), as_number(columns[key][0]) is not None))
    alone = [key for key in keys if len(set(columns[key])) == len(names)]
    jointly = [key for key in keys if len(set(zip(names, columns[key], strict=True))) == len(names)]
    naming = next((key for key in keys if columns[key] == names), None)
    if alone:
        cure = f'{alone[0]} tells them apart: set name = "{alone[0]}"'
    elif jointly and naming:
        cure = f'{jointly[0]} tells them apart: set name = ["{naming}", "{jointly[0]}"]'
    else:
        cure = "no one property tells them apart, and each brings its own counts"
    listed = ", ".join(map(repr, shared[:3])) + (f" and {len(shared) - 3} more" if len(shared) > 3 else "")
    return f"features that share a name were merged into one region ({listed}); {cure}"


def numbers_and_words(layer: Layer, whole: Layer) -> tuple[dict[str, Array], dict[str, str], dict[str, str]]:
    """The properties that are numbers throughout, even in quotes, and for the others a value that is not.

    Third comes the decimal mark of those whose text shows it, anywhere in the `whole` file. Where it is in doubt, the
    other readings are among the numbers, under the names that `with_thousands` gives.
    """
    numbers, words, shown = {}, {}, {}
    for key in layer.property_names:
        given = [record.properties.get(key) for record in layer.records]
        texts = [each for record in whole.records if isinstance(each := record.properties.get(key), str)]
        marks = decimal_marks(each for each in texts if "." in each or "," in each)
        readings = {mark: [_in_notation(each, mark) for each in given] for mark in (OTHER_MARK if texts else ".")}
        if len(marks) == 1:
            shown[key] = marks.pop()
            values = readings[shown[key]]
        else:
            values = [None if "," in str(each) else _in_notation(each, ".") for each in given]
            for mark, reading in readings.items():
                other = np.array(reading, float)
                if None not in reading and not np.array_equal(other, np.array(values, float), equal_nan=True):
                    numbers[with_thousands(key, OTHER_MARK[mark])] = other
        if None in values:
            words[key] = as_text(given[values.index(None)])[:40]
        else:
            numbers[key] = np.array(values, float)
    return numbers, words, shown


def _in_notation(value: object, decimal: str) -> float | None:
    if not isinstance(value, str):
        return as_number(value)
    number = to_number(value, decimal)
    return as_number(value) if number is None and OTHER_MARK[decimal] not in value else number
