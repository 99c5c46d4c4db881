"""Draw new cells at a predictor, and a predictor from a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._forms.point import Parameters, SharedModes, as_in_mode, column_scales
from .fit_record import FitRecord


def _sizes(record: FitRecord) -> np.ndarray:
    sizes = record.totals if record.sizes is None else record.sizes
    if sizes is None and record.family.share_mode is not None:
        raise ValueError(
            "This multinomial model does not know how many counts each fibre has. Set its sizes "
            "to those totals, as in model.sizes = 100."
        )
    return np.asarray(1.0 if sizes is None else sizes)


def _mirrored(cells: np.ndarray, means: Sequence[np.ndarray], group: Sequence[int]) -> np.ndarray:
    """Give mirrored cells one value, unless their sizes or covariates tell them apart."""
    indices = list(np.indices(cells.shape))
    for mode, index in zip(group, np.sort([indices[m] for m in group], axis=0), strict=True):
        indices[mode] = index
    first = tuple(indices)
    are_alike = all(np.allclose(each[first], each, 1e-4, 1e-4, equal_nan=True) for each in means)
    return cells[first] if are_alike else cells


def drawn_cells(record: FitRecord, predictor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    sizes, family = (
        np.broadcast_to(_sizes(record), predictor.shape),
        record.family.at(None, predictor.ndim),
    )
    cells = np.where(np.isnan(sizes), np.nan, family.draw(rng, predictor, np.nan_to_num(sizes)))
    for group in record.symmetric_modes if family.share_mode is None else ():
        cells = _mirrored(cells, (predictor, sizes), group)
    return cells


def _noise(covariances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    values, axes = np.linalg.eigh(covariances)
    return np.einsum("irk,ik->ir", axes, np.sqrt(values.clip(0)) * rng.normal(size=values.shape))


def drawn_point(
    mean: Parameters, covariances: Sequence[np.ndarray], record: FitRecord, rng: np.random.Generator
) -> Parameters:
    """Return normal rows around the mean. Tied modes have one draw between them."""
    noises, rank = [_noise(each, rng) for each in covariances], mean.rank
    factors = [factor + noise[:, :rank] for factor, noise in zip(mean.factors, noises, strict=True)]
    effects = {m: e + noises[m][:, mean.effect_column(m)] for m, e in mean.effects.items()}
    for modes in record.ties:
        first, group = modes[0], SharedModes(modes) if modes == record.shared_modes else modes
        for mode in modes[1:]:
            scales = column_scales(as_in_mode(group, mode, mean.factors[first]), mean.factors[mode])
            factors[mode] = as_in_mode(group, mode, factors[first]) * scales
            if mode in effects and modes != record.shared_modes:
                effects[mode] = effects[first]
    return replace(mean, factors=factors, effects=effects)
