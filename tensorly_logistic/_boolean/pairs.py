"""Arrange free parts as shared modes need them: each beside its reverse, with the roles swapped."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._forms.parameters import Factors, partners, unit_columns

_SAME = 0.5  # the product of cosines from which one part counts as another's reverse
_FAINT = 0.05  # of a part's rate, with which its reverse starts if the free fit had none


def _places(senders: np.ndarray, receivers: np.ndarray, rank: int) -> dict[int, int]:
    """Return by column the free part that it gets. Earlier parts are served first."""
    cosines = unit_columns(senders).T @ unit_columns(receivers)
    are_reverses, places = cosines * cosines.T > _SAME, dict[int, int]()
    for part in range(senders.shape[1]):
        beside = [k + 1 for k, other in places.items() if k % 2 == 0 and are_reverses[part, other]]
        alone = [rank - 1] * bool(rank % 2 and are_reverses[part, part])
        wishes = [*beside, *alone, *range(0, rank - 1, 2)]
        if free := [k for k in wishes if k < rank and k not in places]:
            places[free[0]] = part
    return places


def in_pairs(factors: Factors, shared: Sequence[int], rank: int) -> list[np.ndarray]:
    """Return ``rank`` columns in each mode, given parts that have their heaviest first."""
    first, second = shared
    other = min(set(range(len(factors))) - set(shared))
    paired, partner = [np.zeros((len(factor), rank)) for factor in factors], partners(rank)
    places = _places(factors[first], factors[second], rank)
    for column in range(rank):
        if (part := places.get(column, places.get(partner[column]))) is not None:
            for mode, factor in enumerate(factors):
                paired[mode][:, column] = factor[:, part]
            paired[other][:, column] *= 1 if column in places else _FAINT
    leads = np.arange(rank) % 2 == 0
    entities = np.where(leads, paired[first], paired[second][:, partner])
    for column in (k for k in places if k % 2 or partner[k] == k):  # its own scale is lost
        own = paired[first][:, column].sum() * paired[second][:, column].sum()
        paired[other][:, column] *= own / entities[:, [column, partner[column]]].sum(axis=0).prod()
    paired[first], paired[second] = entities, entities[:, partner]
    return paired
