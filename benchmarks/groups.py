"""Real tensors whose groups are known, their shuffles, and the score of a list of members."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import non_negative_parafac_hals

KNOWN = ("school", "aucs", "zoo", "aml", "circles_348", "circles_414")
_SPARE = 3  # components beyond the number of groups
_CUT = 0.3  # of a column's largest loading, from which least squares counts a member


class Grouped(NamedTuple):
    name: str
    tensor: np.ndarray
    groups: np.ndarray  # slices of mode 0 by groups
    is_network: bool

    @property
    def rank(self) -> int:
        return self.groups.shape[1] + _SPARE

    @property
    def options(self) -> dict[str, Any]:
        return {"symmetric_modes": (0, 1)} if self.is_network else {}

    def reordered(self, order: np.ndarray) -> np.ndarray:
        return self.tensor[order][:, order] if self.is_network else self.tensor[order]

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        """Each column in its own order, or ties drawn anew from how busy their slices are."""
        if not self.is_network:
            return rng.permuted(self.tensor, axis=0)
        ties = np.nan_to_num(self.tensor)
        rates = np.full(ties.shape, ties.sum())
        for mode in range(ties.ndim):
            others = tuple(set(range(ties.ndim)) - {mode})
            rates *= ties.sum(axis=others, keepdims=True) / ties.sum()
        return np.where(np.isnan(self.tensor), np.nan, as_network(rng.poisson(rates) > 0))


def as_network(tensor: np.ndarray) -> np.ndarray:
    """The cells below the diagonal of the first two modes, mirrored, with a missing diagonal."""
    first, second = np.indices(tensor.shape, sparse=True)[:2]
    return np.where(
        first == second, np.nan, np.where(first > second, tensor, tensor.swapaxes(0, 1))
    )


def stored(name: str) -> Any:
    """The arrays in checks/NAME.npz of the data folder, or None. They have no public copy."""
    path = Path(os.environ.get("TENSORLY_LOGISTIC_DATA", ""), "checks", f"{name}.npz")
    return np.load(path) if path.exists() else None


def grouped_tensors() -> Iterator[Grouped]:
    for name in KNOWN:
        if (arrays := stored(name)) is not None:
            is_network = "symmetric" in arrays and bool(arrays["symmetric"])
            yield Grouped(name, arrays["x"].astype(float), arrays["groups"] > 0, is_network)


def held_out(
    tensor: np.ndarray, is_network: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The tensor without a fifth of its cells, and their mask. Mirrored cells go together."""
    test = rng.random(tensor.shape) < 0.2
    test = (as_network(test) == 1 if is_network else test) & ~np.isnan(tensor)
    return np.where(test, np.nan, tensor), test


def listed(model: Any, mode: int = 0) -> np.ndarray:
    """Slices by groups: each pattern's members of either sign."""
    is_member = np.asarray(model.inclusion_probabilities[mode]) > 0.5
    loadings = (np.asarray(model.factors[mode]) * is_member)[:, np.array(model.roles) == "pattern"]
    sides = np.hstack([loadings > 0, loadings < 0])
    return sides[:, sides.any(axis=0)]


def sure_and_kept(first: Any, second: Any) -> np.ndarray:
    """The members that one model states at 0.95 or more, and how many of those another lists."""
    ours, theirs = (np.flatnonzero(np.array(m.roles) == "pattern") for m in (first, second))
    pairs = zip(first.factors, second.factors, strict=True)
    cosines = np.array([a[:, ours].T @ b[:, theirs] for a, b in pairs])
    rows, columns = linear_sum_assignment(np.abs(cosines).prod(axis=0), maximize=True)
    counts = np.zeros(2)
    for mode, signs in enumerate(np.sign(cosines[:, rows, columns])):
        sure = first.factors[mode] * (first.inclusion_probabilities[mode] >= 0.95)
        other = second.factors[mode] * (second.inclusion_probabilities[mode] > 0.5)
        products = sure[:, ours[rows]] * other[:, theirs[columns]] * signs
        counts += np.count_nonzero(sure[:, ours]), np.sum(products > 0)
    return counts


def by_least_squares(data: Grouped) -> np.ndarray:
    """The groups that a reader takes from TensorLy's non-negative fit."""
    loadings = non_negative_parafac_hals(np.nan_to_num(data.tensor), data.rank, random_state=0)[1][
        0
    ]
    return loadings > _CUT * loadings.max(axis=0)


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """Each group's best F1 among the other side's groups, averaged within and then over sides."""
    if not first.size or not second.size:
        return 0.0
    shared = first.T.astype(float) @ second
    scores = 2 * shared / np.add.outer(first.sum(axis=0), second.sum(axis=0))
    return float(np.mean([scores.max(axis=side).mean() for side in (0, 1)]))
