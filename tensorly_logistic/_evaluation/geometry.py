"""Two entities are alike if their slices of the predictor are.

Unlike distances between loadings, those between slices do not depend on how the components are
scaled or turned. They follow from Gram matrices, without forming the tensor.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters
from .._labels.keys import name_the_same_entities, same_labels
from .._models.base import LowRankModel, axes_of, parameters_of, record_of

_ROUNDING = 1e-9  # an eigenvalue, relative to the predictor's mean square


def untied_point(model: LowRankModel) -> Parameters:
    """Return the predictor in a form in which every mode has a factor of its own."""
    return parameters_of(model).taken(range(len(model.shape)), list(map(np.arange, model.shape)))


def _levels_and_patterns(point: Parameters, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each slice's mean, and rows as far apart as the slices are without their means."""
    means = replace(point, factors=[f.mean(axis=0, keepdims=True) for f in point.factors])
    level = means.multipliers(mode, [np.zeros(1, int)] * len(point.shape))[0]
    second = point.gram_without(mode) * point.shape[mode] / math.prod(map(float, point.shape))
    sizes = np.sqrt(np.mean(point.factors[mode] ** 2, axis=0)) + 1e-100
    values, axes = np.linalg.eigh((second - np.outer(level, level)) * np.outer(sizes, sizes))
    kept = values > _ROUNDING * (second.diagonal() @ sizes**2)
    patterns = point.factors[mode] / sizes @ (axes[:, kept] * np.sqrt(values[kept]))
    return point.factors[mode] @ level + point.effects.get(mode, 0), patterns


def _roles(model: LowRankModel, mode: int) -> list[int]:
    """Return the modes that list the same entities as this one, in the same order."""
    tied = next((group for group in record_of(model).ties if mode in group), (mode,))
    own = axes_of(model).labels_of(mode)
    labels = enumerate(map(axes_of(model).labels_of, range(len(model.shape))))
    return [
        m
        for m, other in labels
        if m in tied or (name_the_same_entities(own, other) and same_labels(own, other))  # type: ignore[arg-type]
    ]


def slice_rows(model: LowRankModel, mode: int) -> np.ndarray:
    """Return a row for each entity, which stands for how its slices differ from the average.

    An entity of several modes has a slice in each role. A slice's overall level is taken out,
    unless slices differ in nothing else.
    """
    point, roles = untied_point(model), _roles(model, mode)
    levels, patterns = zip(*(_levels_and_patterns(point, role) for role in roles), strict=True)
    for rows in (np.hstack(patterns), np.column_stack(levels)):
        centred = rows - rows.mean(axis=0)
        if np.sum(centred**2) > _ROUNDING**2 * np.sum(rows**2):
            return centred
    return np.zeros((point.shape[mode], 1))
