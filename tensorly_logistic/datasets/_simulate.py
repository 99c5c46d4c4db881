"""Simulate binary tensors with a planted truth."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._api.cp import logistic_parafac
from .._api.engines import sparsity_constraints
from .._api.spec import mode_groups
from .._families.binary import Logit
from .._forms.forms import whole_tensor
from .._forms.point import Parameters, unit_columns
from .._model.kinds import LogisticCPTensor
from .._objective.constraints import L0
from .._util.backend import NUMPY, Placement, active_ops, to_host
from .._util.checks import (
    RandomState,
    as_list,
    check_integer,
    check_number,
    check_shape,
    is_number,
    seed_from,
)
from .._util.labels import Axes
from .._util.results import Record
from .._util.types import ByComponent, Limits, Modes
from ..exceptions import ConvergenceWarning
from ._real import Dataset


def _read_shape(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(check_integer("Each size in shape", size, 1) for size in as_list(shape))
    check_shape(sizes)
    return sizes


def baseline_weight(
    shape: Sequence[int], rank: int = 1, *, n_draws: int = 5, random_state: RandomState = None
) -> float:
    """Return the paper's noise level: the mean weight of unpenalised fits to fair coin flips.

    Each fit is MM-ALS for at most 50 iterations. Where slices are small the fit
    diverges, and the result then depends on that limit.

    Examples
    --------
    >>> 20 < tlog.datasets.baseline_weight((30, 30, 30), n_draws=1) < 40
    True
    """
    rng, sizes, weights = np.random.default_rng(seed_from(random_state)), _read_shape(shape), []
    for _ in range(check_integer("n_draws", n_draws, 1)):
        noise = active_ops().send(rng.random(sizes) < 0.5)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            weights.append(
                to_host(logistic_parafac(noise, rank, 50, solver="als", l2_reg=0).weights)
            )
    return float(np.mean(weights))


def _by_component(name: str, values: Any, rank: int) -> np.ndarray:
    items = [values] * rank if is_number(values) else as_list(values)
    if len(items) != rank:
        raise ValueError(f"{name} needs one number, or one for each of the {rank} components.")
    return np.array([check_number(name, item) for item in items])


def simulate(
    shape: Sequence[int],
    rank: int = 1,
    *,
    weights: ByComponent = None,
    snr: ByComponent = None,
    baseline: float | None = None,
    ratio: str | Limits = 1.0,
    offset: float = 0.0,
    symmetric_modes: Modes = None,
    random_state: RandomState = None,
) -> Record:
    """Draw a tensor from the spiked model: Gaussian unit columns on random supports.

    Parameters
    ----------
    shape : sequence of int
    rank : int
    weights : float or sequence, optional
        The components' weights. Give these or ``snr``.
    snr : float or sequence, optional
        The weights as multiples of ``baseline``; 3 if neither is given.
    baseline : float, optional
        By default, :func:`baseline_weight` for this shape and rank.
    ratio : float, list or dict
        The share of nonzero loadings, as in :func:`~tensorly_logistic.sparse_logistic_parafac`.
    offset : float
    symmetric_modes : tuple of modes, optional
        Modes that share a factor. Mirrored cells are still drawn independently.
    random_state : int, Generator or RandomState, optional
        By default each call gives a new draw.

    Returns
    -------
    dict
        With ``tensor``, the model ``truth`` and the ``baseline`` used, also as attributes.

    Examples
    --------
    >>> data = tlog.datasets.simulate((40, 30, 20), 2, weights=[200, 100], random_state=0)
    >>> model = tlog.logistic_parafac(data.tensor, 2)
    >>> tlog.metrics.mean_vector_error(model, data.truth) < 0.2
    True
    """
    axes, rank = Axes(_read_shape(shape)), check_integer("rank", rank, 1)
    seed = None if random_state is None else seed_from(random_state)
    if weights is not None and (snr is not None or baseline is not None):
        raise ValueError("Give either weights, or snr and baseline, but not both.")
    if weights is None:
        baseline = (
            baseline_weight(shape, rank) if baseline is None else check_number("baseline", baseline)
        )
        weights = list(baseline * _by_component("snr", 3 if snr is None else snr, rank))
    sizes, rng = _by_component("weights", weights, rank), np.random.default_rng(seed)
    factors = _sparse_factors(axes, rank, ratio, symmetric_modes, rng)
    point = Parameters(check_number("offset", offset, -np.inf), [factors[0] * sizes, *factors[1:]])
    chance = Logit().probability(NUMPY, whole_tensor(point.columns(), Placement(NUMPY)))
    put = Placement(active_ops()).put
    truth = LogisticCPTensor((put(sizes), [put(factor) for factor in factors]), offset)
    return Dataset(tensor=put(rng.random(axes.shape) < chance), truth=truth, baseline=baseline)


def _sparse_factors(
    axes: Axes, rank: int, ratio: Any, symmetric_modes: Any, rng: np.random.Generator
) -> list[np.ndarray]:
    groups = mode_groups(symmetric_modes, axes)
    supports, factors = sparsity_constraints(L0, "ratio", ratio, axes, groups, rank), {}
    for group in groups:
        loadings = rng.standard_normal((axes.shape[group[0]], rank))
        if group in supports:
            loadings[rng.random(loadings.shape).argsort(axis=0) >= supports[group].bounds] = 0
        factors.update(dict.fromkeys(group, unit_columns(loadings)))
    return [factors[mode] for mode in range(len(axes.shape))]
