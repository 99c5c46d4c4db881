"""List who belongs to each pattern."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._api.present import slice_means
from .._model.base import axes_of, distinct_modes, seen_slices, spec_of
from .._model.cp import CPModel, has_members, member_loadings, readable_factors
from .._model.kinds import as_model
from .._model.membership import PATTERN
from .._model.scoring import read_pair
from .._util.backend import all_to_host, to_host
from .._util.checks import check_flag, check_number, optional_import
from .._util.threads import threaded
from .._util.types import Mode, ModelLike, TensorLike

ByName = Mapping[str, Sequence[np.ndarray]]  # matrices that are shaped like the factors

_SAME_MEMBERS = 0.6  # a correlation, which two small sets of one size reach by sharing that much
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


def _chances(model: CPModel) -> list[np.ndarray]:
    unknown = [np.full(each.shape, np.nan) for each in model.factors]
    return all_to_host(getattr(model, "inclusion_probabilities", unknown))


def _rows_table(
    model: CPModel, mode: int, rows: np.ndarray, columns: np.ndarray, further: ByName
) -> Any:
    """Return a row for each of these loadings of a mode."""
    pandas, axes = optional_import("pandas", "labels"), axes_of(model)
    values = {"loading": readable_factors(model), "probability": _chances(model), **further}
    names = [mode if axes.dims is None else axes.dims[mode]] * len(rows)
    labels = pandas.Series(axes.ticks(mode)[rows]).astype(object)
    numbers = {name: each[mode][rows, columns] for name, each in values.items()}
    return pandas.DataFrame({"component": columns, "mode": names, "label": labels, **numbers})


def member_table(
    model: CPModel, mode: Mode | None, min_probability: float | None, further: ByName
) -> Any:
    """Return the table of `members`, with further columns from matrices shaped like the factors."""
    loadings, chances = readable_factors(model), _chances(model)
    marks, pieces = _listed(model, min_probability), []
    for m in distinct_modes(model) if mode is None else [axes_of(model).mode(mode)]:
        rows, columns = np.nonzero(marks[m])
        order = np.lexsort((-chances[m][rows, columns], -np.abs(loadings[m][rows, columns])))
        pieces.append(_rows_table(model, m, rows[order], columns[order], further))
    filled = [each for each in pieces if len(each)] or pieces[:1]
    table = optional_import("pandas", "labels").concat(filled)
    return table.sort_values("component", kind="stable", ignore_index=True)


class Classes(NamedTuple):
    """These are, for each entity, its group or -1, and the component that speaks most for it."""

    groups: np.ndarray
    components: np.ndarray
    shares: np.ndarray  # of all entities, that each group's components list


def _joined(are_members: np.ndarray) -> np.ndarray:
    """Number sets of members from the first on, and those that are mostly the same alike."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    if are_members.shape[1] < 2:
        return np.zeros(are_members.shape[1], int)
    distances = np.nan_to_num(pdist(1.0 * are_members.T, "correlation"), nan=1)  # a set of all
    tree = linkage(distances, "average")
    return in_order_of_appearance(fcluster(tree, 1 - _SAME_MEMBERS, "distance"))


def in_order_of_appearance(numbers: np.ndarray) -> np.ndarray:
    _, first_seen, numbers = np.unique(numbers, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_seen))[numbers]


def classes_of(model: CPModel, modes: Sequence[int], least: float | None = None) -> Classes:
    """Give each entity to the group that adds most to its cells, in all these modes.

    The members of either sign of a component are a set, and sets that mostly agree are a group.
    """
    loadings, listed, chances = readable_factors(model), _listed(model, least), _chances(model)
    sums = np.array([np.abs(each).sum(axis=0) for each in loadings])
    masses = np.abs(to_host(model.weights)) * sums.prod(axis=0) / (sums + 1e-300)
    shares = [loadings[m] * listed[m] * np.nan_to_num(chances[m], nan=1) * masses[m] for m in modes]
    sides = np.stack([np.stack([each, -each], axis=-1) for each in shares], axis=2).clip(0)
    flat = sides.reshape(len(sides), -1)
    is_outsider, in_use = ~flat.any(axis=1), np.flatnonzero(flat.any(axis=0))
    nearest = np.nan_to_num(chances[modes[0]] * (np.array(model.roles) == PATTERN)).argmax(axis=1)
    if not len(in_use):
        return Classes(np.full(len(flat), -1), nearest, np.empty(0))
    flat = flat[:, in_use]
    numbers = _joined(flat > 0)
    by_group = flat @ np.eye(numbers.max() + 1)[numbers]
    groups = by_group.argmax(axis=1)
    strongest = in_use[np.argmax(flat * (numbers == groups[:, None]), axis=1)]
    components = np.unravel_index(strongest, sides.shape[1:])[0]
    groups[is_outsider], components[is_outsider] = -1, nearest[is_outsider]
    return Classes(groups, components, np.mean(by_group > 0, axis=0))


def _class_table(model: CPModel, mode: Mode | None, least: float | None, further: ByName) -> Any:
    """Return a row for each slice, under the heaviest component of its group."""
    if mode is None:
        raise ValueError("exclusive=True needs the mode whose slices are to be put into classes.")
    mode = axes_of(model).mode(mode)
    groups, components, _ = classes_of(model, [mode], least)
    table = _rows_table(model, mode, np.arange(len(groups)), components, further)
    is_member = groups >= 0
    table["component"] = table.component.groupby(groups).transform("min")
    table.insert(1, "group", np.unique(groups, return_inverse=True)[1] - (not is_member.all()))
    table = table.astype({"component": "Int64", "group": "Int64"})
    for name in ("component", "group", "loading", *further):
        table[name] = table[name].where(is_member)
    return table


@threaded()
def _evidence(model: CPModel, tensor: Any, mask: Any) -> ByName:
    """Return by mode each slice's mean inside and outside each component."""
    data, aligned = read_pair(tensor, model, mask)
    signs = list(map(np.sign, member_loadings(aligned)))  # type: ignore[arg-type]
    found = slice_means(data.cells, spec_of(aligned).family, signs)
    means = [np.full((2, size, model.rank), np.nan) for size in model.shape]
    order, rows = axes_of(model).locate(data.axes, "The tensor", "the model")
    for mode, chosen, each in zip(order, rows, found, strict=True):
        means[mode][:, slice(None) if chosen is None else chosen] = each
    return {"inside": [each[0] for each in means], "outside": [each[1] for each in means]}


def members(
    model: ModelLike,
    mode: Mode | None = None,
    min_probability: float | None = None,
    *,
    tensor: TensorLike | None = None,
    mask: TensorLike | None = None,
    exclusive: bool = False,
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
    tensor, mask : array-like, optional
        The data, for two more columns. ``inside`` is the mean of the slice's cells that lie in
        members of all other modes, or in a contrast on the larger side of those. ``outside`` is
        the mean of its other cells.
    exclusive : bool
        Give every slice of ``mode`` one row, in their order, for the ``group`` that adds most to
        its cells. Components with mostly the same members in that mode are one group, which is
        shown as the first of them. The two sides of a contrast are two groups. For a slice in no
        group, ``component`` and ``group`` are missing, and the probability is its highest.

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
    fitted = with_members(model)
    if tensor is None and mask is not None:
        raise ValueError("mask applies to tensor. Give that too, or leave it out.")
    further = {} if tensor is None else _evidence(fitted, tensor, mask)
    table_of = _class_table if check_flag("exclusive", exclusive) else member_table
    return table_of(fitted, mode, min_probability, further)
