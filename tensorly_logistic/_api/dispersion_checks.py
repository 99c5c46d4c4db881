"""Notice where cells vary around a fit in ways that its family does not allow for."""

from __future__ import annotations

import numpy as np

from .._families.base import Cells
from .._families.mixed import Mixed
from .._families.numeric import Poisson
from .._families.registry import OF_SLICES
from .._forms.point import Parameters
from .._io.read import slice_ranges
from .._objective.problem import Problem
from .._point.nuisance import sampled_predictions
from .._util.backend import NUMPY
from .._util.labels import Axes, label_text
from .._util.notices import warn
from ..exceptions import DispersionWarning

_CLEAR_OVERDISPERSION = 2.0  # times Poisson's variance
_PLAINLY_UNEVEN = 4.0  # times the median slice's variance, or that many times less
_UNEVEN = 1.2  # likewise, if the evidence may have taken such noise for a component
_BEYOND_CHANCE = 4.0  # standard errors, by which a slice must pass that too
_FEWEST_CELLS = 10  # of a slice whose variance is compared
_LEAST_COUNT = 3.0  # as a mean; smaller counts vary as their mean says, whatever the dispersion


def _overdispersion(cells: Cells, means: np.ndarray, groups: np.ndarray) -> np.ndarray:
    squares, expected = (
        np.bincount(groups, cells.weighted(x)) for x in ((cells.values - means) ** 2, means)
    )
    return squares / (expected + 1e-300)


def _warn_of_overdispersion(ratio: float, counts: str) -> None:
    if ratio > _CLEAR_OVERDISPERSION:
        warn(
            f"{counts} are overdispersed: they vary {ratio:.3g} times as much around the fit as "
            "Poisson counts would. Use family='negative_binomial', or a higher rank.",
            DispersionWarning,
        )


def _check_poisson_slices(problem: Problem, family: Mixed, point: Parameters, axes: Axes) -> None:
    (cells, predictor), indices = sampled_predictions(problem, point), problem.cells.sample[0]
    means = family.at(indices, len(indices)).mean(predictor, 1.0)
    ratios = _overdispersion(cells, means, indices[family.along])
    ratios *= np.array(family.names[: len(ratios)]) == "poisson"
    label = label_text(axes.ticks(family.along)[ratios.argmax()])
    _warn_of_overdispersion(ratios.max(), f"The counts of {label}")


def _unevenness(index: np.ndarray, excess: np.ndarray) -> tuple[float, float, int, int]:
    """Return a sure margin from the median slice, the ratio of the extremes, and those two."""
    counts, totals = (np.bincount(index, x) for x in (None, excess))
    if len(slices := np.flatnonzero(counts >= _FEWEST_CELLS)) < 2:
        return 0.0, 1.0, 0, 0
    logs = np.log(totals[slices].clip(0) / counts[slices] + 1e-4)
    margins = np.abs(logs - np.median(logs)) - _BEYOND_CHANCE * np.sqrt(2 / counts[slices])
    return margins.max(), np.exp(np.ptp(logs)), slices[logs.argmin()], slices[logs.argmax()]


class UnevenNoise(Exception):
    """This ends a fit, so that it can start again with a dispersion for each slice of a mode."""

    def __init__(self, mode: int) -> None:
        self.mode = mode


def _can_have_own_noise(problem: Problem, mode: int) -> bool:
    """Tell whether a mode is not tied, and each of its slices varies."""
    if (
        (mode,) not in problem.groups
        or not problem.fit_offset
        or problem.family.name not in OF_SLICES
    ):
        return False
    return bool(np.less(*slice_ranges(problem.cells, mode)).all())


def _check_evenness(problem: Problem, point: Parameters, axes: Axes, enough: float) -> None:
    """Raise `UnevenNoise` if one mode's slices differ by ``enough`` times in their noise."""
    (cells, predictor), family = sampled_predictions(problem, point), problem.family
    counted = family.mean(predictor, 1.0) > _LEAST_COUNT if isinstance(family, Poisson) else ...
    excess = family.excess_and_slope(NUMPY, cells, predictor)[0][counted]
    by_mode = [_unevenness(index[counted], excess) for index in problem.cells.sample[0]]
    margin, ratio, *extremes = by_mode[mode := by_mode.index(max(by_mode))]
    if margin > np.log(enough) and _can_have_own_noise(problem, mode):
        raise UnevenNoise(mode)
    if margin <= np.log(_PLAINLY_UNEVEN):
        return
    low, high = map(label_text, axes.ticks(mode)[extremes])
    warn(
        f"The slices of {axes.name(mode)} differ in their noise: {high} varies {ratio:.3g} times "
        f"as much around the fit as {low}. Noisy ones can pass for components. They would get "
        "their own dispersion in a fit with an offset, if the mode were not tied and no slice "
        "were constant or empty.",
        DispersionWarning,
    )


def check_dispersion(
    problem: Problem, point: Parameters, axes: Axes, chose_rank: bool
) -> dict[str, float]:
    """Act on a doubtful dispersion. For a Poisson fit, report sum((y - mean)**2) / sum(mean)."""
    family = problem.family
    if isinstance(family, Mixed) and "poisson" in family.names:
        _check_poisson_slices(problem, family, point, axes)
    if hasattr(family, "dispersion"):
        is_wary = chose_rank and point.weights().any()
        _check_evenness(problem, point, axes, _UNEVEN if is_wary else _PLAINLY_UNEVEN)
    if type(family) is not Poisson:
        return {}
    cells, predictor = sampled_predictions(problem, point)
    (ratio,) = _overdispersion(cells, family.mean(predictor, 1), np.zeros(len(predictor), int))
    _warn_of_overdispersion(ratio, "The counts")
    return {"overdispersion": float(ratio)}
