"""A record says how a model was fitted. Later operations read it, and never ``info``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._families.base import Family
from .._forms.point import Parameters
from .._io.covariates import Covariates
from .._model.side import Sides
from .._model.summary import Contents
from .._util.listed_numbers import CellNumbers
from .inclusion import Inclusion
from .row_prior import RowPriors

ModeTuple = tuple[int, ...]
Rows = Mapping[int, np.ndarray | slice]  # by mode, in a new order of the modes: the slices kept


@dataclass(frozen=True)
class Ridge:
    """The penalty is ``factors * |loadings|**2 / 2 + effects * |main effects|**2 / 2``."""

    factors: float = 1.0
    effects: float = 1.0
    is_chosen: bool = False  # by the fit itself, which then also pools slices with few cells


class Calibration(NamedTuple):
    """A model's predictor is ``slope`` times the one that its fit found, plus ``shift``."""

    slope: float = 1.0
    shift: float = 0.0
    unlisted_share: float | None = None  # of all facts, if it is the log-odds of an unlisted one

    def applied(self, point: Parameters) -> Parameters:
        stretched = point.times(self.slope)
        return replace(stretched, offset=stretched.offset + self.shift)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """This holds a fit's family, structure and penalty. The defaults suit a hand-made model."""

    #: The distribution of a cell, with its link and its learned parameters.
    family: Family
    #: Each cell's trials or exposure. Modes along which they are constant may have size 1.
    sizes: CellNumbers = None
    #: Each cell's weight in the loss, in the same form.
    weights: CellNumbers = None
    #: The sum of each fibre's observed counts, in a multinomial fit.
    totals: np.ndarray | None = None
    #: The categories that the values 0, 1, ... stand for.
    level_names: tuple[Any, ...] = ()
    #: The data's spread, by which a Gaussian fit divides the predictor before it penalises it.
    unit: float = 1.0
    #: Numbers by cell that add to the predictor, with their coefficients.
    covariates: Covariates | None = None

    fit_offset: bool = True
    symmetric_modes: tuple[ModeTuple, ...] = ()
    shared_modes: ModeTuple = ()
    #: The modes of a Tucker model that have a factor. None means all.
    factor_modes: ModeTuple | None = None
    fixed_modes: ModeTuple = ()
    non_negative: ModeTuple = ()
    #: Pairs of a mode and the strength of its fused lasso.
    fused: tuple[tuple[int, float], ...] = ()
    #: By mode, the limits on sparsity or None. A dense CP model has no entries.
    bounds: tuple[Any, ...] = ()
    #: The chances that loadings are not zero, if evidence chose the support.
    inclusion: Inclusion | None = None
    #: What the fit saw inside and outside each pattern, if the model has members.
    contents: Contents | None = None

    #: The algorithm, or None if no fit made the model.
    solver: str | None = None
    ridge: Ridge = Ridge()
    #: How a stochastic fit stretched and shifted its predictor at the end.
    calibration: Calibration = field(default_factory=Calibration)
    #: By mode, the name of a Bayesian fit's prior.
    priors: tuple[str, ...] = ()
    #: What a Bayesian fit learned from features, similarities and positions.
    sides: Sides | None = None
    #: What undetected components add to a Bayesian model's intervals; None if nothing widens them.
    undetected_std: float | None = None

    #: By mode, each slice's number of cells, if the fit pooled the slices that have few.
    slice_counts: tuple[np.ndarray, ...] = ()
    #: How many times as much as their family says its cells varied, if it pooled them.
    dispersion: float = 1.0

    #: The modes whose slices a fold-in has replaced.
    folded_modes: ModeTuple = ()
    #: The fit's penalty on each row, kept once the factors no longer show it.
    row_priors: RowPriors | None = None

    @property
    def ties(self) -> tuple[ModeTuple, ...]:
        """Return the groups of several modes that have one factor."""
        return (*self.symmetric_modes, *[self.shared_modes] * bool(self.shared_modes))

    @property
    def repeated_modes(self) -> dict[int, int]:
        """Return for each mode that is symmetric to an earlier one the first of its group."""
        return {mode: group[0] for group in self.symmetric_modes for mode in group[1:]}

    @property
    def level(self) -> float:
        """Return what average covariates add to the predictor."""
        return 0.0 if self.covariates is None else self.covariates.level

    @property
    def has_ridge(self) -> bool:
        """Tell whether `ridge` is the penalty, as it is in all but Bayesian and stochastic fits."""
        return not self.priors and self.solver != "stochastic"

    @property
    def has_means(self) -> bool:
        """Tell whether the loadings are posterior means, for which no support has been chosen."""
        return bool(self.priors) and not self.bounds

    def untied(self, modes: Sequence[int]) -> FitRecord:
        """Return the record of a model in which these modes have left their groups."""
        groups = (tuple(m for m in group if m not in modes) for group in self.symmetric_modes)
        return replace(
            self,
            symmetric_modes=tuple(group for group in groups if len(group) > 1),
            shared_modes=() if set(modes) & set(self.shared_modes) else self.shared_modes,
        )

    def taken(self, rows: Rows) -> FitRecord:
        """Return what scoring needs to know of the part of the model that has these slices."""
        order = list(rows)

        def still_tied(group: ModeTuple) -> ModeTuple:
            are_alike = all(np.array_equal(rows[group[0]], rows[mode]) for mode in group)  # type: ignore[arg-type]
            return tuple(sorted(map(order.index, group))) * are_alike

        return FitRecord(
            self.family.taken(rows),
            numbers_at(self.sizes, rows),
            numbers_at(self.weights, rows),
            level_names=self.level_names,
            unit=self.unit,
            covariates=self.covariates and self.covariates.changed(lambda a: numbers_at(a, rows)),
            fit_offset=self.fit_offset,
            symmetric_modes=tuple(filter(None, map(still_tied, self.symmetric_modes))),
            ridge=self.ridge,
            undetected_std=self.undetected_std,
        )

    def as_info(self, order: int) -> dict[str, Any]:
        """Return the settings as users find them in the ``info`` of a model of this order."""
        held = [m for m in range(order) if m not in self.folded_modes]
        is_bayesian = bool(self.priors) or self.solver == "variational"
        optional = {
            "solver": None if is_bayesian else self.solver,
            "l2_reg": self.ridge.factors if self.solver and not is_bayesian else None,
            "modes": self.factor_modes and list(self.factor_modes),
            "bound": [list(b) if isinstance(b, tuple) else b for b in self.bounds] or None,
            "prior": list(self.priors) or None,
            "undetected_std": self.undetected_std,
        }
        by_family: dict[str, dict[str, Any]] = {
            "ordinal": {"level_names": list(self.level_names) or None},
            "gaussian": {"unit": self.unit},
        }
        return {
            "fit_offset": self.fit_offset and not self.folded_modes,
            "symmetric_modes": list(map(list, self.symmetric_modes)),
            "shared_modes": list(self.shared_modes),
            "fixed_modes": held if self.folded_modes else list(self.fixed_modes),
            "non_negative": list(self.non_negative),
            "fused": dict(self.fused),
            **{name: value for name, value in optional.items() if value is not None},
            **by_family.get(self.family.name, {}),
        }

    @classmethod
    def from_info(cls, family: Family, info: Mapping[str, Any], order: int) -> FitRecord:
        """Return the record of a model that has only ``info``: a hand-made or an older one."""
        fixed, has_offset = tuple(info.get("fixed_modes", ())), info.get("fit_offset", True)
        is_folded = bool(fixed) and not has_offset and "n_iter" not in info
        return cls(
            family,
            level_names=tuple(info.get("level_names") or ()),
            unit=info.get("unit", 1.0),
            fit_offset=has_offset or is_folded,
            symmetric_modes=as_tuples(info.get("symmetric_modes", ())),
            shared_modes=tuple(info.get("shared_modes", ())),
            factor_modes=as_tuples(info.get("modes")),
            fixed_modes=() if is_folded else fixed,
            non_negative=tuple(info.get("non_negative", ())),
            fused=tuple(info.get("fused", {}).items()),
            bounds=as_tuples(info.get("bound", ())),
            solver=info.get("solver", "lbfgs" if "objective" in info else None),
            ridge=Ridge(info.get("l2_reg", 1.0)),
            priors=tuple(info.get("prior", ())),
            undetected_std=info.get("undetected_std"),
            folded_modes=tuple(m for m in range(order) if m not in fixed) * is_folded,
        )


def as_tuples(value: Any) -> Any:
    """Return nested lists as nested tuples."""
    return tuple(map(as_tuples, value)) if isinstance(value, (list, tuple)) else value


def numbers_at(numbers: CellNumbers, rows: Rows) -> CellNumbers:
    """Return numbers by cell at these slices. A mode of size 1 stands for all its slices."""
    if numbers is None:
        return None
    numbers = numbers.transpose(list(rows))
    for mode, chosen in enumerate(rows.values()):
        if isinstance(numbers, np.ndarray) and numbers.shape[mode] > 1:
            numbers = numbers[(slice(None),) * mode + (chosen,)]  # a view, if it can be
        elif numbers.shape[mode] > 1:
            numbers = numbers.take(np.arange(numbers.shape[mode])[chosen], mode)
    return numbers
