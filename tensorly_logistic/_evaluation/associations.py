"""Test whether a mode's loadings go with something else that is known of its entities."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._io.align import Entities, as_frame
from .._io.features import are_gaps, described_by
from .._model.base import LowRankModel, axes_of, parameters_of, record_of, seen_slices, spec_of
from .._model.cp import CPModel, readable_factors
from .._model.kinds import as_model
from .._util.checks import RandomState, check_number, optional_import, seed_from
from .._util.labels import label_text
from .._util.threads import threaded
from .._util.types import Mode, ModelLike
from .._util.words import natural_key

_MOST_PERMUTATIONS = 9999
_ENOUGH = 100  # permutations that do as well as the data, which fix a p-value to a tenth
_AT_ONCE = 1 << 20  # entries of the permuted columns
_FEWEST = 4  # entities, beyond one for each block, that an interval needs


class _Column(NamedTuple):
    """A column of numbers is one contrast, and a column of groups has one for each."""

    contrasts: np.ndarray  # entities by contrasts
    groups: list[Any]


def _told(model: LowRankModel, modes: tuple[int, ...]) -> dict[str, str]:
    """Return by name what the fit was told of these modes' entities, and as what."""
    axes, spec = axes_of(model), spec_of(model)
    told = dict.fromkeys(map(str, spec.covariates.names if spec.covariates else ()), "a covariate")
    for mode in set(range(len(axes.shape))) - set(modes):
        labels = axes.labels_of(mode)
        names = [] if labels is None else list(map(label_text, labels))
        names += [str(choice[0]) for choice in getattr(spec.family, "choices", ()) if choice]
        told |= dict.fromkeys(names, "a slice of the tensor")
    for side in (side for mode, side in record_of(model).sides.items() if mode in modes):
        reading = side.reading
        if unnamed := set(reading.sources) - ({"features"} if reading.are_named else set()):
            raise ValueError(
                f"The fit was given {min(unnamed)} without names for {axes.name(modes[0])}, which "
                "may hold any column of this table, and would then be found again. Fit without."
            )
        told |= {feature.name: "a feature" for feature in reading.features}
    return told


def _loadings(model: LowRankModel, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the components that have a weight, and their loadings as users see them."""
    point = parameters_of(model)
    if isinstance(model, CPModel):
        alive = np.flatnonzero(point.weights())
        return alive, readable_factors(model)[mode][:, alive]
    if mode not in point.free_modes:
        raise ValueError(f"This Tucker model has no factor for {axes_of(model).name(mode)}.")
    return np.arange(point.factors[mode].shape[1]), point.factors[mode]


def _as_column(name: str, values: np.ndarray) -> _Column:
    from scipy.stats import rankdata

    counts = Counter(values.tolist())
    if len(counts) < 2:
        raise ValueError(f"The entities do not differ in the column {name!r}. Drop it.")
    if values.dtype != object:
        return _Column(rankdata(values)[:, None], [None])
    if len(counts) > max(len(values) / 2, 2):
        raise ValueError(
            f"The column {name!r} has {len(counts)} groups for {len(values)} entities, and seems "
            "to hold ids or free text. Drop it, or merge its rare values."
        )
    groups = sorted(counts, key=natural_key)
    groups = groups[1:] if len(groups) == 2 else groups
    return _Column(1.0 * (values[:, None] == np.array(groups, object)), groups)


def _standardised(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return columns of unit length, or of zeros, whose mean is 0 in each block."""
    sums = np.zeros((blocks.max() + 1, values.shape[1]))
    np.add.at(sums, blocks, values)
    centred = values - (sums / np.bincount(blocks)[:, None])[blocks]
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-9, lengths, np.inf)


def _p_values(
    ranks: np.ndarray, contrasts: np.ndarray, blocks: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return for each component how often permuted labels have as strong a contrast."""
    observed = np.abs(contrasts.T @ ranks).max(axis=0) - 1e-12
    as_strong, done, places = np.zeros(len(observed)), 0, np.argsort(np.argsort(blocks))
    while done < _MOST_PERMUTATIONS and as_strong.min() < _ENOUGH:
        count = min(1 + _AT_ONCE // contrasts.size, 10 * _ENOUGH, _MOST_PERMUTATIONS - done)
        orders = np.argsort(blocks + rng.random((count, len(blocks))))[:, places]
        strongest = np.abs(contrasts[orders].swapaxes(1, 2) @ ranks).max(axis=1)
        as_strong += np.sum(strongest >= observed, axis=0)
        done += count
    return (1 + as_strong) / (1 + done)


def _intervals(ranks: np.ndarray, contrast: np.ndarray, freedom: int, tail: float) -> np.ndarray:
    """Return the correlations of paired columns, and the ends of their intervals.

    On Fisher's scale, the error is the larger of the usual one and the delta method's, since
    loadings and groups are far from normal.
    """
    effects = np.sum(ranks * contrast, axis=0).clip(-1, 1)
    inside = effects * (1 - 1e-9)
    influences = ranks * contrast - inside * (ranks**2 + contrast**2) / 2
    errors = np.maximum(np.linalg.norm(influences, axis=0) / (1 - inside**2), freedom**-0.5)
    ends = np.tanh(np.arctanh(inside) + np.outer([1, -1], ndtri(tail) * errors))
    return np.array([effects, np.minimum(ends[0], effects), np.maximum(ends[1], effects)])


def _tested(
    name: str, values: np.ndarray, loadings: np.ndarray, blocks: np.ndarray, level: float, rng: Any
) -> dict[str, Any]:
    """Return the results for one column without gaps, with an entry for each component."""
    from scipy.stats import rankdata

    blocks = np.unique(blocks, return_inverse=True)[1]
    if len(values) - blocks.max(initial=0) < _FEWEST:
        raise ValueError(f"The column {name!r} has too few values to be tested. Drop it.")
    column = _as_column(name, values)
    contrasts = _standardised(column.contrasts, blocks)
    if not contrasts.any():
        raise ValueError(f"The column {name!r} is the same within each of the blocks. Drop it.")
    ranks = _standardised(rankdata(loadings, axis=0), blocks)
    strongest = np.abs(contrasts.T @ ranks).argmax(axis=0)
    tail = (1 - level) / (2 * len(column.groups))  # since the strongest of them is shown
    effect, low, high = _intervals(
        ranks, contrasts[:, strongest], len(values) - blocks.max() - 3, tail
    )
    return {
        "column": name,
        "group": np.array(column.groups, object)[strongest],
        "n": len(values),
        "effect": effect,
        "low": low,
        "high": high,
        "p_value": _p_values(ranks, contrasts, blocks, rng),
    }


def _columns(model: LowRankModel, mode: int, table: Any) -> tuple[dict[str, np.ndarray], Any]:
    if as_frame(table) is None:
        raise TypeError(
            f"table must be a DataFrame or a Series, not a {type(table).__name__}, so that its "
            "columns have names."
        )
    modes = next((group for group in spec_of(model).ties if mode in group), (mode,))
    return described_by(table, Entities.of(axes_of(model), modes, "table")), _told(model, modes)


def _block_numbers(columns: dict[str, np.ndarray], blocks: Any, size: int) -> np.ndarray:
    """Take the column of blocks out, and return each entity's, or NaN if that is unknown."""
    if blocks is None:
        return np.zeros(size)
    if str(blocks) not in columns:
        raise ValueError(f"blocks must name a column of the table, one of {list(columns)}.")
    values = columns.pop(str(blocks))
    numbers = np.unique(values.astype(str), return_inverse=True)[1]
    return np.where(are_gaps(values), np.nan, numbers)


@threaded()
def associate(
    model: ModelLike,
    mode: Mode,
    table: Any,
    *,
    blocks: Any = None,
    level: float = 0.95,
    random_state: RandomState = None,
) -> Any:
    """Test whether each component differs between groups, or goes with a measurement.

    The effect is Spearman's correlation between a component's loadings and a column, from -1 to 1.
    For groups it is that with being in the group shown: the second of two in alphabetical order,
    or else the one that differs most from the rest. The p-value is from up to 9,999 permutations of
    the column. It and the interval allow for that choice of a group.

    A column that the fit was given, as a feature, a covariate or a slice, is refused by its name.
    The test takes the entities as independent. If the groups were given to whole families or
    wards, it overstates the evidence.

    Parameters
    ----------
    model : a CP or Tucker model
    mode : int or name
    table : DataFrame or Series
        A row for each entity, matched as ``features`` are. Numbers, dates and ordered categories
        count by their order, and all else as groups. A gap leaves its entity out of that column.
    blocks : column name, optional
        Entities are compared only within the groups of this column, such as hospitals or batches.
    level : float
        Of the intervals.
    random_state : int, Generator or RandomState, optional
        By default the result is the same each time.

    Returns
    -------
    pandas.DataFrame
        A row for each column and each component that is not empty. It has ``component``,
        ``column``, ``group``, the number ``n`` of entities, ``effect`` with its interval from
        ``low`` to ``high``, ``p_value`` and ``q_value``. Of the rows with a ``q_value`` up to
        0.05, a twentieth are expected to be false, by the Benjamini-Hochberg rule.

    Examples
    --------
    >>> import pandas as pd
    >>> model = (None, [np.arange(10.0)[:, None], np.ones((3, 1))])
    >>> tlog.associate(model, 0, pd.DataFrame({"arm": list("aaaaabbbbb")})).round(2).iloc[:, :5]
       component column group   n  effect
    0          0    arm     b  10    0.87
    """
    from scipy.stats import false_discovery_control

    pandas, fitted = optional_import("pandas", "labels"), as_model(model)
    mode, rng = axes_of(fitted).mode(mode), np.random.default_rng(seed_from(random_state))
    if check_number("level", level, 0, 1) in (0, 1):
        raise ValueError("level must lie strictly between 0 and 1, such as 0.95.")
    (columns, told), (components, loadings) = _columns(fitted, mode, table), _loadings(fitted, mode)
    numbers = _block_numbers(columns, blocks, len(loadings))
    if not columns or not len(components):
        raise ValueError("There is nothing to test: it needs a column, and a component.")
    for name in (name for name in columns if name in told):
        raise ValueError(
            f"The column {name!r} was {told[name]} in the fit, so a test would only find what the "
            "fit was told. Drop it from the table, or fit without it."
        )
    is_usable, pieces = seen_slices(fitted)[mode] & ~np.isnan(numbers), []
    for name, values in columns.items():
        rows = is_usable & ~are_gaps(values)
        found = _tested(name, values[rows], loadings[rows], numbers[rows], level, rng)
        pieces.append(pandas.DataFrame({"component": components, **found}))
    result = pandas.concat(pieces).sort_values("component", kind="stable", ignore_index=True)
    return result.assign(q_value=false_discovery_control(result.p_value))
