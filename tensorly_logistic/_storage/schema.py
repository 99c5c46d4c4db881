"""This schema names all that is stored of a model. ``doc/files.rst`` describes it to users.

A *state* holds only dicts, lists, tuples, arrays, numbers and users' own values, so it names no
class of the package. A key keeps its name and meaning unless `VERSION` rises, with a migration.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cells.listing import Listing
from .._families.base import REALS, SIGNS
from .._families.binary import Bernoulli, NoisyOr
from .._families.registry import read_family
from .._io.covariates import Covariates, Slopes
from .._io.features import Feature, Reading
from .._model.base import LowRankModel, record_of, restored, spec_of
from .._model.cp import plain_cp
from .._model.kinds import (
    BayesianCPTensor,
    BayesianLogisticCPTensor,
    BooleanCPTensor,
    GeneralizedCPTensor,
    LogisticCPTensor,
)
from .._model.record import Calibration, FitRecord, Peers, RowPrior
from .._model.side import Basis, ColumnFits, SidePrior
from .._model.tucker import LogisticTuckerTensor
from .._objective.spec import Ridge, Spec
from .._util.backend import backend_of, to_host
from .._util.checks import optional_import, package_of
from .._util.labels import Axes, label_array
from .._util.listed_numbers import CellNumbers, ListedNumbers, Withheld
from .._util.results import Record

FORMAT, VERSION = "tensorly-logistic", 5

State = dict[str, Any]

Expected = Iterator[tuple[Any, tuple[int, ...]]]  # arrays or None, with the shapes that they need


class Codec(NamedTuple):
    """These turn one kind of value into its stored form, and back."""

    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def _same(value: Any) -> Any:
    return value


def _each(item: Codec) -> Codec:
    return Codec(lambda v: list(map(item.dump, v)), lambda v: tuple(map(item.load, v)))


def _by_mode(item: Codec) -> Codec:
    return Codec(*(partial(_mapped, function) for function in item))


def _mapped(function: Callable[[Any], Any], by_key: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: function(value) for key, value in by_key.items()}


def _struct(kind: Callable[..., Any], plain: str, **nested: Codec) -> Codec:
    """Return the codec of an object or None. A key that an older state lacks takes its default."""
    keys = dict.fromkeys(plain.split(), _PLAIN) | nested

    def dump(value: Any) -> State | None:
        if value is None:
            return None
        return {key: codec.dump(getattr(value, key)) for key, codec in keys.items()}

    def load(state: State | None) -> Any:
        return state and kind(**{key: keys[key].load(state[key]) for key in keys if key in state})

    return Codec(dump, load)


def _dump_numbers(numbers: CellNumbers) -> Any:
    kinds: dict[type, Codec] = {ListedNumbers: _LISTED, Withheld: _WITHHELD}
    return kinds.get(type(numbers), _PLAIN).dump(numbers)


def _load_numbers(state: Any) -> CellNumbers:
    if not isinstance(state, dict):
        return state
    return (_LISTED if "keys" in state else _WITHHELD).load(state)


_PLAIN = Codec(_same, _same)
_LISTED = _struct(ListedNumbers, "shape keys values absent")
_WITHHELD = _struct(Withheld, "shape name mean")
_NUMBERS = Codec(_dump_numbers, _load_numbers)

_SLOPES = _struct(Slopes, "covariate mode deviations spread pivot errors")
_COVARIATES = _struct(
    Covariates,
    "names centres spreads effects errors",
    values=_each(_NUMBERS),
    varying=_each(_SLOPES),
)
#: The family and the modes with main effects are stored beside the arrays.
_SPEC = _struct(
    partial(Spec, Bernoulli()),
    "level_names unit fit_offset symmetric_modes shared_modes factor_modes fixed_modes "
    "non_negative fused bounds priors solver",
    sizes=_NUMBERS,
    cell_weights=_NUMBERS,
    covariates=_COVARIATES,
    ridge=_struct(Ridge, "factors effects is_chosen"),
)

_FEATURE = _struct(Feature, "name categories middle width means spread marks_gaps")
_READING = _struct(
    Reading,
    "sources size labels are_named reduction origin are_dates positions_are_labels",
    features=_each(_FEATURE),
)
_BASIS = _struct(
    Basis,
    "source kernel inputs reach centre projection own scale usual_rest are_entities",
    landmarks=_NUMBERS,
)
_COLUMNS = _struct(ColumnFits, "coefficients roots own shared shares log_spread")
_SIDE = _struct(
    SidePrior, "chosen", reading=_READING, bases=_each(_BASIS), loadings=_COLUMNS, effect=_COLUMNS
)
_ROW_PRIOR = _struct(
    RowPrior, "ridge basis power grows_with_ones slabs centre scatter floor typical"
)
_PEERS = _struct(Peers, "rows effects enough unit places weights constant core")
RECORD = _struct(
    FitRecord,
    "roles pattern_means symmetric_core is_outdated fibre_totals undetected_std dispersion "
    "folded_modes is_grown unlisted_curve",
    inclusion_probabilities=_each(_PLAIN),
    covariances=_each(_PLAIN),
    slice_counts=_each(_PLAIN),
    sides=_by_mode(_SIDE),
    peers=_by_mode(_PEERS),
    row_priors=_each(_ROW_PRIOR),
    calibration=_struct(Calibration, "slope shift"),
)

LISTING = _struct(
    Listing,
    "keys codes absent zero_samples shared closed library levels not_binary zeros_along scale "
    "covariates network has_no_loops may_omit_zeros",
    axes=_struct(Axes, "shape dims labels"),
    coding=Codec(
        lambda c: "signs" if c == SIGNS else "reals", {"signs": SIGNS, "reals": REALS}.get
    ),
)

#: Subclasses come before their bases.
MODELS: dict[str, type[LowRankModel]] = {
    "bayesian": BayesianCPTensor,
    "bayesian_logistic": BayesianLogisticCPTensor,
    "generalized": GeneralizedCPTensor,
    "logistic": LogisticCPTensor,
    "boolean": BooleanCPTensor,
    "tucker": LogisticTuckerTensor,
}


def state_of(model: Any) -> State:
    """Return a model's state, in which its own arrays are still those of its backend."""
    name = next(name for name, kind in MODELS.items() if isinstance(model, kind))
    spec, background = spec_of(model), getattr(model, "background", None)
    state = {
        "format": FORMAT,
        "version": VERSION,
        "model": name,
        "order": len(model.shape),
        **({"core": model.core} if name == "tucker" else {"weights": model.weights}),
        "factors": list(model.factors),
        "offset": model.offset,
        "main_effects": dict(model.main_effects),
        "background_weights": None if background is None else background.weights,
        "background": None if background is None else list(background.factors),
        "dims": model.dims,
        "labels": model.labels and list(model.labels),
        "info": dict(model.info),
        "link": model.link,
    }
    if isinstance(model, GeneralizedCPTensor):
        state |= {"family": spec.family_name, "parameters": spec.family.parameters()}
    return state | _SPEC.dump(spec) | RECORD.dump(record_of(model))


def model_from(state: State) -> Any:
    """Undo `state_of`."""
    if "family" in state:
        family = read_family(state["family"], **state["parameters"])
    else:
        family = NoisyOr() if state["model"] == "boolean" else Bernoulli(state["link"])
    spec = replace(_SPEC.load(state), family=family, family_name=state.get("family"))
    low_rank = state["core" if "core" in state else "weights"], state["factors"]
    axes = Axes((), state["dims"], state["labels"])
    kind, record = MODELS[state["model"]], RECORD.load(state)
    model: Any = restored(kind, low_rank, state["offset"], axes, spec, record)
    model.main_effects, model.info = dict(state["main_effects"]), Record(state["info"])
    if kind is BooleanCPTensor:
        levels = state["background"]
        model.background = levels and plain_cp(state["background_weights"], levels)
    return model


def _of_numbers(numbers: CellNumbers, shape: tuple[int, ...]) -> Expected:
    if numbers is not None:
        yield numbers, tuple(m if n > 1 else 1 for n, m in zip(numbers.shape, shape, strict=True))
    if isinstance(numbers, ListedNumbers):
        yield numbers.values, numbers.keys.shape


def _of_row_prior(prior: RowPrior, width: int, is_boolean: bool) -> Expected:
    yield from ((prior.basis, (width, width)), (prior.ridge, (width,)))
    yield prior.slabs, (5, width + 1) if is_boolean else (4, width)
    if prior.typical is not None:
        yield from ((each, prior.scatter.shape[1:]) for each in (prior.centre, prior.floor))


def _of_peers(peers: Peers, size: int, width: int) -> Expected:
    count = len(peers.rows)
    yield from ((peers.effects, (count,)), (peers.places, (size,)))
    yield peers.weights, (peers.places.max() + 1, count + 1)
    yield peers.rows, (count, width) if peers.core is None else peers.rows.shape


def _of_side_prior(prior: SidePrior, rank: int) -> Expected:
    reading, n_bases = prior.reading, len(prior.bases)
    yield reading.labels, (reading.size,)
    if reading.reduction is not None:
        yield reading.reduction, (len(reading.reduction), len(reading.features))
    for basis in prior.bases:
        yield basis.centre, basis.projection.shape[:1]
        if basis.source == "similarity" or basis.kernel == "linear":
            yield basis.centre, basis.inputs.shape if basis.kernel == "linear" else (reading.size,)
        else:
            yield basis.landmarks, (len(basis.centre), len(basis.inputs))
    width = 1 + sum(basis.projection.shape[1] for basis in prior.bases)
    for fits, n in ((prior.loadings, rank), (prior.effect, 1)):
        wanted = [(n, width), (n, width, width), (n,), (n, n_bases + 1), (n, n_bases), (n,)]
        yield from zip(vars(fits).values(), wanted, strict=True) if fits else ()


def _of_covariates(covariates: Covariates, shape: tuple[int, ...]) -> Expected:
    for values in covariates.values:
        yield from _of_numbers(values, shape)
    for each in (covariates.centres, covariates.spreads, covariates.effects, covariates.errors):
        yield each, (len(covariates.names),)
    for slopes in covariates.varying:
        yield slopes.deviations.ravel(), (shape[slopes.mode],)
        yield slopes.errors, (shape[slopes.mode],)


def _of_model(model: Any) -> Expected:
    spec, record, shape = spec_of(model), record_of(model), model.shape
    widths, is_boolean = [f.shape[1] for f in model.factors], isinstance(model, BooleanCPTensor)
    yield from ((effect, (shape[mode],)) for mode, effect in model.main_effects.items())
    for numbers in (spec.sizes, spec.cell_weights, record.fibre_totals):
        yield from _of_numbers(numbers, shape)
    yield from _of_covariates(spec.covariates, shape) if spec.covariates else ()
    yield record.pattern_means, (3, widths[0])
    for mode, (size, width) in enumerate(zip(shape, widths, strict=True)):
        if is_boolean and model.background is not None:
            yield model.background.factors[mode], (size, 1)
        if record.inclusion_probabilities:
            yield record.inclusion_probabilities[mode], (size, width)
        if record.covariances:
            yield record.covariances[mode], (size, *[width + len(model.main_effects)] * 2)
        if record.row_priors:
            yield from _of_row_prior(record.row_priors[mode], width, is_boolean)
        if mode in record.peers:
            yield from _of_peers(record.peers[mode], size, width)
        if mode in record.sides:
            yield from _of_side_prior(record.sides[mode], width)


def check_shapes(model: LowRankModel) -> None:
    """Check that the arrays of a model that was read from a file fit one another."""
    for array, wanted in _of_model(model):
        if array is not None and tuple(np.shape(array)) != wanted:
            raise ValueError("the arrays' shapes disagree")


def encoded(value: Any, name: str | None, arrays: dict[str, np.ndarray]) -> Any:
    """Return strict JSON, in which a type that it lacks is ``{"$type": content}``.

    Arrays of numbers go to ``arrays``, under ``name`` and the keys that lead to them. Without a
    name they become lists.
    """

    def part(key: Any, item: Any) -> Any:
        return encoded(item, None if name is None else f"{name}_{key}", arrays)

    if name is not None and backend_of(value) and not isinstance(value, np.generic):
        if (array := to_host(value, None)).dtype == object:
            return {"$labels": encoded(list(array), None, arrays)}
        arrays[name] = array
        return {"$array": [name, list(array.shape)]}
    if isinstance(value, (list, tuple)):
        items = [part(k, item) for k, item in enumerate(value)]
        return items if isinstance(value, list) else {"$tuple": items}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: part(key, item) for key, item in value.items()}
        return {"$dict": [[encoded(k, None, arrays), part(k, item)] for k, item in value.items()]}
    is_numeric = isinstance(value, (np.ndarray, np.bool_, np.integer, np.floating))
    if is_numeric and not isinstance(value, np.timedelta64):
        return encoded(value.tolist(), None, arrays)
    return _encoded_scalar(value)


def _encoded_scalar(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, (str, int, float)):
        return value
    kind = type(value).__name__ if package_of(value) == "pandas" else None
    if kind == "Timestamp":
        zone = getattr(value.tzinfo, "key", getattr(value.tzinfo, "zone", None))
        return {"$timestamp": [value.isoformat(), zone]}
    if kind == "Period":
        return {"$period": [str(value), value.freqstr]}
    if kind == "Interval":
        return {"$interval": encoded([value.left, value.right, value.closed], None, {})}
    if kind == "NaTType":
        return {"$timestamp": ["NaT", None]}
    if isinstance(value, (datetime.date, datetime.time)):
        return {f"${type(value).__name__}": value.isoformat()}
    raise TypeError(
        f"Cannot save {value!r} of type {type(value).__name__}. Convert such labels to text first."
    )


def decoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undo `encoded`, and take each array that is used out of ``arrays``."""
    if isinstance(value, list):
        return [decoded(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {key: decoded(item, arrays) for key, item in value.items()}
    if not any(key.startswith("$") for key in parts):
        return parts
    ((tag, content),) = parts.items()
    if tag != "$array":
        return _DECODERS[tag](content)
    name, shape = content
    if list(arrays[name].shape) != shape:
        raise ValueError(f"{name} has shape {arrays[name].shape}, and was saved with {shape}")
    return arrays.pop(name)


def _timestamp(text: str, zone: str | None) -> Any:
    stamp = optional_import("pandas", "labels").Timestamp(text)
    return stamp.tz_convert(zone) if zone else stamp


# A file can name only these, so that reading one never runs other code.
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "$tuple": tuple,
    "$dict": dict,
    "$float": float,
    "$labels": label_array,
    "$date": datetime.date.fromisoformat,
    "$time": datetime.time.fromisoformat,
    "$datetime": datetime.datetime.fromisoformat,
    "$timestamp": lambda content: _timestamp(*content),
    "$period": lambda content: optional_import("pandas", "labels").Period(*content),
    "$interval": lambda content: optional_import("pandas", "labels").Interval(*content),
}
