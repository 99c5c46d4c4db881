"""List who belongs to each pattern."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._model.base import axes_of, distinct_modes, seen_slices
from .._model.cp import CPModel, has_members, member_loadings, readable_factors
from .._model.kinds import as_model
from .._model.membership import PATTERN
from .._util.backend import all_to_host
from .._util.checks import check_number, optional_import
from .._util.types import Mode, ModelLike

_SPARSE_FITS = (
    "sparse_logistic_parafac, boolean_parafac, generalized_parafac with ratio='auto', or a "
    "Bayesian fit with prior='spike_slab'"
)


def with_members(model: Any) -> CPModel:
    """Return a CP model that sets members apart, and refuse any other."""
    fitted = as_model(model)
    if not (isinstance(fitted, CPModel) and has_members(fitted)):
        raise ValueError(
            f"This model has no exact zeros in rank-one components, so it has no members. Fit with "
            f"{_SPARSE_FITS}. To group the slices of this model, use cluster_mode."
        )
    return fitted


def _listed(model: CPModel, least: float | None) -> list[np.ndarray]:
    """Mark by mode the loadings that get a row."""
    if least is None:
        return [loadings != 0 for loadings in member_loadings(model)]
    least, is_pattern = (
        check_number("min_probability", least, 0, 1),
        np.array(model.roles) == PATTERN,
    )
    if not hasattr(model, "inclusion_probabilities"):
        raise ValueError(
            "min_probability needs a fit that chose its members by evidence. Leave it out, or fit "
            "without ratio and bound."
        )
    pairs = zip(all_to_host(model.inclusion_probabilities), seen_slices(model), strict=True)
    return [(c >= least) & (c > 0) & is_seen[:, None] & is_pattern for c, is_seen in pairs]


def member_table(
    model: CPModel,
    mode: Mode | None,
    min_probability: float | None,
    further: Mapping[str, Sequence[np.ndarray]],
) -> Any:
    """Return the table of `members`, with further columns from matrices shaped like the factors."""
    pandas, axes = optional_import("pandas", "labels"), axes_of(model)
    loadings = readable_factors(model)
    unknown = [np.full(each.shape, np.nan) for each in loadings]
    chances = all_to_host(getattr(model, "inclusion_probabilities", unknown))
    values, marks = (
        {"loading": loadings, "probability": chances, **further},
        _listed(model, min_probability),
    )
    pieces = []
    for m in distinct_modes(model) if mode is None else [axes.mode(mode)]:
        rows, columns = np.nonzero(marks[m])
        order = np.lexsort((-chances[m][rows, columns], -np.abs(loadings[m][rows, columns])))
        rows, columns = rows[order], columns[order]
        names = [m if axes.dims is None else axes.dims[m]] * len(rows)
        labels = pandas.Series(axes.ticks(m)[rows]).astype(object)
        numbers = {name: each[m][rows, columns] for name, each in values.items()}
        pieces.append(
            pandas.DataFrame({"component": columns, "mode": names, "label": labels, **numbers})
        )
    table = pandas.concat([each for each in pieces if len(each)] or pieces[:1])
    return table.sort_values("component", kind="stable", ignore_index=True)


def members(
    model: ModelLike, mode: Mode | None = None, min_probability: float | None = None
) -> Any:
    """Return a pandas table of who belongs to each pattern.

    It has a row for each slice that is more likely in a pattern than out. The rows are ordered by
    component and mode, and then from the strongest loading down. Levels have no members (see
    ``model.roles``), and a slice without an observed cell is never listed.

    Parameters
    ----------
    model : a sparse, Boolean or spike-and-slab model
        If a given ``ratio`` or ``bound`` made it sparse, the members are its nonzero loadings.
    mode : int or name, optional
        List only this mode. By default all are listed, and symmetric ones once.
    min_probability : float, optional
        List instead all slices that belong with at least this probability. A low value shows the
        near misses, whose loading may be 0.

    Returns
    -------
    pandas.DataFrame
        Its columns are ``component``, ``mode``, ``label``, ``loading`` and ``probability``. Names
        and labels are positions where the model has none. A component's loadings are all positive
        if it raises all its cells. The probability is NaN if a given ``ratio`` or ``bound`` chose
        the members.

    Examples
    --------
    >>> factors = [np.array([[0.6], [0.0], [0.8]]), np.array([[0.0], [1.0]])]
    >>> model = tlog.LogisticCPTensor(([5.0], factors), labels=[["a", "b", "c"], ["x", "y"]])
    >>> tlog.members(model, mode=0)
       component  mode label  loading  probability
    0          0     0     c      0.8          NaN
    1          0     0     a      0.6          NaN
    """
    return member_table(with_members(model), mode, min_probability, {})
