"""All fitted models share an offset, effects, labels, predictions and a summary."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._families.bernoulli import Bernoulli
from .._families.codings import SIGNS, Coding
from .._families.links import LINKS
from .._forms.parameters import Parameters, unit_columns
from .._labels.axes import Axes
from .._labels.indexing import At, Positions, cell_positions
from .._util.backend import NUMPY, Placement, Tensor, all_to_host, to_host
from .._util.checks import optional_import
from .._util.record import Record
from .fit_record import FitRecord, Rows
from .side.priors import Sides
from .summary import Summary, summarise

AnyModel = TypeVar("AnyModel", bound="LowRankModel")
_BEFORE_RECORDS = ("link", "_distribution", "sizes")


class LowRankModel(ABC):
    """A model is a low-rank predictor plus an offset and effects. Subclasses supply its form.

    The rest of the package uses the functions below, which keeps the class's surface small.
    """

    _BY_ROW: tuple[str, ...] = ("factors",)  # the lists by mode that have a row for each slice
    _SHARED_ARRAYS: tuple[str, ...]  # the arrays that belong to no mode

    factors: list[Tensor]
    shape: tuple[int, ...]
    _record: FitRecord

    def _set_shared(
        self,
        axes: Axes,
        offset: float,
        link: str,
        main_effects: Any,
        dims: Any,
        labels: Any,
        info: Any,
    ) -> None:
        self.offset = float(offset)
        self.main_effects = dict(main_effects or {})
        if dims is not None and not len(set(dims)) == len(dims) == len(self.shape):
            raise ValueError(
                f"dims needs a different name for each of the {len(self.shape)} modes."
            )
        self.dims = axes.dims if dims is None else tuple(dims)
        self.labels = axes.relabelled(labels).labels
        self.info = Record(info or {})
        self._record = FitRecord.from_info(Bernoulli(link), self.info, len(self.shape))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. One of release 0.1.0 has the record's parts as attributes."""
        vars(self).update(state)
        if "_record" not in state:
            link, family, sizes = (vars(self).pop(name, None) for name in _BEFORE_RECORDS)
            record = FitRecord.from_info(family or Bernoulli(link), self.info, len(self.shape))
            self._record = replace(record, sizes=sizes)

    @property
    def link(self) -> str:
        """This is the name of the function from a cell's mean to its predictor."""
        return self._record.family.link

    @link.setter
    def link(self, name: str) -> None:
        if name != self.link:
            if self._record.family.coding != SIGNS:
                raise ValueError(f"This family has the link {self.link!r}. Leave out link.")
            self._record = replace(self._record, family=Bernoulli(name))

    @property
    def coefficients(self) -> dict[Any, float]:
        """These are, by covariate, what one more of its own unit adds to a cell's predictor."""
        if (covariates := self._record.covariates) is None:
            return {}
        return dict(zip(covariates.names, covariates.coefficients.tolist(), strict=True))

    def _parameters(self) -> Parameters:
        """Return the predictor at average covariates."""
        point, weights = self._parts()
        point = replace(point, offset=point.offset + self._record.level)
        return point.with_factor([0], point.factors[0] * weights)

    def _low_rank_parameters(self) -> Parameters:
        """Return the whole predictor, unless covariates keep it from having a low rank."""
        if self._record.covariates is not None:
            raise ValueError(
                "This model's predictor includes covariates, so it is no low-rank tensor. "
                "Use logits() or predictor() for all of it, or to_tensor() for the components."
            )
        return self._parameters()

    def _shifted(self, predictor: Tensor, positions: Positions, placement: Placement) -> Tensor:
        """Return a predictor at average covariates as one at the cells' own."""
        if (covariates := self._record.covariates) is None:
            return predictor
        return predictor + placement.put(covariates.shifts(positions))

    @abstractmethod
    def _with_parts(self, point: Parameters, placement: Placement, **extras: Any) -> LowRankModel:
        """Return a point estimate of this kind from `_parts`, and the constructor's ``extras``."""

    @abstractmethod
    def _parts(self) -> tuple[Parameters, np.ndarray]:
        """Return the point with the factors as users see them, and the weights that it lacks."""

    def _predictor(self, positions: Positions, placement: Placement) -> Tensor:
        predictor = self._parameters().predictor(positions, placement)
        return self._shifted(predictor, positions, placement)

    def _keep(self, rows: Rows) -> None:  # noqa: B027
        """Bring what is not listed by mode to these modes, in this order, and these rows."""

    def _filling(self, positions: Positions, threshold: float | None) -> Tensor:
        """Return what `complete` puts in missing cells."""
        chance = self._probabilities_at(positions)
        return chance if threshold is None else chance >= threshold

    def _loading_variances(self, mode: int) -> np.ndarray:
        """Return the posterior variance of each loading, which is zero in a point estimate."""
        return np.zeros(tuple(self.factors[mode].shape))

    def _terms(self) -> dict[str, list[np.ndarray]]:
        """Return for the summary each term's name, with its loadings in each mode."""
        point = self._parameters()
        loadings = [unit_columns(factor) for factor in point.balanced().factors]
        return {
            f"Component {r}, weight {w:.4g}": [f[:, r] for f in loadings]
            for r, w in enumerate(point.weights())
        }

    @abstractmethod
    def _describe(self) -> str: ...

    def _probabilities_at(self, positions: Positions) -> Tensor:
        predictor = self._predictor(positions, placement_of(self))
        return LINKS[self.link].probability(placement_of(self).ops, predictor)

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        return LINKS[self.link].log_odds(NUMPY, self._predictor(positions, Placement(NUMPY)))

    def logits(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the log-odds of a one, with all terms included, in all cells or in some.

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
        positions = cell_positions(axes_of(self), indices, at)
        predictor = self._predictor(positions, placement_of(self))
        return LINKS[self.link].log_odds(placement_of(self).ops, predictor)

    def probabilities(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the probability of a one, in all cells or in some as in :meth:`logits`."""
        return self._probabilities_at(cell_positions(axes_of(self), indices, at))

    @abstractmethod
    def to_tensor(self) -> Tensor: ...

    def to_vec(self) -> Tensor:
        """Return :meth:`to_tensor`, flattened."""
        return placement_of(self).ops.reshape(self.to_tensor(), (-1,))

    def to_unfolded(self, mode: int) -> Tensor:
        """Return :meth:`to_tensor`, unfolded along a mode."""
        ops, mode = placement_of(self).ops, axes_of(self).mode(mode)
        return ops.reshape(ops.moveaxis(self.to_tensor(), mode, 0), (self.shape[mode], -1))

    def to_dataframes(self) -> dict[Any, Any]:
        """Return the factors as pandas DataFrames, by their mode's name or else its position."""
        pandas, axes = optional_import("pandas", "labels"), axes_of(self)
        return {
            key: pandas.DataFrame(to_host(factor, None), axes.index(mode)).rename_axis(
                columns="component"
            )
            for mode, (key, factor) in enumerate(
                zip(self.dims or range(len(self.shape)), self.factors, strict=True)
            )
        }

    def summary(self, n_members: int = 4) -> Summary:
        """Return the settings and each component's strongest members, as text or HTML."""
        point, axes = self._parts()[0], axes_of(self)
        found = summarise(self._describe(), self._terms(), point, axes, self.info, n_members)
        return replace(found, heading=[*found.heading, *self._notes()])

    def _notes(self) -> list[str]:
        """Return the summary's lines on what the fit used besides the tensor."""
        return [f"Coefficient of {name}: {value:.4g}" for name, value in self.coefficients.items()]

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def axes_of(model: LowRankModel) -> Axes:
    return Axes(tuple(model.shape), model.dims, model.labels)


def placement_of(model: LowRankModel) -> Placement:
    return Placement.like(model.factors[0])


def parameters_of(model: LowRankModel) -> Parameters:
    return model._parameters()


def parts_of(model: LowRankModel) -> tuple[Parameters, np.ndarray]:
    """Return the point with the factors as users see them, and the weights that it lacks."""
    return model._parts()


def loading_variances(model: LowRankModel, mode: int) -> np.ndarray:
    """Return the posterior variance of each loading, which is zero in a point estimate."""
    return model._loading_variances(mode)


def inclusion_of(model: LowRankModel) -> list[np.ndarray] | None:
    """Return by mode the chances that loadings are not zero, if evidence chose the support."""
    kept = model._record.inclusion
    return None if kept is None else kept.following(all_to_host(model.factors))


def sides_of(model: LowRankModel) -> Sides | None:
    """Return what side information says of the model's columns as they are now."""
    kept = model._record.sides
    return kept and kept.following(all_to_host(model.factors))


def record_of(model: LowRankModel) -> FitRecord:
    """Return the record of how the model was fitted."""
    return model._record


def with_record(model: AnyModel, record: FitRecord) -> AnyModel:
    """Return a shallow copy of the model that has this record."""
    twin = copy.copy(model)
    twin._record = record
    return twin


def recorded(model: AnyModel, record: FitRecord) -> AnyModel:
    """Give a new model its record, and show the record's settings in its ``info``."""
    model._record = record
    model.info.update(record.as_info(len(model.shape)))
    return model


def rebuilt(
    model: LowRankModel, point: Parameters, axes: Axes, placement: Placement
) -> LowRankModel:
    """Return a model of the same kind and weights, with other parts as `parts_of` gives them."""
    effects = {mode: placement.put(effect) for mode, effect in point.effects.items()}
    return model._with_parts(
        point, placement, link=model.link, main_effects=effects, dims=axes.dims, labels=axes.labels
    )


def coding_of(model: LowRankModel) -> Coding:
    return model._record.family.coding


def filling_at(model: LowRankModel, positions: Positions, threshold: float | None) -> Tensor:
    return model._filling(positions, threshold)


def filling_in(model: LowRankModel, box: Sequence[slice], threshold: float | None) -> Tensor:
    """Return the filling of a box, from a part of the model that keeps any shares' fibres whole."""
    is_whole = [mode == model._record.family.share_mode for mode in range(len(box))]
    rows, cut = (
        [s if w == k else slice(None) for s, w in zip(box, is_whole, strict=True)] for k in (0, 1)
    )
    return part_of(model, range(len(box)), rows)._filling(None, threshold)[tuple(cut)]


def log_odds_at(model: LowRankModel, positions: Sequence[np.ndarray]) -> np.ndarray:
    """Return the log-odds that `probabilities` stands for, in double precision on the host."""
    return model._predicted_log_odds(positions)


def check_binary(model: LowRankModel) -> None:
    """Ask for one cell's log-odds, which models of other families refuse with their reason."""
    log_odds_at(model, [np.zeros(1, int)] * len(model.shape))


def extras_of(model: LowRankModel) -> dict[str, Any]:
    """Return the keyword arguments that rebuild all but the low-rank part and the offset."""
    return {
        name: getattr(model, name) for name in ("link", "main_effects", "dims", "labels", "info")
    }


def array_names(kind: type[LowRankModel]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Name the attributes that are one array, and those that are a list of arrays by mode."""
    return kind._SHARED_ARRAYS, kind._BY_ROW


def part_of(model: AnyModel, order: Sequence[int], rows: Sequence[Any]) -> AnyModel:
    """Return the model with its modes in this order, and these rows of each or all."""
    part, put = copy.copy(model), placement_of(model).put
    kept = {
        m: slice(None) if chosen is None else chosen for m, chosen in zip(order, rows, strict=True)
    }
    for name in model._BY_ROW:
        setattr(part, name, [put(to_host(getattr(model, name)[m])[kept[m]]) for m in order])
    effects = {order.index(m): put(to_host(e)[kept[m]]) for m, e in model.main_effects.items()}
    axes = axes_of(model).taken(order, list(kept.values()))
    vars(part).update(shape=axes.shape, dims=axes.dims, labels=axes.labels, main_effects=effects)
    part._record = model._record.taken(kept)
    part._keep(kept)
    return part


def aligned_to(model: AnyModel, axes: Axes, what: str = "The tensor") -> AnyModel:
    """Return the part of the model that covers a tensor's slices, in that tensor's order."""
    order, rows = axes_of(model).locate(axes, what, "the model")
    unchanged = order == sorted(order) and all(chosen is None for chosen in rows)
    return model if unchanged else part_of(model, order, rows)
