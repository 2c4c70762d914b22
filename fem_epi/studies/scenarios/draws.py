"""Values of the uncertain keys, from a fit or from `[uncertainty]`, as a scrambled Sobol sequence."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from fem_epi.cases.case import Case
from fem_epi.cases.problem import Problem
from fem_epi.core.arrays import Array
from fem_epi.core.checks import as_path, described
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.core.solution import DONE, NOT_CONVERGED
from fem_epi.data.dating import with_times
from fem_epi.data.expressions.expression import constant
from fem_epi.results import store
from fem_epi.results.record import require_known_format
from fem_epi.studies.fitting.free_keys import free_keys
from fem_epi.studies.fitting.outcome import SUMMARY, Fit

SECTION = "uncertainty"
WORDS = ("low", "high", "mean", "sd")
FORMS = "{ low = 0.4, high = 0.6 } or { mean = 0.5, sd = 0.05 }"


@dataclass(frozen=True)
class Marginal:
    """Of one key: normal about its `centre`, in its logarithm if that is said, and cut off at its bounds.

    Without an `sd` it is even between them. The sd of a logarithmic key is that of the logarithm.
    """

    key: str
    centre: float
    sd: float | None
    low: float = -math.inf
    high: float = math.inf
    is_logarithmic: bool = False

    def scores(self) -> Array:
        """Its bounds, in sds from the centre."""
        ends = np.array([self.low, self.high])
        with np.errstate(divide="ignore"):
            return (np.log(ends.clip(0) / self.centre) if self.is_logarithmic else ends - self.centre) / self.sd

    def at(self, scores: Array) -> Array:
        if self.sd is None:
            return self.low + (self.high - self.low) * ndtr(scores)
        values = self.centre * np.exp(self.sd * scores) if self.is_logarithmic else self.centre + self.sd * scores
        return values.clip(self.low, self.high)


@dataclass
class Uncertain:
    """The `fitted` keys have those `correlations`, and follow Student's law if the fit has a `freedom`.

    The `stated` ones are independent, and the `held` ones keep one value.
    """

    fitted: list[Marginal] = field(default_factory=list)
    correlations: Array = field(default_factory=lambda: np.eye(0))
    freedom: int | None = None
    stated: list[Marginal] = field(default_factory=list)
    held: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def centre(self) -> dict[str, float]:
        return self.held | {each.key: each.centre for each in (*self.fitted, *self.stated)}

    def draws(self, count: int, seed: int) -> list[dict[str, float]]:
        """More draws with the same seed begin with these. If nothing is uncertain there is only one."""
        from scipy.stats import qmc

        spreads = [*self.fitted, *self.stated]
        if not spreads:
            return [self.held]
        # The extra dimension is for the size of the errors.
        points = qmc.Sobol(len(spreads) + 1, seed=seed).random_base2(math.ceil(math.log2(count)))[:count]
        points, size = points.clip(1e-12, 1 - 1e-12).T, len(self.fitted)
        factor = np.eye(len(spreads))
        factor[:size, :size] = np.linalg.cholesky(self.correlations + 1e-10 * np.eye(size))
        widths = np.ones((len(spreads), count))
        if self.freedom:
            widths[:size] = np.sqrt(self.freedom / chdtri(self.freedom, points[-1]))
        normals, columns = np.zeros((len(spreads), count)), []
        for k, each in enumerate(spreads):
            # Each key is drawn within its bounds, given those before it.
            shift, ends = factor[k] @ normals, np.array([-np.inf, np.inf]) if each.sd is None else each.scores()
            low, high = ndtr((ends[:, None] / widths[k] - shift) / factor[k, k])
            normals[k] = ndtri((low + (high - low) * points[k]).clip(1e-15, 1 - 1e-15))
            columns.append(each.at(widths[k] * (factor[k] @ normals)).tolist())
        keys = [each.key for each in spreads]
        return [self.held | dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]


def saved_fit(fitted: Fit | str | Path) -> Mapping[str, Any]:
    """As `fit.json` has it."""
    if isinstance(fitted, Fit):
        return vars(fitted)
    path = as_path(fitted, "fitted")
    if not (path := path if path.name == SUMMARY else path / SUMMARY).is_file():
        raise InputError(f"{path.parent} holds no fit; give the folder that `fem-epi fit` wrote", "fitted")
    saved = store.read_json(path)
    require_known_format(saved, path, estimates=dict, standard_errors=dict, correlations=dict, status=str)
    if saved["status"] not in (DONE, NOT_CONVERGED):
        raise InputError(f"the fit in {path.parent} has not finished; resume it first", "fitted")
    return saved


def uncertain_keys(case: Case, problem: Problem, fit: Mapping[str, Any] | None, given: Any) -> Uncertain:
    found = _from_fit(case, problem, fit) if fit else Uncertain()
    for name, law in _laws(given, SECTION).items():
        spread = _stated(name, law, case, problem)
        if spread.key in [each.key for each in found.fitted]:
            found.notes.append(f"{name} is drawn from the fit, so its entry in [{SECTION}] is not used")
        else:
            found.stated.append(spread)
            found.held.pop(spread.key, None)
    if found.held:
        found.notes.append(
            f"the fit leaves {' and '.join(found.held)} undetermined, and every draw has the estimate, so the bands "
            f"are too narrow; give a range in [{SECTION}]"
        )
    if not found.fitted and not found.stated:
        found.notes.append(
            f"no key is uncertain, so each scenario has one run and no band; give --fitted or [{SECTION}]"
        )
    return found


def _from_fit(case: Case, problem: Problem, fit: Mapping[str, Any]) -> Uncertain:
    found, names = Uncertain(), []
    for name, estimate in fit["estimates"].items():
        # Fits of the first releases say nothing of their keys.
        about = fit.get("keys", {}).get(name) or {"key": case.full_key(name), "is_logarithmic": estimate > 0}
        key, error = about["key"], fit["standard_errors"].get(name)
        if key.startswith("data.") and key.split(".")[1] not in problem.data_in_use():
            raise InputError(f"has {key}, which this case does not use; give the case that was fitted", "fitted")
        if not error:
            found.held[key] = estimate
            continue
        low, high = (far if about.get(end) is None else about[end] for end, far in (("low", -np.inf), ("high", np.inf)))
        sd = error / estimate if about["is_logarithmic"] else error
        found.fitted.append(Marginal(key, estimate, sd, low, high, about["is_logarithmic"]))
        names.append(name)
        if about["is_logarithmic"] and sd > 1:
            found.notes.append(f"the fit leaves {name} so loose that its draws span many powers of ten; give it bounds")
    found.correlations = np.array([[fit["correlations"][a][b] for b in names] for a in names]).reshape(
        len(names), len(names)
    )
    if any({"sd", "dispersion"} & set(noise) for noise in fit.get("noise", {}).values()):
        found.freedom = max(fit["degrees_of_freedom"], 1)
    if fit["status"] != DONE:
        found.notes.append("the fit had not converged, so its estimates and their errors are rough")
    if not fit.get("fits_well", True):
        found.notes.append("the model did not fit the data as well as their errors allow, so the bands are too narrow")
    return found


def _laws(given: Any, key: str, prefix: str = "") -> dict[str, Mapping[str, Any]]:
    """By dotted key, whether that was written in quotes or not."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"must say how each key is drawn, as in {FORMS}, and not be {described(given)}", key)
    if prefix and not any(isinstance(each, Mapping) for each in given.values()):
        return {prefix: given}
    names = {name: f'{prefix}."{name}"' if prefix and "." in name else f"{prefix}.{name}".lstrip(".") for name in given}
    return {each: law for name in given for each, law in _laws(given[name] or 0, f"{key}.{name}", names[name]).items()}


def _stated(name: str, law: Mapping[str, Any], case: Case, problem: Problem) -> Marginal:
    where = f"{SECTION}.{name}"
    refuse_unknown(law, WORDS, where)
    try:
        key, *others = free_keys({name: None}, case, problem)
    except InputError as error:
        raise InputError(error.message, where) from None
    with blame(where):
        if others:
            raise InputError(f"stands for many keys; name each, as in {key.name}")
        values = {word: constant(with_times(each, "data.time", problem.model.calendar)) for word, each in law.items()}
        low, high = values.get("low", -math.inf), values.get("high", math.inf)
        if not {"mean", "sd"} <= set(values) and set(values) != {"low", "high"}:
            raise InputError(f"must be {FORMS}")
        if "sd" not in values:
            if not -math.inf < low < high < math.inf:
                raise InputError(f"runs from {low:g} to {high:g}; low must lie below high, and both be finite")
            return Marginal(key.key, (low + high) / 2, None, low, high)
        mean, sd = values["mean"], values["sd"]
        if not (0 < sd < math.inf and low < mean < high):
            raise InputError("needs a positive sd, and a finite mean between any low and high")
    if mean <= 0 or key.low < 0:
        return Marginal(key.key, mean, sd, low, high)
    variance = math.log1p((sd / mean) ** 2)
    return Marginal(key.key, mean * math.exp(-variance / 2), math.sqrt(variance), low, high, is_logarithmic=True)
