"""Find what the rows of thin slices could be, for the slices of a fit and for new ones alike.

The prior is the empirical one: a thin slice is like one of its well-seen peers, or else like a
constant. Its cells weigh those by Bayes' rule. With n cells, its own fitted row gets the
credibility weight n / (n + n0), and that posterior the rest (Bühlmann, 1967).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._bayes.bound import n_copies
from .._cells.base import Observations
from .._cells.rules import NO_NUMBERS
from .._families.base import SIGNS, Cells, Family
from .._families.mixed import SliceCensus
from .._forms.point import Parameters
from .._io.container import Data
from .._model.base import (
    AnyModel,
    LowRankModel,
    aligned_to,
    averaging_over,
    parameters_of,
    parts_of,
    record_of,
    spec_of,
    with_pivots,
    with_record,
)
from .._model.predictive import excesses
from .._model.record import Peers, typical_count
from .._model.scoring import cells_where, in_own_unit
from .._objective.problem import best_constant
from .._objective.spec import Spec, problem_for, weighed
from .._point.rows import cells_of_a_slice, group_counts
from .._util.backend import NUMPY
from .._util.listed_numbers import typical_weight

_THIN = 0.5  # of a typical slice's cells; above this, the chosen penalty suits a slice
_ROUNDING = 1e-5  # of a count that was added up in single precision
_MOST_PEERS = 64  # more catch rarer kinds of slice, but each costs as much as a prediction
_FEWEST_OUTCOMES = 2048  # that are drawn to compare the peers
_LEAST_DOUBT = 0.01  # a smaller weight on the peers is not worth their cost
_HEDGES = np.geomspace(1 / 256, 1, 17)  # the constant's shares that are tried


class _Spread(NamedTuple):
    """This says how far the slices of a mode differ."""

    constant: float  # the one predictor that suits them best
    hedge: float  # the constant's share in the prediction of a slice from the others
    worth: float  # n0, the number of cells that tell as much of a slice as the others do


def _chosen_peers(point: Parameters, mode: int, is_thick: np.ndarray) -> np.ndarray:
    """Return the well-seen slices, or of many an even sample in the order of their levels."""
    if len(found := np.flatnonzero(is_thick)) <= _MOST_PEERS:
        return found
    factors = [f if m == mode else f.mean(0, keepdims=True) for m, f in enumerate(point.factors)]
    effects = {m: e if m == mode else e.mean(keepdims=True) for m, e in point.effects.items()}
    flat = replace(point, factors=factors, effects=effects)
    levels = flat.fibres(mode, [np.zeros(1, int)] * len(factors))[found, 0]
    marks = (np.arange(_MOST_PEERS) + 0.5) * len(found) / _MOST_PEERS
    return found[np.argsort(levels, kind="stable")[marks.astype(int)]]


def _has_alike_slices(model: LowRankModel, mode: int) -> bool:
    """Tell whether nothing but their cells tells a mode's slices apart."""
    spec, varying = spec_of(model), spec_of(model).covariates
    own = {spec.family.slice_mode, *spec.fixed_modes, *dict(spec.fused), *record_of(model).sides}
    return mode not in own | set(varying.modes.values() if varying else ())


def cell_counts(cells: Observations, family: Family) -> list[np.ndarray]:
    """Return by mode each slice's number of cells, whatever their weights and trials."""
    return cells.with_numbers(NO_NUMBERS).slice_counts(family)


def with_peers(model: AnyModel, data: Data, counts: Sequence[np.ndarray]) -> AnyModel:
    """Return a fit that knows each mode's peers, and averages over them in its thin slices."""
    spec, point = spec_of(model), parts_of(with_pivots(model, is_for_users=False))[0]
    if spec.family.share_mode is not None:  # a share is no function of one cell's predictor
        return model
    peers, whole = {}, parameters_of(model)
    n_cells = cell_counts(data.cells, spec.family) if data.cells.numbers.given else counts
    groups = [g for g in spec.groups(len(data.shape)) if _has_alike_slices(model, g[0])]
    for group in groups:
        seen = group_counts(n_cells, group)
        is_thick = seen >= _THIN * typical_count(seen)
        chosen, enough = _chosen_peers(whole, group[0], is_thick), seen[is_thick].min() / len(group)
        for mode in group:
            effects = point.effects[mode][chosen] if mode in point.effects else None
            nobody = np.full(len(seen), -1), np.empty((0, len(chosen) + 1), "float32")
            peers[mode] = Peers(point.factors[mode][chosen], effects, enough, data.unit, *nobody)
    model = with_record(model, replace(record_of(model), peers=peers))
    for group in groups:
        weighted = group_counts(counts, group) * data.unit
        model = with_thin_slices(model, data, group, group_counts(n_cells, group), weighted)
    return model


def _outcomes(
    spec: Spec, indices: Sequence[np.ndarray], predictors: np.ndarray
) -> tuple[Cells, np.ndarray]:
    """Return values that a random peer could have, for each cell, and how likely they are."""
    family, n_cells = spec.family, len(indices[0])
    if family.coding == SIGNS:  # a sample would miss rare ones
        chances = family.mean(predictors, 1.0).mean(axis=0)
        return Cells(np.repeat([0.0, 1.0], n_cells)), np.append(1 - chances, chances)
    slices = None if family.slice_mode is None else indices[family.slice_mode]
    usual = typical_weight(family.sized(spec.sizes).get("exposure"))
    exposure = np.where(family.takes("exposure")[0 if slices is None else slices], usual, 1.0)
    rng, family = np.random.default_rng(0), family.at(indices, len(indices))
    picked = predictors[rng.integers(len(predictors), size=n_cells), np.arange(n_cells)]
    try:
        values = family.draw(rng, picked, exposure)
    except TypeError:  # a user's family need not have a sampler
        values = family.mean(picked, exposure)
    return Cells(1.0 * values, offsets=np.log(exposure), slices=slices), np.ones(n_cells)


def _best_constant(family: Family, cells: Cells) -> float:
    start = family.first_constant(SliceCensus(cells))
    return best_constant(lambda at: family.terms(cells, at).sum(axis=1), start)[0]


def _spread(model: LowRankModel, mode: int, peers: Peers) -> _Spread:
    """Predict each peer from the others, on outcomes that the peers themselves would give.

    With r unknowns, an estimate from n cells is off by r / 2n nats in each cell. The others are
    off by their divergence from the peer, and n0 is where the two meet.
    """
    spec, point = spec_of(model), averaging_over(model, {mode: peers}).points[mode]
    family, indices = spec.family, cells_of_a_slice(point.shape, mode)
    indices = [np.tile(index, -(-_FEWEST_OUTCOMES // len(index))) for index in indices]
    predictors, origins = point.fibres(mode, indices), family.origins_at(indices)
    cells, masses = _outcomes(spec, indices, predictors)
    predictors = np.tile(predictors, len(masses) // predictors.shape[1])
    counted = cells._replace(weights=masses, offsets=cells.shifted(origins + 0 * masses))
    constant = _best_constant(family, counted)
    losses = excesses(family, cells, np.vstack([predictors, constant + origins + 0 * masses]))
    chances = softmax(-losses / record_of(model).dispersion, axis=0) + 1e-15
    own, flat, count = chances[:-1], chances[-1], len(predictors)
    others = (own.sum(axis=0) - own) / (count - 1) if count > 1 else flat
    shares = own / own.sum(axis=0) * masses / masses.sum()
    gaps = [np.vdot(shares, np.log(own / ((1 - e) * others + e * flat))) for e in _HEDGES]
    hedge = _HEDGES[np.argmin(gaps)] if count > 1 else 0.5
    n_unknowns = point.own_freedom(mode) / count + (peers.effects is not None)
    return _Spread(constant, hedge, (n_unknowns + 1) / (2 * max(min(gaps), 1e-12)))


def _log_likelihoods(
    model: LowRankModel, data: Data, peers: Mapping[int, Peers], floor: float
) -> np.ndarray:
    """Return that of each thin slice's cells in all its roles, by peer and for the constant."""
    first = next(iter(peers.values()))
    totals = np.zeros((len(first.weights), len(first.rows) + 1))
    if not data.cells.n_observed:
        return totals
    part = aligned_to(with_record(model, replace(record_of(model), peers=peers)), data.axes)
    averaging, (spec, point) = averaging_over(part, record_of(part).peers), in_own_unit(part)
    data, family = weighed(data, spec), spec.family
    scale = data.unit / first.unit / n_copies(problem_for(data.cells, spec))
    for indices, cells, predictor in cells_where(data.cells, point, averaging.are_thin):
        for mode, each in averaging.peers.items():
            chosen = each.places[indices[mode]] >= 0
            own, at = cells.taken(chosen), [index[chosen] for index in indices]
            tried = predictor[chosen] + averaging.shifts(mode, at) / family.unit
            logs = -excesses(family, own, tried) / record_of(model).dispersion
            hedged = np.logaddexp(np.log1p(-floor) + logs, np.log(floor) + logs[-1])
            totals += NUMPY.sum_rows(own.weighted(hedged).T, each.places[at[mode]], len(totals))
    return totals * scale


def _posterior(
    model: LowRankModel, data: Data, peers: Mapping[int, Peers], hedge: float
) -> np.ndarray:
    """Return each thin slice's weights on the peers and, last, on the constant."""
    count = len(next(iter(peers.values())).rows)
    # No peer is trusted in every cell, and none is ruled out before the cells have spoken.
    floor, unlike = min(hedge, 1 / (count + 1)), min(hedge, count / (count + 1))
    prior = np.append(np.full(count, (1 - unlike) / count), unlike)
    chances = softmax(_log_likelihoods(model, data, peers, floor) + np.log(prior), axis=1)
    return (1 - floor) * chances + floor * (np.arange(count + 1) == count)


def with_thin_slices(
    model: AnyModel, data: Data, modes: Sequence[int], n_cells: np.ndarray, counts: np.ndarray
) -> AnyModel:
    """Return the model that averages in the thin ones among the last slices of these modes.

    Those have ``n_cells`` in all the modes together, or ``counts`` by their weights and trials.
    """
    record = record_of(model)
    if any(mode not in record.peers for mode in modes):
        return model
    first = record.peers[modes[0]]
    is_thin = n_cells < first.enough * len(modes) * (1 - _ROUNDING)
    if not is_thin.any():
        return model
    constant, hedge, worth = _spread(model, modes[0], first)
    doubts = worth / (worth + counts / first.unit)
    is_thin &= doubts >= _LEAST_DOUBT
    places = np.pad(np.cumsum(is_thin) * is_thin, (len(first.places) - len(counts), 0)) - 1
    blank = np.zeros((is_thin.sum(), len(first.rows) + 1))
    new = {
        m: replace(record.peers[m], places=places, weights=blank, constant=constant) for m in modes
    }
    weights = (_posterior(model, data, new, hedge) * doubts[is_thin, None]).astype("float32")
    peers = {m: replace(new[m], weights=weights).after(record.peers[m]) for m in modes}
    return with_record(model, replace(record, peers={**record.peers, **peers}))
