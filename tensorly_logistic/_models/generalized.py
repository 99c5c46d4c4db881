"""A fit to counts, ratings or real numbers returns this model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from .._families import base
from .._families.categorical import softmax
from .._families.custom import Family
from .._families.mixed import Mixed
from .._families.registry import read_family
from .._forms.point import Parameters
from .._io.covariates import numbers_on
from .._util.backend import NUMPY, Placement, Tensor, ops_of, to_host
from .._util.labels import At, Positions, label_text
from .._util.types import ModelLike
from .base import (
    LowRankModel,
    axes_of,
    filling_at,
    in_cells,
    placement_of,
    predictor_on,
    record_of,
    with_record,
)
from .cp import LogisticCPTensor
from .given_parts import plain_cp
from .new_covariates import ByName


class GeneralizedCPTensor(LogisticCPTensor):
    """This is a CP model of the predictor of a family of distributions, with an offset.

    It works as a :class:`LogisticCPTensor` does, and shares its other parameters. Predict with
    :meth:`mean`. ``to_tensor()`` **leaves out the offset**.

    Parameters
    ----------
    family : str or families.Family
    parameters : dict, optional
        The family's own: ``dispersion``; ``levels`` and ``cut_points``; or ``along``.
    sizes : array, optional
        Each cell's trials or exposure, with all modes, of which some may have size 1.

    Attributes
    ----------
    dispersion : float
        The variance is ``mean + dispersion * mean**2`` for "negative_binomial",
        ``dispersion * mean**2`` for "gamma", and ``dispersion`` for "gaussian".
    levels, cut_points : ndarray
        For "ordinal": ``P(cell <= levels[k]) = sigmoid(cut_points[k] - predictor)``.

    Notes
    -----
    If each slice of a mode has its own family, these attributes have an entry for each slice,
    which is NaN or None where it does not apply. A slice's own offset is then the ``offset`` plus
    its main effect, and a Gaussian slice's predictor is in standard deviations of its values.

    Examples
    --------
    >>> cp = ([0.0], [np.ones((1, 1))] * 2)
    >>> model = tlog.GeneralizedCPTensor(cp, np.log(3), family="poisson")
    >>> model.mean().round(6)
    array([[3.]])
    """

    def __init__(
        self,
        cp_tensor: ModelLike,
        offset: float = 0.0,
        *,
        family: str | Family | Sequence[str],
        parameters: Mapping[str, Any] | None = None,
        sizes: Any = None,
        **rest: Any,
    ) -> None:
        given = {
            k: tuple(np.ravel(v).tolist()) if k != "by_slice" and np.ndim(v) else v
            for k, v in (parameters or {}).items()
        }
        distribution = read_family(family, **given)
        link = rest.pop("link", distribution.link)
        super().__init__(cp_tensor, offset, **rest)
        self._record = replace(self._record, family=distribution)
        self.family, self.link, self.sizes = family, link, sizes

    @property
    def _distribution(self) -> base.Family:
        return self._record.family

    @property
    def sizes(self) -> np.ndarray | None:
        """These are the trials or exposure by cell. A mode may have size 1 if they are constant."""
        return None if self._record.sizes is None else np.asarray(self._record.sizes)

    @sizes.setter
    def sizes(self, values: Any) -> None:
        sizes = None if values is None else np.array(to_host(values), ndmin=len(self.shape))
        self._record = replace(self._record, sizes=sizes)

    def _sizes_at(self, positions: Positions) -> Any:
        sizes, on = self._record.sizes, self._working(Placement(NUMPY))
        return 1.0 if sizes is None else numbers_on(on, sizes, positions)

    def _own(self, name: str) -> Any:
        if not hasattr(self._distribution, name):
            raise AttributeError(f"The {self._distribution.name} family has no {name}.")
        return getattr(self._distribution, name)

    def _of_slices(self, name: str, otherwise: Any) -> Any:
        """Return a parameter of each slice's own family, or None if all have one family."""
        if not isinstance(family := self._distribution, Mixed):
            return None
        values = np.empty(len(family.members), type(otherwise) if otherwise else object)
        for j, member in enumerate(family.members):
            own = (name == "levels" and family.categories[j]) or getattr(member, name, None)
            values[j] = otherwise if own is None else np.array(own)
        return axes_of(self).by_slice(values, family.along)

    @property
    def dispersion(self) -> Any:
        by_slice = self._of_slices("dispersion", np.nan)
        return float(self._own("dispersion")) if by_slice is None else by_slice

    @property
    def cut_points(self) -> Any:
        by_slice = self._of_slices("cut_points", None)
        return np.array(self._own("cut_points")) if by_slice is None else by_slice

    @property
    def levels(self) -> Any:
        if (by_slice := self._of_slices("levels", None)) is not None:
            return by_slice
        numbers = self._own("levels")
        return np.array(self._record.level_names or numbers)

    def _as_fitted(self) -> GeneralizedCPTensor:
        twin, family = super()._as_fitted(), self._distribution
        if not isinstance(family, Mixed):
            return twin
        effects = {family.along: to_host(twin.main_effects[family.along]) - family.origins}
        twin = with_record(
            twin, replace(record_of(twin), family=replace(family, is_absolute=False))
        )
        twin.main_effects = twin.main_effects | effects
        return twin

    def _notes(self) -> list[str]:
        if not isinstance(family := self._distribution, Mixed):
            return super()._notes()
        ticks, names = axes_of(self).ticks(family.along), np.array(family.names)
        lists = {name: ", ".join(map(label_text, ticks[names == name])) for name in family.names}
        return [*(f"Family {name}: {text}" for name, text in lists.items()), *super()._notes()]

    def _with_parts(self, point: Parameters, placement: Placement, **extras: Any) -> LowRankModel:
        own: dict[str, Any] = {
            "family": self.family,
            "parameters": self._distribution.parameters(),
        }
        cp = (placement.put(to_host(self.weights)), list(map(placement.put, point.factors)))
        return GeneralizedCPTensor(cp, point.offset, **own, **extras)

    def _describe(self) -> str:
        dispersion = getattr(self._distribution, "dispersion", None)
        detail = "" if dispersion is None else f" (dispersion {dispersion:.3g})"
        return f"Rank-{self.rank} {self._distribution.name}{detail} CP model"

    def _precise(self, positions: Positions) -> Tensor:
        """Return the predictor in double precision on the host, unless a gradient is asked for."""
        return self._predictor(positions, self._working(Placement(NUMPY)))

    def _handed_back(self, values: Tensor) -> Tensor:
        return self._working(placement_of(self)).put(values)

    def _shares(self, positions: Positions, mode: int) -> Tensor:
        if positions is None:
            return softmax(self._precise(None), mode)
        fibres, everyone = [index[..., None] for index in positions], np.arange(self.shape[mode])
        is_own, fibres[mode] = fibres[mode] == everyone, 0 * fibres[mode] + everyone
        shares = softmax(self._precise([index + 0 * fibres[mode] for index in fibres]), -1)
        return ops_of(shares).sum(shares * self._working(Placement(NUMPY)).put(is_own), -1)

    def _filling(self, positions: Positions, threshold: float | None) -> Tensor:
        means, family = self._means(positions), self._family_at(positions)
        if threshold is not None and isinstance(family, Mixed):
            means = family.rounded(to_host(means), threshold)
        return self._handed_back(means)

    def _family_at(self, positions: Positions) -> base.Family:
        return self._distribution.at(positions, len(self.shape))

    def _means(self, positions: Positions) -> Tensor:
        family, sizes = self._family_at(positions), self._sizes_at(positions)
        if family.share_mode is not None:
            return sizes * self._shares(positions, family.share_mode)
        return family.mean(self._precise(positions), sizes)

    def _probabilities_at(self, positions: Positions) -> Tensor:
        family = self._distribution
        if family.share_mode is not None:
            return self._handed_back(self._shares(positions, family.share_mode))
        if family.probabilities(np.empty(0)) is None:
            self._refuse("probabilities")
        return self._handed_back(self._family_at(positions).probabilities(self._precise(positions)))

    def _refuse(self, what: str) -> NoReturn:
        raise TypeError(
            f"A model of the {self._distribution.name} family has no {what}. Use its mean() or "
            "predictor(), and score it with metrics.log_loss or deviance."
        )

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        self._refuse("log-odds of a one")

    def logits(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: ByName = None
    ) -> Tensor:
        """Return :meth:`predictor`, for "binomial" only."""
        if self._distribution.sized_by != "trials":
            self._refuse("logits")
        return self.predictor(indices, at=at, covariates=covariates)

    def predictor(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: ByName = None
    ) -> Tensor:
        """Return the offset, main effects and CP part, on the link's scale and without exposure.

        Cells and covariates are given as in :meth:`LogisticCPTensor.logits`.
        """
        model, positions = in_cells(self, indices, at, covariates)
        return predictor_on(model, positions, self._working(placement_of(self)))

    def mean(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: ByName = None
    ) -> Tensor:
        """Return a cell's expected value at the fit's trials or exposure, or its share."""
        return filling_at(*in_cells(self, indices, at, covariates), None)

    def probabilities(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: ByName = None
    ) -> Tensor:
        """Return the chance of a success, of each share, or on a further axis of each level."""
        return super().probabilities(indices, at=at, covariates=covariates)

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> Any:
        """Return the mode product of the whole predictor, as a plain ``CPTensor``."""
        plain = LogisticCPTensor(self.to_cp(), dims=self.dims)
        return plain_cp(*plain.mode_dot(matrix_or_vector, mode, keep_dim, copy))
