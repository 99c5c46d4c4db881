"""Find the prior of new rows: from the fit's penalty, its slices, or side information."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._forms.point import Parameters
from .._io.side import by_group, read_more
from .._model.base import LowRankModel, axes_of, parts_of, record_of, seen_slices, spec_of
from .._model.posterior import UncertainCP, loading_variances
from .._model.record import FitRecord, RowPrior, seen_shares
from .._model.side import ColumnFits
from .._objective.problem import Penalty
from .._point.rows import Slices, average_row, group_counts
from .._util.backend import to_host
from .layout import Growth, Unknowns, by_unknown, growing_group, rows_of, unknowns_for


def _has_spike(model: LowRankModel, mode: int) -> bool:
    """Tell whether the fit learned a share of exact zeros for a mode."""
    spec = spec_of(model)
    is_sparse = spec.priors[mode] == "spike_slab" if spec.priors else any(spec.bounds[mode:][:1])
    return is_sparse and bool(record_of(model).inclusion_probabilities)


def _slabs(model: Any, mode: int, basis: np.ndarray) -> np.ndarray | None:
    """Return the spike-and-slab priors that match a mode's moments, if it had such a prior."""
    if not _has_spike(model, mode):
        return None
    scales, seen = np.where(basis.diagonal() != 0, basis.diagonal(), 1), seen_slices(model)[mode]
    mean, variance = to_host(model.factors[mode]) / scales, loading_variances(model, mode)
    mean, variance = mean[seen], variance[seen] / scales**2
    chances = to_host(model.inclusion_probabilities[mode])[seen]
    # A sparse model has whole loadings for its members, and none for the others.
    count = (chances if isinstance(model, UncertainCP) else mean != 0).sum(axis=0) + 1e-12
    sizes, share = np.abs(mean).sum(axis=0) + 1e-100, chances.mean(axis=0)
    square, centre = np.sum(mean**2 + variance, axis=0) / count, sizes / count
    least = square * np.where(share < 1, 1 / (count + 1), 1e-12) + 1e-100  # a level hardly varies
    mirroring = np.clip(1 - mean.sum(axis=0) / sizes, 0, 2)
    return np.array([share, centre, np.maximum(square - centre**2, least), mirroring])


def with_row_priors(model: LowRankModel) -> FitRecord:
    """Return the record with the fit's penalty on rows, however the factors have been scaled since.

    A Bayesian fit gives each column the precision that its own loadings show, and so does a
    stochastic one whose penalty is not known.
    """
    spec, record, (point, weights) = spec_of(model), record_of(model), parts_of(model)
    if record.row_priors:
        return record
    balanced = replace(point, shared=spec.shared).scaled(np.abs(weights) / spec.unit).balanced()
    followers = [mode for group in spec.ties for mode in group[1:]]
    penalty = Penalty(spec.ridge.factors, 0, {m: s for m, s in spec.fused if m not in followers})
    bases = [balanced.change_of_basis(mode, own) for mode, own in enumerate(point.factors)]

    def ridge(mode: int) -> np.ndarray:
        if spec.has_ridge:
            return np.full(len(bases[mode]), penalty.ridge(balanced, mode))
        squares = np.mean(point.factors[mode] ** 2 + loading_variances(model, mode), axis=0)
        return np.where(
            bases[mode].diagonal() != 0, bases[mode].diagonal() ** 2 / (squares + 1e-100), 1
        )

    by_mode = [RowPrior(ridge(m), b, slabs=_slabs(model, m, b)) for m, b in enumerate(bases)]
    return replace(record, row_priors=by_mode, symmetric_core=spec.symmetric_modes)


def usual_prior(record: FitRecord, growth: Growth, unknowns: Sequence[Unknowns]) -> RowPrior:
    """Return the prior of all of a new slice's unknowns, if nothing else is known of it."""
    return replace(record.row_priors[growth.modes[0]], ridge=by_unknown(unknowns, "ridge"))


def with_pool(
    prior: RowPrior, model: LowRankModel, growth: Growth, unknowns: Sequence[Unknowns]
) -> RowPrior:
    """Return the prior with the pool of the model's slices, if its fit pooled them."""
    spec, record, mode = spec_of(model), record_of(model), growth.modes[0]
    point, weights = parts_of(model)
    if prior.typical is not None and not growth.n_kept:  # from before they were replaced
        return prior
    has_counts = tuple(map(len, record.slice_counts)) == point.shape
    if not has_counts or not (counts := group_counts(record.slice_counts, growth.modes)).any():
        return prior.with_pool_of(None)
    point = replace(point, offset=point.offset + spec.level)
    slices = Slices(point.with_rows_for(mode), growing_group(growth, spec), weights)
    average = average_row(slices, seen_shares(counts), spec.family)
    rows = rows_of(
        unknowns, slices.placed(np.vstack([slices.rows, average])).without_rows_for(mode)
    )
    return replace(prior.pooled(rows[:-1], counts, record.dispersion), centre=rows[-1])


def with_all_pools(model: LowRankModel) -> FitRecord:
    """Return the record with each mode's pool, so that it no longer needs the slices' counts."""
    record, axes = with_row_priors(model), axes_of(model)
    priors = list(record.row_priors)
    for mode, prior in enumerate(priors):
        growth = Growth(axes, axes, (mode,), 0)
        unknowns = unknowns_for(model, growth, record)
        pooled = with_pool(usual_prior(record, growth, unknowns), model, growth, unknowns)
        priors[mode] = prior.with_pool_of(pooled)
    return replace(record, row_priors=priors)


def _own_options(model: LowRankModel, growth: Growth, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return by source the side information of the growing mode, and refuse any other."""
    first, sides = growth.modes[0], record_of(model).sides
    group = next((g for g in spec_of(model).ties if first in g), growth.modes)
    others = [(mode,) for mode in range(len(model.shape)) if mode not in group]
    found = by_group(given, growth.new, [group, *others])
    for modes, sources in found.items():
        what = f"{next(iter(sources))} of {growth.old.name(modes[0])}"
        if modes != group:
            raise ValueError(f"The new slices are of another mode, so leave out the {what}.")
        if first not in sides:
            raise ValueError(f"The model was fitted without {what}. Leave them out.")
    return found.get(group, {})


def with_side_information(
    prior: RowPrior,
    model: LowRankModel,
    growth: Growth,
    unknowns: Sequence[Unknowns],
    given: Mapping[str, Any],
) -> RowPrior | None:
    """Return each new entity's own prior, or None if its mode had no side information."""
    values, sides = _own_options(model, growth, given), record_of(model).sides
    if (learned := sides.get(growth.modes[0])) is None:
        return None
    known = read_more(values, growth.new, growth.modes, growth.n_kept, learned.reading)
    rows, old = learned.rows(known, growth.n_new), parts_of(model)[0]

    def moments(fits: ColumnFits | None) -> np.ndarray:
        mean, variance = fits.moments(*rows) if fits else np.zeros((2, growth.n_new, old.rank))
        return np.array([mean, np.sqrt(variance)])

    loadings, modes = moments(learned.loadings), set(growth.modes) & set(old.effects)
    effects = {mode: moments(sides[mode].effect)[..., 0] for mode in modes}
    points = (
        Parameters(0.0, [loadings[k]] * len(old.shape), {m: e[k] for m, e in effects.items()})
        for k in range(2)
    )
    mean, spread = (rows_of(unknowns, point) for point in points)
    ridge = np.divide(1, spread**2, out=prior.ridge + 0 * mean, where=np.abs(spread) > 1e-12)
    return replace(prior, mean=mean, ridge=ridge).with_pool_of(None)
