"""A Tucker fit returns this model."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.tucker_tensor import TuckerTensor

from .._families.binary import Bernoulli
from .._forms.point import column_norms, unit_columns
from .._forms.tucker import TuckerParameters, multiplied
from .._objective.spec import Spec
from .._util.backend import Tensor, Tracking, all_to_host, to_host
from .._util.checks import mode_operand
from .._util.labels import Axes, Positions
from .._util.listed_numbers import Rows
from .._util.types import ModelLike
from .base import LowRankModel, axes_of, offset_of, placement_of, tracking_for
from .cp import read_factors
from .gradients import offset_text, tucker_values
from .summary import Term


def _plain_tucker(core: Tensor, factors: Sequence[Tensor]) -> TuckerTensor:
    """Build a TuckerTensor on any backend, as its constructor accepts only the active one."""
    tucker = TuckerTensor.__new__(TuckerTensor)
    tucker.core, tucker.factors = core, list(factors)
    tucker.shape, tucker.rank = (tuple(int(f.shape[k]) for f in factors) for k in (0, 1))
    return tucker


class LogisticTuckerTensor(LowRankModel, TuckerTensor):
    """This is a Tucker model of a binary tensor's log-odds, with an offset.

    It unpacks as ``core, factors = model`` and works wherever a ``TuckerTensor`` does. As in
    :class:`LogisticCPTensor`, whose other parameters it shares, ``to_tensor()`` and TensorLy's
    functions **leave out the offset**.

    Parameters
    ----------
    tucker_tensor : TuckerTensor or (core, factors)

    Notes
    -----
    Fits have orthonormal factors, each column with its peak positive. The core's slices along
    a mode are orthogonal and fall in size; for modes with one factor, that holds for their
    slices together. A direction that shrank to zero has a slice of zeros.

    Examples
    --------
    >>> model = tlog.LogisticTuckerTensor((2 * np.eye(2), [np.eye(2), np.eye(2)]), offset=-2)
    >>> model.logits()
    array([[ 0., -2.],
           [-2.,  0.]])
    """

    _CORE = "core"
    core: Tensor
    rank: tuple[int, ...]

    def __init__(
        self,
        tucker_tensor: ModelLike,
        offset: float = 0.0,
        *,
        link: str = "logit",
        main_effects: Mapping[int, Tensor] | None = None,
        dims: Sequence[Any] | None = None,
        labels: Sequence[Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        axes = self._read(tucker_tensor)
        spec = Spec(Bernoulli(link), factor_modes=tuple(range(len(self.shape))))
        self._set_up(axes, spec, offset, main_effects, dims, labels, info)

    def _read(self, parts: ModelLike) -> Axes:
        core, given = parts
        factors, on_backend, axes = read_factors(given)
        self.__dict__.update(vars(_plain_tucker(on_backend(core), factors)))
        if tuple(self.core.shape) != self.rank:
            raise ValueError(
                f"The core has shape {tuple(self.core.shape)}, but the factors have "
                f"{self.rank} columns. Each needs a column for each slice of the core."
            )
        return axes

    def __iter__(self) -> Iterator[Any]:
        """Yield the core and a new list of the factors, which ``tucker_mode_dot`` overwrites."""
        return iter((self.core, list(self.factors)))

    def _parameters(self) -> TuckerParameters:
        return replace(self._parts()[0], offset=offset_of(self) + self._spec.level)

    def _parts(self) -> tuple[TuckerParameters, np.ndarray]:
        spec = self._stated
        single = [(m,) for m in spec.factor_modes or () if not any(m in g for g in spec.ties)]
        point = TuckerParameters(
            offset_of(self),
            all_to_host(self.factors),
            {mode: to_host(effect) for mode, effect in self.main_effects.items()},
            cores=[to_host(self.core)],
            groups=sorted([*spec.ties, *single]),
            symmetric=spec.symmetric_modes,
        )
        return point, np.ones(1)

    def _keep(self, rows: Rows) -> None:
        self.core = placement_of(self).put(to_host(self.core).transpose(list(rows)))
        self.rank = tuple(self.core.shape)

    def _tracked_part(self, on: Tracking, positions: Positions) -> Tensor:
        return tucker_values(on, self.core, self.factors, positions)

    def _describe(self) -> str:
        return f"Rank-{self.rank} {self.link} Tucker model"

    def _terms(self) -> list[Term]:
        point = self._parameters()

        def column(mode: int, r: int) -> np.ndarray:
            is_own = mode in point.free_modes and r < self.rank[mode]
            return unit_columns(point.factors[mode])[:, r] if is_own else np.zeros(1)

        return [
            Term(f"Column {r}", [column(mode, r) for mode in range(len(self.shape))])
            for r in range(max(self.rank[mode] for mode in point.free_modes))
        ]

    def to_tensor(self) -> Tensor:
        """Return the Tucker part alone, **without the offset**. See :meth:`predictor`."""
        if on := tracking_for(self):
            return self._tracked_part(on, None)
        bare = replace(self._parameters(), offset=0.0, effects={})
        return bare.predictor(None, placement_of(self))

    def to_tucker(self) -> TuckerTensor:
        """Return the whole predictor as a plain ``TuckerTensor``, on the link's scale.

        Each factor gains a column of ones, and then its main effect if it has one.
        """
        *factors, core = self._low_rank_parameters().columns()
        put = placement_of(self).put
        return _plain_tucker(
            put(core.reshape([f.shape[1] for f in factors])), list(map(put, factors))
        )

    def tucker_copy(self) -> LogisticTuckerTensor:
        """Return a copy that keeps the offset and everything else."""
        return copy.deepcopy(self) if tracking_for(self) is None else self.to()

    def norm(self) -> Tensor:
        """Return the Frobenius norm of :meth:`to_tensor`."""
        self._refuse_gradient("norm")
        point = replace(self._parameters(), groups=[(m,) for m in range(len(self.shape))])
        return placement_of(self).put(point.weights()[0])[()]

    def normalize(self, inplace: bool = True) -> LogisticTuckerTensor:
        """Scale the columns to unit length, keeping the offset."""
        self._refuse_gradient("normalize")
        model = self if inplace else self.tucker_copy()
        core, factors, put = to_host(self.core), all_to_host(self.factors), placement_of(self).put
        for mode, factor in enumerate(factors):
            core = multiplied(core, np.diag(column_norms(factor)), [mode])
        model.core, model.factors = put(core), [put(unit_columns(factor)) for factor in factors]
        return model

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> LogisticTuckerTensor:
        """Return the mode product of the whole predictor, which :meth:`to_tucker` gives."""
        if not copy:
            raise ValueError(
                "mode_dot widens the factors, so it cannot work in place. Use copy=True."
            )
        whole, mode, put = self.to_tucker(), axes_of(self).mode(mode), placement_of(self).put
        core, factors = to_host(whole.core), all_to_host(whole.factors)
        other = mode_operand(matrix_or_vector, self.shape, mode)
        factors[mode] = np.atleast_2d(other) @ factors[mode]
        if other.ndim == 1 and not keep_dim:
            core = multiplied(core, factors.pop(mode), [mode]).squeeze(mode)
        return LogisticTuckerTensor((put(core), list(map(put, factors))), link=self.link)

    def __repr__(self) -> str:
        return (
            f"(core, factors) : rank-{self.rank} {type(self).__name__} of shape {self.shape}, "
            f"offset {offset_text(self.offset)}"
        )
