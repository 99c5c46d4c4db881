"""A fit to counts, ratings or real numbers returns this model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy.special import softmax

from .._families import base
from .._families.custom import Family
from .._families.registry import read_family
from .._forms.parameters import Parameters
from .._labels.indexing import At, Positions, cell_positions
from .._util.backend import NUMPY, Placement, Tensor, to_host
from .._util.types import ModelLike
from .base import LowRankModel, axes_of, placement_of
from .cp import LogisticCPTensor
from .given_parts import plain_cp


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
        family: str | Family,
        parameters: Mapping[str, Any] | None = None,
        sizes: Any = None,
        **rest: Any,
    ) -> None:
        given = {
            k: tuple(np.ravel(v).tolist()) if np.ndim(v) else v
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
        return self._record.sizes

    @sizes.setter
    def sizes(self, values: Any) -> None:
        sizes = None if values is None else np.array(to_host(values), ndmin=len(self.shape))
        self._record = replace(self._record, sizes=sizes)

    def _own(self, name: str) -> Any:
        if not hasattr(self._distribution, name):
            raise AttributeError(f"The {self._distribution.name} family has no {name}.")
        return getattr(self._distribution, name)

    @property
    def dispersion(self) -> float:
        return float(self._own("dispersion"))

    @property
    def cut_points(self) -> np.ndarray:
        return np.array(self._own("cut_points"))

    @property
    def levels(self) -> np.ndarray:
        numbers = self._own("levels")
        return np.array(self._record.level_names or numbers)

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

    def _shares(self, positions: Positions, mode: int) -> np.ndarray:
        if positions is None:
            return softmax(self._predictor(None, Placement(NUMPY)), axis=mode)
        fibres = [index[..., None] for index in positions]
        own, fibres[mode] = fibres[mode], np.arange(self.shape[mode])
        shares = softmax(self._predictor(np.broadcast_arrays(*fibres), Placement(NUMPY)), axis=-1)
        return np.take_along_axis(shares, own, axis=-1)[..., 0]

    def _filling(self, positions: Positions, threshold: float | None) -> Tensor:
        family, sizes = self._distribution, 1.0 if self.sizes is None else self.sizes
        if positions is not None:
            sizes = np.broadcast_to(sizes, self.shape)[tuple(positions)]
        if family.share_mode is not None:
            return placement_of(self).put(sizes * self._shares(positions, family.share_mode))
        return placement_of(self).put(
            family.mean(self._predictor(positions, Placement(NUMPY)), sizes)
        )

    def _probabilities_at(self, positions: Positions) -> Tensor:
        family, put = self._distribution, placement_of(self).put
        if family.share_mode is not None:
            return put(self._shares(positions, family.share_mode))
        if family.probabilities(np.empty(0)) is None:
            self._refuse("probabilities")
        return put(family.probabilities(self._predictor(positions, Placement(NUMPY))))

    def _refuse(self, what: str) -> NoReturn:
        raise TypeError(
            f"A model of the {self._distribution.name} family has no {what}. Use its mean() or "
            "predictor(), and score it with metrics.log_loss or deviance."
        )

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        self._refuse("log-odds of a one")

    def logits(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return :meth:`predictor`, for "binomial" only."""
        if self._distribution.sized_by != "trials":
            self._refuse("logits")
        return self.predictor(indices, at=at)

    def predictor(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the offset, main effects and CP part, on the link's scale and without exposure.

        Cells are chosen as in :meth:`LogisticCPTensor.logits`.
        """
        return self._predictor(cell_positions(axes_of(self), indices, at), placement_of(self))

    def mean(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return a cell's expected value at the fit's trials or exposure, or its share."""
        return self._filling(cell_positions(axes_of(self), indices, at), None)

    def probabilities(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the chance of a success, of each share, or on a further axis of each level."""
        return super().probabilities(indices, at=at)

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> Any:
        """Return the mode product of the whole predictor, as a plain ``CPTensor``."""
        plain = LogisticCPTensor(self.to_cp(), dims=self.dims)
        return plain_cp(*plain.mode_dot(matrix_or_vector, mode, keep_dim, copy))
