"""The fitted model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .axes import Axes
from .backend import NUMPY, Placement, Tensor, all_to_host, to_host
from .cells import values_at, whole_tensor
from .checks import check_choice, optional_import
from .cp_parts import plain_cp, read_parts
from .indexing import At, Positions, cell_positions
from .links import LINKS
from .parameters import Parameters, column_norms, cross_gram, unit_columns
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
        Factors may be pandas DataFrames, whose indexes then give ``dims`` and ``labels``.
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
        weights, factors, axes = read_parts(*cp_tensor)
        self.__dict__.update(vars(plain_cp(weights, factors)))
        self.offset = float(offset)
        self.link = check_choice("link", link, LINKS)
        self.main_effects = dict(main_effects or {})
        if dims is not None and not len(set(dims)) == len(dims) == len(self.shape):
            raise ValueError(
                f"dims needs a different name for each of the {len(self.shape)} modes."
            )
        self.dims = axes.dims if dims is None else tuple(dims)
        self.labels = axes.relabelled(labels).labels
        self.info = Record(info or {})

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "shape":
            # TensorLy's cp_mode_dot has overwritten the factors in place. The offset, effects
            # and labels cannot follow, so what is left is a plain CP tensor.
            self.__dict__ = vars(plain_cp(self.weights, self.factors))
            self.__class__ = CPTensor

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
        part.__dict__.update(shape=axes.shape, dims=axes.dims, labels=axes.labels)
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

    def _evaluate(self, columns: Sequence[np.ndarray], positions: Positions) -> Tensor:
        if positions is None:
            return whole_tensor(columns, self._placement)
        return self._placement.put(values_at(columns, positions))

    def _probabilities_at(self, positions: Positions) -> Tensor:
        predictor = self._evaluate(self._parameters().columns(), positions)
        return LINKS[self.link].probability(self._placement.ops, predictor)

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The log-odds that `probabilities` stands for, in double precision on the host."""
        return LINKS[self.link].log_odds(NUMPY, values_at(self._parameters().columns(), positions))

    def logits(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """The log-odds of a one, offset and main effects included, in all cells or in some.

        Parameters
        ----------
        indices : tuple of arrays, optional
            One array for each mode, paired up as in NumPy's indexing. Integers are
            positions, and anything else is looked up among the labels.
        at : dict, optional
            ``{mode: labels}`` for every mode, paired up likewise. These are always labels,
            so use it for integer ids. A mode without labels takes positions.

        Warns
        -----
        LabelWarning
            If the integers in ``indices`` are also the labels of other slices.
        """
        positions = cell_positions(self._axes, indices, at)
        predictor = self._evaluate(self._parameters().columns(), positions)
        return LINKS[self.link].log_odds(self._placement.ops, predictor)

    def probabilities(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """The probability of a one, in all cells or in some as in :meth:`logits`."""
        return self._probabilities_at(cell_positions(self._axes, indices, at))

    def to_tensor(self) -> Tensor:
        """The CP part alone, **without the offset**. See :meth:`logits`."""
        return self._evaluate(self._parameters().factors, None)

    def to_vec(self) -> Tensor:
        """:meth:`to_tensor`, flattened."""
        return self._placement.ops.reshape(self.to_tensor(), (-1,))

    def to_unfolded(self, mode: int) -> Tensor:
        """:meth:`to_tensor`, unfolded along a mode."""
        ops, mode = self._placement.ops, self._axes.mode(mode)
        return ops.reshape(ops.moveaxis(self.to_tensor(), mode, 0), (self.shape[mode], -1))

    def norm(self) -> Tensor:
        """The Frobenius norm of :meth:`to_tensor`."""
        factors = self._parameters().factors
        return self._placement.put(np.sqrt(max(cross_gram(factors, factors).sum(), 0)))[()]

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
        return plain_cp(self._placement.put(weights), list(map(self._placement.put, factors)))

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
        point, put = model._parameters(), model._placement.put
        model.weights = put(point.weights())
        model.factors = [put(unit_columns(factor)) for factor in point.factors]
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
        whole, mode, put = self.to_cp(), self._axes.mode(mode), self._placement.put
        weights, factors, other = (
            to_host(whole.weights),
            all_to_host(whole.factors),
            to_host(matrix_or_vector),
        )
        if other.ndim not in (1, 2) or other.shape[-1] != self.shape[mode]:
            raise ValueError(
                f"mode_dot needs a vector or a matrix with a column for each of the "
                f"{self.shape[mode]} slices of mode {mode}, not shape {other.shape}."
            )
        factors[mode] = np.atleast_2d(other) @ factors[mode]
        if other.ndim == 1 and not keep_dim:
            contracted = factors.pop(mode)
            factors[max(mode - 1, 0)] *= contracted
        return LogisticCPTensor((put(weights), list(map(put, factors))), link=self.link)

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
