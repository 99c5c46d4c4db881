"""The fitted model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor, cp_mode_dot, cp_normalize

from .axes import Axes
from .backend import NUMPY, Placement, Tensor, active_ops, all_to_host, check_backend, to_host
from .cells import values_at, whole_tensor
from .checks import check_choice, optional_import
from .links import LINKS
from .parameters import Parameters, column_norms, unit_columns
from .record import Record
from .summary import Summary, summarise


class LogisticCPTensor(CPTensor):
    """A CP model of a binary tensor's log-odds, with an offset.

    It unpacks as ``weights, factors = model`` and works wherever a ``CPTensor`` does.

    .. warning::

       ``to_tensor()`` and TensorLy's functions see the CP part alone, **without the
       offset**. For predictions use :meth:`logits` or :meth:`probabilities`; to hand
       TensorLy the whole predictor use :meth:`to_cp`.

    Parameters
    ----------
    cp_tensor : CPTensor or (weights, factors)
    offset : float
        Added to every cell.
    link : {"logit", "probit"}
        The scale of the offset, the CP part and the main effects.
    main_effects : dict, optional
        By mode, a vector with an effect for each slice.
    dims : sequence, optional
        The modes' names.
    labels : sequence, optional
        For each mode, the labels of its slices or None.
    info : mapping, optional
        In a fitted model: ``n_iter``, ``converged``, ``objective`` and the settings,
        such as the chosen ``l2_reg``. Read them as items or as attributes.

    Notes
    -----
    Fits have unit columns and weights in falling order. Each column's entry of largest
    magnitude is positive, except in one mode that takes the remaining sign: the last
    that is free to flip. A component that shrank to zero has a weight of 0 and
    meaningless columns.

    Examples
    --------
    >>> model = tlog.LogisticCPTensor(([2.0], [np.ones((2, 1)), np.ones((3, 1))]), offset=-2)
    >>> model.probabilities(indices=([0, 1], [2, 2]))
    array([0.5, 0.5])
    """

    _BY_ROW: tuple[str, ...] = ("factors",)  # the lists by mode that have a row for each slice

    def __init__(
        self,
        cp_tensor: Any,
        offset: float = 0.0,
        *,
        link: str = "logit",
        main_effects: Mapping[int, Tensor] | None = None,
        dims: Sequence[Any] | None = None,
        labels: Sequence[Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        weights, factors = cp_tensor
        for factor in factors:
            check_backend(factor, "A factor", active_ops())
        put = Placement.like(factors[0]).put
        if weights is None or isinstance(weights, (list, tuple)):
            weights = put(np.ones(factors[0].shape[1]) if weights is None else weights)
        super().__init__((weights, list(factors)))
        self.offset = float(offset)
        self.link = check_choice("link", link, LINKS)
        self.main_effects = dict(main_effects or {})
        if dims is not None and not len(set(dims)) == len(dims) == len(self.shape):
            raise ValueError(
                f"dims needs a different name for each of the {len(self.shape)} modes."
            )
        self.dims = None if dims is None else tuple(dims)
        self.labels = Axes(tuple(self.shape)).relabelled(labels).labels
        self.info = Record(info or {})

    @property
    def _axes(self) -> Axes:
        return Axes(tuple(self.shape), self.dims, self.labels)

    @property
    def _placement(self) -> Placement:
        return Placement.like(self.factors[0])

    def _extras(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this model's other parts."""
        return {
            name: getattr(self, name) for name in ("link", "main_effects", "dims", "labels", "info")
        }

    def _taken(self, order: Sequence[int], rows: Sequence[Any]) -> LogisticCPTensor:
        """The model with its modes in this order, and only these rows of each."""
        part, put = copy.copy(self), self._placement.put
        kept = {
            m: slice(None) if chosen is None else chosen
            for m, chosen in zip(order, rows, strict=True)
        }
        for name in self._BY_ROW:
            setattr(part, name, [put(to_host(getattr(self, name)[m])[kept[m]]) for m in order])
        part.main_effects = {
            order.index(m): put(to_host(e)[kept[m]]) for m, e in self.main_effects.items()
        }
        axes = self._axes.taken(order, list(kept.values()))
        part.shape, part.dims, part.labels = axes.shape, axes.dims, axes.labels
        part.info = Record(self.info, symmetric_modes=[])
        return part

    def _aligned_to(self, axes: Axes, what: str = "The tensor") -> LogisticCPTensor:
        order, rows = self._axes.locate(axes, what, "the model")
        unchanged = order == sorted(order) and all(chosen is None for chosen in rows)
        return self if unchanged else self._taken(order, rows)

    def _parameters(self) -> Parameters:
        point = Parameters.from_weights(
            self.offset, to_host(self.weights), all_to_host(self.factors)
        )
        return replace(point, effects={m: to_host(e) for m, e in self.main_effects.items()})

    def _evaluate(self, columns: Sequence[np.ndarray], indices: Sequence[Any] | None) -> Tensor:
        if indices is None:
            return whole_tensor(columns, self._placement)
        return self._placement.put(values_at(columns, self._axes.positions(indices)))

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The log-odds that `probabilities` stands for, in double precision on the host."""
        return LINKS[self.link].log_odds(NUMPY, values_at(self._parameters().columns(), positions))

    def logits(self, indices: Sequence[Any] | None = None) -> Tensor:
        """The log-odds of a one, offset and main effects included.

        Parameters
        ----------
        indices : tuple of arrays, optional
            One array for each mode. Only these cells are computed; by default, all.
            Integers are positions, and anything else is looked up among the labels.
        """
        predictor = self._evaluate(self._parameters().columns(), indices)
        return LINKS[self.link].log_odds(self._placement.ops, predictor)

    def probabilities(self, indices: Sequence[Any] | None = None) -> Tensor:
        """The probability of a one, in all cells or at ``indices`` as in :meth:`logits`."""
        predictor = self._evaluate(self._parameters().columns(), indices)
        return LINKS[self.link].probability(self._placement.ops, predictor)

    def to_tensor(self) -> Tensor:
        """The CP part alone, **without the offset**. See :meth:`logits`."""
        return self._evaluate(self._parameters().factors, None)

    def to_cp(self) -> CPTensor:
        """The whole predictor as a plain ``CPTensor``, on the link's scale.

        Each main effect becomes a further component, and the offset the last.
        """
        extras = [matrix[:, self.rank :] for matrix in self._parameters().columns()]
        weights = np.append(
            to_host(self.weights), np.prod([column_norms(m) for m in extras], axis=0)
        )
        # A zero offset keeps a unit column, as components of zero weight do.
        extras = [unit_columns(matrix + ~np.any(matrix, axis=0)) for matrix in extras]
        factors = [np.hstack(pair) for pair in zip(all_to_host(self.factors), extras, strict=True)]
        return CPTensor((self._placement.put(weights), list(map(self._placement.put, factors))))

    def to_dataframes(self) -> dict[Any, Any]:
        """The factors as pandas DataFrames, by the name of their mode, or else its position."""
        pandas, axes = optional_import("pandas", "labels"), self._axes
        columns = pandas.RangeIndex(self.rank, name="component")
        return {
            key: pandas.DataFrame(to_host(factor, None), axes.index(mode), columns)
            for mode, (key, factor) in enumerate(
                zip(self.dims or range(len(self.shape)), self.factors, strict=True)
            )
        }

    def summary(self, n_members: int = 4) -> Summary:
        """The settings, and each component's strongest members. Prints as text or HTML."""
        title = f"Rank-{self.rank} {self.link} CP model"
        return summarise(title, self._parameters(), self._axes, self.info, n_members)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def cp_copy(self) -> LogisticCPTensor:
        """A copy that keeps the offset and everything else."""
        return copy.deepcopy(self)

    def normalize(self, inplace: bool = True) -> LogisticCPTensor:
        """Scale the columns to unit length, keeping the offset."""
        model = self if inplace else self.cp_copy()
        model.weights, model.factors = cp_normalize(model)
        return model

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> LogisticCPTensor:
        """The mode product of the whole predictor.

        The offset no longer is a constant afterwards, so it becomes one more component.
        """
        if not copy:
            raise ValueError(
                "mode_dot adds a component, so it cannot work in place. Use copy=True."
            )
        product = cp_mode_dot(self.to_cp(), matrix_or_vector, mode, keep_dim=keep_dim, copy=True)
        return LogisticCPTensor(product, link=self.link)

    def __repr__(self) -> str:
        return (
            f"(weights, factors) : rank-{self.rank} {type(self).__name__} of shape {self.shape}, "
            f"offset {self.offset:.4g}"
        )


def as_model(model: Any, name: str = "model") -> LogisticCPTensor:
    """Accept a plain CPTensor or a pair as a model with offset 0."""
    if isinstance(model, LogisticCPTensor):
        return model
    try:
        weights, factors = model
        well_formed = len(factors) >= 2 and all(len(factor.shape) == 2 for factor in factors)
    except (TypeError, ValueError, AttributeError):
        well_formed = False
    if not well_formed:
        raise TypeError(
            f"{name} must be a CPTensor or a (weights, factors) pair with a matrix for each mode, "
            f"not {type(model).__name__}. For a fitted estimator, pass its decomposition_."
        )
    return LogisticCPTensor((weights, factors))
