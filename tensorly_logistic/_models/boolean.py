"""A Boolean fit returns this model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._families.binary import NoisyOr
from .._forms.point import Parameters, Rates
from .._forms.tracked import cp_values
from .._util.backend import Placement, Tensor, Tracking, all_to_host, to_host
from .._util.labels import Positions
from .._util.types import ModelLike
from .arrays import Arrays
from .base import LowRankModel, placement_of
from .cp import LogisticCPTensor
from .fit_record import Rows
from .given_parts import plain_cp, read_parts


class BooleanCPTensor(LogisticCPTensor):
    """This is a CP model in which any part can switch a cell on, and none can switch it off.

    A cell is 1 with the probability ``1 - exp(-rate)``. Its rate is the sum of the parts and the
    background, none of which is negative. ``to_tensor()`` **leaves out the background**, and
    :meth:`to_cp` includes it. Otherwise the model works as a :class:`LogisticCPTensor` does.

    Parameters
    ----------
    cp_tensor : CPTensor or (weights, factors)
        The parts. A slice is a member of those in which its loading is not zero.
    background : CPTensor or (weights, factors), optional
        Of rank one. It says how busy each slice is outside the parts.
    dims, labels, info
        As in :class:`LogisticCPTensor`.

    Examples
    --------
    >>> part = ([np.log(2)], [np.array([[1.0], [0.0]]), np.ones((2, 1))])
    >>> tlog.BooleanCPTensor(part).probabilities()
    array([[0.5, 0.5],
           [0. , 0. ]])
    """

    def __init__(
        self,
        cp_tensor: ModelLike,
        background: ModelLike | None = None,
        *,
        dims: Sequence[Any] | None = None,
        labels: Sequence[Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(cp_tensor, dims=dims, labels=labels, info=info)
        self._record = replace(self._record, family=NoisyOr(), fit_offset=background is not None)
        self.background = None if background is None else self._checked(background)
        if any((each < 0).any() for each in (*self._parts()[0].columns(), to_host(self.weights))):
            raise ValueError(
                "A Boolean model has no negative weight or loading. For components of either "
                "sign, use LogisticCPTensor."
            )

    def _checked(self, background: Any) -> CPTensor:
        is_pair = isinstance(background, (CPTensor, tuple, list))
        cp = plain_cp(*read_parts(*background)[:2]) if is_pair else None
        if cp is None or (cp.rank, cp.shape) != (1, self.shape):
            raise ValueError(f"background must be a CP tensor of rank 1 and shape {self.shape}.")
        return cp

    def _parts(self) -> tuple[Parameters, np.ndarray]:
        levels = {}
        if self.background is not None:
            share = to_host(self.background.weights) ** (1 / len(self.shape))
            levels = {m: to_host(f)[:, 0] * share for m, f in enumerate(self.background.factors)}
        return Rates(0.0, all_to_host(self.factors), levels), to_host(self.weights)

    def _with_parts(self, point: Parameters, placement: Placement, **extras: Any) -> LowRankModel:
        put, levels = placement.put, [level[:, None] for _, level in sorted(point.effects.items())]
        return BooleanCPTensor(
            (put(to_host(self.weights)), list(map(put, point.factors))),
            (None, list(map(put, levels))) if levels else None,
            dims=extras["dims"],
            labels=extras["labels"],
        )

    def _keep(self, rows: Rows) -> None:
        if self.background is not None:
            (weights, factors), put = self.background, placement_of(self).put
            kept = [put(to_host(factors[mode])[chosen]) for mode, chosen in rows.items()]
            self.background = plain_cp(weights, kept)

    def _arrays(self) -> Arrays:
        arrays = {"weights": self.weights, "factors": list(self.factors)}
        if self.background is not None:
            arrays["background"] = [self.background.weights, list(self.background.factors)]
        return arrays

    def _with_arrays(self, arrays: Arrays) -> BooleanCPTensor:
        twin = super()._with_arrays(arrays)
        if "background" in arrays:
            twin.background = background = CPTensor.__new__(CPTensor)
            background.weights, background.factors = arrays["background"]
            background.shape, background.rank = self.shape, 1
        return twin

    def _tracked_rest(self, on: Tracking, positions: Positions) -> Tensor:
        if self.background is None:
            return 0.0
        return cp_values(on, self.background.weights, self.background.factors, positions)

    def _link(self) -> Any:
        return self._record.family

    def _describe(self) -> str:
        return f"Rank-{self.rank} Boolean CP model"

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> Any:
        """Return the mode product of the whole rate, as a plain ``CPTensor``."""
        plain = LogisticCPTensor(self.to_cp(), dims=self.dims)
        return plain_cp(*plain.mode_dot(matrix_or_vector, mode, keep_dim, copy))

    def __repr__(self) -> str:
        return f"(weights, factors) : rank-{self.rank} BooleanCPTensor of shape {self.shape}"
