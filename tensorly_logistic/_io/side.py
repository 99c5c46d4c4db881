"""Read the options for side information, in a fit and in a fold-in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._util.backend import to_host
from .._util.checks import as_list, warn
from .._util.labels import Axes, Group, as_labels, label_array
from .._util.words import advice_on, is_formatted_number
from .align import Entities, as_frame, column_items
from .features import (
    SOURCES,
    Reading,
    as_date,
    as_sparse,
    first_features,
    more_features,
    quantities,
)

_OWN_LABELS = object()


def _similarity_table(frame: Any, entities: Entities, old: Entities) -> np.ndarray:
    """Return the matrix in the entities' order, with NaN for those that the table lacks."""
    if frame.index is None and len(frame.names) == frame.n_rows and entities is old:
        rows, positions = None, list(range(frame.n_rows))  # its rows are in the columns' order
    else:
        rows, positions = entities.in_frame(frame)
    names = label_array([frame.names[k] for k in positions])
    is_plain = old.labels is None and set(names.tolist()) != set(range(old.size))
    columns = _first_columns(len(names), entities, old) if is_plain else old.in_index(names, None)
    rows = columns if rows is None else rows
    entities.warn_of_lacking(np.minimum(rows, columns) if entities is old else rows)
    matrix = np.column_stack([frame.numbers(k, ValueError, lambda _: True) for k in positions])
    return np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(rows, columns)]


def _first_columns(width: int, entities: Entities, old: Entities) -> np.ndarray:
    if width not in (old.size, entities.n_before or old.size, entities.n_before + entities.size):
        raise ValueError(
            f"{entities.what} has {width} columns, but needs one for each of the fit's "
            f"{old.size} entities."
        )
    return np.arange(old.size)


def read_similarity(value: Any, entities: Entities, old: Entities) -> Any:
    """Return a row for each entity and a column for each old one. Unknown entries are typical."""
    if (frame := as_frame(value)) is not None:
        matrix = _similarity_table(frame, entities, old)
    else:
        sparse = as_sparse(value)
        matrix = to_host(value) if sparse is None else sparse
        if matrix.ndim != 2:
            raise ValueError(f"{entities.what} must be a matrix, but has shape {matrix.shape}.")
        rows = entities.by_position(matrix.shape[0])
        matrix = matrix[rows][:, _first_columns(matrix.shape[1], entities, old)]
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if np.isinf(entries).any():
        raise ValueError(f"{entities.what} has infinite values. Correct them, or make them NaN.")
    gaps = np.isnan(entries)
    entries[gaps] = 0 if gaps.all() or entries is not matrix else entries[~gaps].mean()
    return matrix


def symmetric_similarity(value: Any, entities: Entities) -> Any:
    matrix = read_similarity(value, entities, entities)
    if not matrix.diagonal().any() and (matrix > 0).sum() > 0.9 * entities.size * (
        entities.size - 1
    ):
        raise ValueError(
            f"{entities.what} looks like distances, with zeros only on the diagonal. "
            "Turn them into similarities, for example with exp(-distances / median distance)."
        )
    return (matrix + matrix.T) / 2


def _positions(items: np.ndarray, what: str) -> np.ndarray:
    numbers = quantities(list(items))
    for item, number in zip(items.tolist(), numbers, strict=True):
        if number is None or not np.isfinite(number):
            fix = advice_on(item) if is_formatted_number(item) else "Correct it."
            raise ValueError(f"{what} must be finite numbers or dates, but has {item!r}. {fix}")
    return np.array(numbers)


def read_positions(value: Any, entities: Entities) -> tuple[np.ndarray, bool]:
    """Return the positions as numbers, and whether they were dates."""
    if (frame := as_frame(value)) is not None:
        rows, columns = entities.in_frame(frame)
        if len(columns) != 1:
            raise ValueError(f"{entities.what} needs one column. Give coordinates as features.")
        items = column_items(frame, columns[0])[entities.complete(rows)]
    elif (items := as_labels(value)).ndim != 1:
        raise ValueError(f"{entities.what} must be a flat list. Give coordinates as features.")
    else:
        items = items[entities.by_position(len(items))]
    numbers, are_dates = _positions(items, entities.what), [as_date(x) is not None for x in items]
    if len(set(are_dates)) > 1:
        raise ValueError(f"{entities.what} mixes numbers and dates. Use only one of them.")
    return numbers, are_dates[0]


class SideInformation(NamedTuple):
    """This is what is known of a mode's entities, as a matrix for each source."""

    reading: Reading
    matrices: dict[str, Any]
    widths: tuple[int, ...] = ()  # the number of columns that each feature has


def by_group(options: Mapping[str, Any], axes: Axes, groups: Sequence[Group]) -> dict[Group, Any]:
    """Return for each group with side information its values by source."""
    found: dict[Group, dict[str, Any]] = {}
    for source in SOURCES:
        given = options.get(source)
        if source == "positions" and not isinstance(given, Mapping):
            given = dict.fromkeys(axes.modes(given, source), _OWN_LABELS)
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                f"{source} must be a dict by mode, such as {{0: ...}}, not {type(given).__name__}."
            )
        for key, value in (given or {}).items():
            group = next(group for group in groups if axes.mode(key, source) in group)
            found.setdefault(group, {}).setdefault(source, []).append(value)
    return found


def _entities(source: str, axes: Axes, group: Group, n_before: int = 0) -> Entities:
    return Entities.of(axes, group, f"{source} of {axes.name(group[0])}", n_before)


def _agreed(found: Sequence[Any], what: str) -> Any:
    """Return the matrix that tied modes have in common."""
    first, *others = found
    if any(other.shape != first.shape or abs(other - first).max() > 1e-9 for other in others):
        raise ValueError(f"The {what} differ from those of a mode tied to it. Give them only once.")
    return first


def read_side_information(
    given: Mapping[str, list[Any]], axes: Axes, group: Group
) -> SideInformation:
    """Return a group's side information for a fit."""
    reading = Reading(tuple(given), axes.shape[group[0]])
    matrices: dict[str, Any] = {}
    widths: tuple[int, ...] = ()
    for source, values in given.items():
        entities, found = _entities(source, axes, group), []
        for value in values:
            if source == "features":
                reading, blocks = first_features(value, entities, reading)
                widths = tuple(block.shape[1] for block in blocks)
                found.append(np.hstack(blocks))
            elif source == "similarity":
                reading = replace(reading, labels=entities.labels)
                found.append(symmetric_similarity(value, entities))
            else:
                are_labels = value is _OWN_LABELS
                numbers, are_dates = read_positions(
                    axes.ticks(group[0]) if are_labels else value, entities
                )
                reading = replace(
                    reading,
                    origin=float(numbers.min()),
                    are_dates=are_dates,
                    positions_are_labels=are_labels,
                )
                found.append(numbers[:, None] - reading.origin)
        matrices[source] = _agreed(found, entities.what)
    return SideInformation(reading, matrices, widths)


def _more(source: str, value: Any, entities: Entities, reading: Reading) -> Any:
    if source == "features":
        return more_features(value, entities, reading)
    if source == "similarity":
        old = Entities(reading.size, reading.labels, (), entities.what)
        return read_similarity(value, entities, old)
    if value is _OWN_LABELS and entities.labels is None:
        raise ValueError(f"The new slices have no labels, so give the {entities.what} as a dict.")
    numbers, are_dates = read_positions(
        entities.labels if value is _OWN_LABELS else value, entities
    )
    if are_dates != reading.are_dates:
        kind = "dates" if reading.are_dates else "numbers"
        raise ValueError(f"The {entities.what} must be {kind}, as they were in the fit.")
    return numbers[:, None] - reading.origin


def read_more(
    given: Mapping[str, list[Any]], axes: Axes, group: Group, n_before: int, reading: Reading
) -> dict[str, Any]:
    """Return the side information of the entities from ``n_before`` on, read as a fit's was."""
    name = axes.name(group[0])
    if stray := [source for source in given if source not in reading.sources]:
        raise ValueError(f"The model was fitted without {stray[0]} of {name}. Leave them out.")
    if reading.positions_are_labels and axes.labels_of(group[0]) is not None:
        given = {"positions": [_OWN_LABELS], **given}
    if lacking := [source for source in reading.sources if source not in given]:
        warn(
            f"The model uses {' and '.join(lacking)} of {name}, which count as missing for the new "
            f"slices. Give them as {lacking[0]}={{mode: ...}}.",
            UserWarning,
        )
    entities = {source: _entities(source, axes, group, n_before) for source in given}
    return {
        source: _agreed(
            [_more(source, v, entities[source], reading) for v in as_list(values)], source
        )
        for source, values in given.items()
    }
