"""Turn all that earlier releases stored into today's states: files, and pickles.

Up to format 4 a file's record had the fields of a private class, and a pickle named such classes
by their modules. Those modules are registered here, with stand-ins for their classes.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from .._cells.listing import ListedTensor
from .._evaluation.ranking import Ranking
from .._families.mixed import Mixed
from .._forms.forms import Factors
from .._model.record import POOL_FIELDS
from .._objective.spec import as_tuples
from .._util.backend import all_to_host
from .._util.labels import label_array
from .._util.listed_numbers import ListedNumbers
from .schema import LISTING, MODELS, RECORD, State, decoded, model_from

Described = list[
    tuple[Factors, State]
]  # parts of a record, each with the factors that it describes

# The former modules, by their packages. Those that still hold their classes are not listed.
_FORMER_MODULES = {
    "": "_clustering _criteria",
    "_analysis.": "clustering criteria rank_metrics",
    "_core.": "axes bayesian_model generalized_model model record summary table tucker_model "
    "display.record display.summary display.table forms.uncertainty likelihoods.signs",
    "_core.families.": "continuous counts custom multinomial ordinal reals",
    "_data.cells.": "fibres listed",
    "_decomposition.": "estimators",
    "_evaluation.": "coclusters similar",
    "_families.": "bernoulli binomial codings gamma gaussian multinomial negative_binomial "
    "noisy_or ordinal poisson slice_tables",
    "_forms.": "uncertainty",
    "_labels.": "axes",
    "_models.": "bayesian boolean covariates cp fit_record generalized inclusion patterns pool "
    "row_prior row_priors side.bases side.features side.priors summary table tucker",
    "_observations.": "fibres listed",
    "_selection.": "search stability",
    "_util.": "record",
    "datasets.": "_record",
}
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_PARAMETERS = ("dispersion", "unit", "levels", "cut_points", "along")
_ROW_ARRAYS = {"basis": "row_bases", "ridge": "row_ridges", "slabs": "row_slabs"} | {
    name: f"pool_{name}" for name in POOL_FIELDS
}


def _record_from_info(info: Mapping[str, Any], order: int) -> State:
    """Return the record of a model of format 1 or 2, which had only its ``info``."""
    fixed, has_offset = tuple(info.get("fixed_modes", ())), info.get("fit_offset", True)
    is_folded = bool(fixed) and not has_offset and "n_iter" not in info
    return {
        "level_names": tuple(info.get("level_names") or ()),
        "unit": info.get("unit", 1.0),
        "fit_offset": has_offset or is_folded,
        "symmetric_modes": as_tuples(info.get("symmetric_modes", ())),
        "shared_modes": tuple(info.get("shared_modes", ())),
        "factor_modes": as_tuples(info.get("modes")),
        "fixed_modes": () if is_folded else fixed,
        "non_negative": tuple(info.get("non_negative", ())),
        "fused": tuple(info.get("fused", {}).items()),
        "bounds": as_tuples(info.get("bound", ())),
        "solver": info.get("solver", "lbfgs" if "objective" in info else None),
        "ridge": {"factors": info.get("l2_reg", 1.0)},
        "priors": tuple(info.get("prior", ())),
        "undetected_std": info.get("undetected_std"),
        "folded_modes": tuple(m for m in range(order) if m not in fixed) if is_folded else (),
    }


def _calibration(values: Sequence[Any]) -> State:
    return dict(zip(("slope", "shift"), values or [1.0], strict=False))


def _completed(state: State) -> State:
    """Return a state of format 4 with what format 5 added, or says in another way."""
    state = state | {"is_grown": bool(state.get("row_priors"))}
    if state["model"] == "tucker" and state.get("factor_modes") is None:
        state["factor_modes"] = tuple(range(len(state["factors"])))
    for side in state.get("sides", {}).values():
        for basis in side["bases"]:
            basis["are_entities"] = basis["landmarks"].size > 0
    if state.get("undetected_std") is not None:  # format 1 had infinite slabs for sure zeros
        state["covariances"] = [np.where(np.isinf(c), 0, c) for c in state.get("covariances", ())]
    return state


def _retagged(value: Any) -> Any:
    """Return a header's value, in which every object was a type's tag, with today's tags."""
    if isinstance(value, list):
        return list(map(_retagged, value))
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "period":  # pandas renamed these frequencies in its version 2.2
        count, unit, anchor = re.findall(r"(\d*)(\w+)(.*)", content[1])[0]
        content = [content[0], count + _FREQUENCIES.get(unit, unit) + anchor]
    return {f"${tag}": _retagged(content)}


def _nested(pair: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return a part of a file's record, which was a pair of a tag or a class, and a content."""
    tag, content = pair
    if tag == "tuple":
        return tuple(_nested(item, arrays) for item in content)
    if tag == "array":
        return arrays.pop(content)
    if tag in ("labels", "plain"):
        return label_array(content) if tag == "labels" else content
    return {key: _nested(item, arrays) for key, item in content.items()}


def _file_record(old: State, arrays: dict[str, np.ndarray], modes: range) -> State:
    nested = {"sizes", "cell_weights", "covariates", "sides"} & set(old)
    record = old | {name: _nested(old[name], arrays) for name in nested}
    record["ridge"] = dict(zip(("factors", "effects", "is_chosen"), old["ridge"], strict=False))
    record["calibration"] = _calibration(old.get("calibration", ()))
    record["slice_counts"] = list(map(np.array, old["slice_counts"]))
    record["sides"], record["row_priors"] = dict(record.get("sides", ())), []
    if old["row_priors"]:
        record["symmetric_core"], power = old["row_priors"]
        for mode in modes:
            names = {key: f"{name}_{mode}" for key, name in _ROW_ARRAYS.items()}
            found = {key: arrays.pop(name)[()] for key, name in names.items() if name in arrays}
            record["row_priors"].append(
                found | {"power": power or 2, "grows_with_ones": bool(power)}
            )
    return record


def file_state(header: State, arrays: dict[str, np.ndarray]) -> State:
    """Return the state in a file of format 1 to 4. It takes what it uses out of ``arrays``."""
    if odd := set(header.get("arrays", arrays)) ^ set(arrays):
        raise ValueError(f"arrays are lost or misnamed: {sorted(odd)}")
    for name, shape in zip(header.get("arrays", ()), header.get("shapes", ()), strict=False):
        if list(arrays[name].shape) != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, and was saved with {shape}")
    state = {key: decoded(_retagged(value), {}) for key, value in header.items()}
    modes = range(header["order"])

    def by_mode(name: str) -> list[np.ndarray]:
        return [arrays.pop(f"{name}_{mode}") for mode in modes] if f"{name}_0" in arrays else []

    state.setdefault("model", "bayesian_logistic" if "covariances_0" in arrays else "logistic")
    state["labels"] = [arrays.pop(f"labels_{m}", item) for m, item in enumerate(state["labels"])]
    state["labels"] = state["labels"] or None
    state["main_effects"] = {m: arrays.pop(f"main_effects_{m}") for m in header["main_effects"]}
    state |= {"factors": by_mode("factors"), "covariances": by_mode("covariances")}
    state["inclusion_probabilities"] = by_mode("inclusion_probabilities") or by_mode("inclusion")
    state["background"] = by_mode("background") or None
    single = "weights core background_weights sizes cell_weights pattern_means fibre_totals"
    state |= {name: arrays.pop(name) for name in single.split() if name in arrays}
    if "record" in state:
        return _completed(state | _file_record(state["record"], arrays, modes))
    return _completed(state | _record_from_info(state["info"], len(modes)))


class _Stored:
    """This stands in for a private class in a pickle, and keeps its arguments and its fields."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> _Stored:
        stored = super().__new__(cls)
        stored.arguments = arguments
        return stored


def _plain(value: Any) -> Any:
    """Return nested objects of a pickle as the dicts of their fields."""
    if isinstance(value, (_Stored, ListedNumbers)):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _parameters(family: Any) -> State:
    """Return what `Family.parameters` gave for a pickled family."""
    if isinstance(family, Mixed):
        parts = zip(family.members, family.categories, family.origins, strict=True)
        by_slice = [_parameters(f) | {"categories": c, "origin": origin} for f, c, origin in parts]
        return {"along": family.along, "by_slice": by_slice}
    return {name: value for name, value in vars(family).items() if name in _PARAMETERS}


def _row_priors(old: State) -> list[State]:
    """Return the priors by mode, which format 3 kept as a list for each field."""
    if "by_mode" in old:
        return old["by_mode"]
    penalty = {"power": old["power"] or 2, "grows_with_ones": bool(old["power"])}
    return [
        {"ridge": ridge, "basis": basis, "slabs": old["slabs"].get(mode), **penalty}
        | old["pools"].get(mode, {})
        for mode, (ridge, basis) in enumerate(zip(old["ridges"], old["bases"], strict=True))
    ]


def _pickled_record(old: State) -> tuple[State, Described]:
    record = {key: value for key, value in old.items() if key not in ("sides", "row_priors")}
    record["cell_weights"], record["fibre_totals"] = record.pop("weights"), old.get("totals")
    record["calibration"] = _calibration(old["calibration"]["arguments"])
    columns: Described = []
    if found := old.get("inclusion"):
        chances = {"inclusion_probabilities": found["chances"], "roles": found.get("roles", ())}
        columns.append((found["factors"], chances))
    if found := old.get("contents"):
        columns.append((found["signs"], {"pattern_means": found["means"]}))
    if found := old.get("sides"):
        columns.append((found["factors"], {"sides": found["by_mode"]}))
    if found := old.get("row_priors"):
        priors = {"row_priors": _row_priors(found), "symmetric_core": found["symmetric_core"]}
        columns.append((found["factors"], priors))
    return record, columns


def _for_factors(described: Factors, part: State, state: State) -> State:
    """Return a part of a record for the model's own factors, as each release followed them."""
    record, factors = replace(RECORD.load(part), factors=described), all_to_host(state["factors"])
    is_cp = state["model"] != "tucker"
    moved = record.following(factors, is_cp)
    has_same_shapes = list(map(np.shape, described)) == list(map(np.shape, factors))
    if moved.is_outdated and is_cp and has_same_shapes and not record.covariances:
        moved = record.shown_as(factors)
    if moved.is_outdated:
        return {"is_outdated": bool(record.covariances)}
    return {key: value for key, value in RECORD.dump(moved).items() if key in part}


def _pickled_state(name: str, old: State) -> State:
    """Return the state of a model from the attributes that its pickle holds."""
    keys = "weights core factors offset main_effects dims labels info family"
    state = {"model": name} | {key: old[key] for key in keys.split() if key in old}
    background = old.get("background")
    state["background_weights"], state["background"] = background or (None, None)
    if "_record" in old:
        family = old["_record"].family
        record, columns = _pickled_record(_plain(vars(old["_record"]) | {"family": None}))
        del record["family"]
    else:
        family, columns = old.get("_distribution"), []
        record = _record_from_info(old["info"], len(old["factors"])) | {"sizes": old.get("sizes")}
    if "family" in state:
        state["parameters"] = _parameters(family)
    elif name != "boolean":
        state["link"] = old["link"] if family is None else family.arguments[0]
    if name.startswith("bayesian"):
        posterior: Any = vars(old["_posterior"]) if "_posterior" in old else old
        chances = posterior.get("inclusion") or old["inclusion_probabilities"]
        parts = {"covariances": posterior["covariances"], "inclusion_probabilities": chances}
        means = posterior.get("means", old["factors"])
        columns.append((all_to_host(means), {k: all_to_host(v) for k, v in parts.items()}))
    for described, part in columns:
        record |= _for_factors(described, part, state)
    return _completed(state | record)


def _become_model(name: str, stored: Any, old: State) -> None:
    model = model_from(_pickled_state(name, old))
    if old.get("_coefficients"):
        model.coefficients = old["_coefficients"]
    former = {"link", "family", "sizes", "covariances", "inclusion_probabilities"}
    users_own = {key: value for key, value in old.items() if key[0] != "_" and key not in former}
    vars(stored).update(users_own | vars(model))
    stored.__class__ = type(model)


def _become_listed(stored: Any, old: State) -> None:
    first = {"axes": "_axes", "keys": "_keys", "codes": "_signs", "absent": "_absent"}
    if "_listing" in old:
        state = dict(vars(old["_listing"]))
        state["coding"] = type(state["coding"]).__name__.lower()
    else:
        state = {key: old[name] for key, name in first.items()}
        state["zero_samples"] = old["_zero_samples"]
    stored.__class__ = ListedTensor
    ListedTensor.__init__(stored, LISTING.load(state | {"axes": vars(state["axes"])}))


def _fill_ranking(ranking: Ranking, old: State) -> None:
    vars(ranking).update({"ndcg": {}, "map": {}} | old)  # which came with format 4


def _converting(kind: type, become: Callable[[Any, State], None]) -> type:
    """Return a stand-in that turns itself into today's class when the pickle gives it its state."""
    return type(kind.__name__, (kind,), {"__setstate__": lambda self, old: become(self, old)})


def register_former_modules(unchanged: Iterable[type]) -> None:
    """Make the former modules importable. Classes that are ``unchanged`` stand for themselves."""
    classes = {kind.__name__: kind for kind in unchanged}
    classes["ListedTensor"] = _converting(ListedTensor, _become_listed)
    for name, kind in MODELS.items():
        classes[kind.__name__] = _converting(kind, partial(_become_model, name))
    Ranking.__setstate__ = _fill_ranking  # type: ignore[attr-defined]

    def class_named(name: str) -> type:
        if not name.lstrip("_")[:1].isupper():
            raise AttributeError(name)
        return classes.setdefault(name, type(name, (_Stored,), {}))

    for package, names in _FORMER_MODULES.items():
        for name in (f"tensorly_logistic.{package}{name}" for name in names.split()):
            while name not in sys.modules:
                sys.modules[name] = ModuleType(name)
                vars(sys.modules[name])["__getattr__"] = class_named
                name = name.rpartition(".")[0]
