"""Let doubt about the components reach the members, through the agreement of several searches.

One search takes its components as given. Where others fit about as well, searches with other seeds
end at those. So a member's chance is its average over the searches, with their components matched.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._forms.parameters import as_in_mode, unit_columns
from .._objective.problem import Group
from .members import Judged
from .sparse.state import by_mode

_SURE = 0.95  # the chance from which users take a member for granted
#: Of the search whose components are shown. A clear component that no other search has is then a
#: toss-up. With equal weights it would go, and nothing would predict its cells.
_OWN_WEIGHT = 0.55


def _aligned(own: Judged, other: Judged) -> dict[Group, np.ndarray]:
    """Return the other's chances for the columns that match our own, with our signs."""
    found = {group: np.zeros(each.shape) for group, each in own.chances.items()}
    if not own.chances or not other.chances:
        return found
    means = (by_mode(each.posterior.factors, "mean") for each in (own, other))
    cosines = np.array([unit_columns(a).T @ unit_columns(b) for a, b in zip(*means, strict=True)])
    ours, theirs = linear_sum_assignment(np.abs(cosines).prod(axis=0), maximize=True)
    for group, chances in other.chances.items():
        for mode in group:  # in shared modes, either of a column's two components can show it
            matched = as_in_mode(group, mode, chances)[..., theirs]
            in_mode = np.zeros(found[group].shape)
            in_mode[..., ours] = np.where(cosines[mode, ours, theirs] < 0, matched[::-1], matched)
            found[group] = np.maximum(found[group], as_in_mode(group, mode, in_mode))
    return found


def _comes_back(own: Judged, other: Judged) -> bool:
    theirs = _aligned(own, other)
    return all(np.all(theirs[g][each >= _SURE] > 0.5) for g, each in own.chances.items())


def agree(first: Judged, second: Judged) -> bool:
    """Tell whether two searches have as many components, and list each other's sure members."""
    is_same_rank = first.posterior.rank == second.posterior.rank
    return is_same_rank and _comes_back(first, second) and _comes_back(second, first)


def _overlap(own: Judged, other: Judged) -> float:
    """Return Dice's coefficient of two searches' chances."""
    theirs = _aligned(own, other)
    shared = sum(np.vdot(each, theirs[group]) for group, each in own.chances.items())
    sizes = sum(np.vdot(each, each) for search in (own, other) for each in search.chances.values())
    return float(2 * shared / sizes) if sizes else 1.0


def most_typical(searches: Sequence[Judged]) -> int:
    """Return the position of the search that has most in common with the others."""
    others = ([other for other in searches if other is not own] for own in searches)
    totals = [
        sum(_overlap(own, each) for each in rest)
        for own, rest in zip(searches, others, strict=True)
    ]
    return int(np.argmax(np.round(totals, 9)))


def averaged_chances(own: Judged, searches: Sequence[Judged]) -> dict[Group, np.ndarray]:
    """Return for one search's loadings the chance of the sign that they have there."""
    others = [_aligned(own, each) for each in searches if each is not own] or [dict(own.chances)]
    found = {}
    for group, chances in own.chances.items():
        theirs = np.mean([each[group] for each in others], axis=0)
        positive, negative = _OWN_WEIGHT * chances + (1 - _OWN_WEIGHT) * theirs
        found[group] = np.where(own.posterior.factors[group].mean < 0, negative, positive)
    return found
