"""All fitted models share an offset, effects, labels, predictions and a summary."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._families.base import Coding
from .._families.binary import LINKS, Bernoulli
from .._forms.point import Parameters
from .._forms.tracked import along
from .._model.side import Sides
from .._model.summary import Summary, Term, summarise
from .._util.backend import (
    NUMPY,
    Placement,
    Tensor,
    Tracking,
    all_to_host,
    is_traced,
    is_tracked,
    ops_of,
    to_host,
)
from .._util.checks import (
    RandomState,
    check_choice,
    check_dense_result,
    check_integer,
    optional_import,
    package_of,
    seed_from,
)
from .._util.labels import At, Axes, Positions, cell_positions
from .._util.results import Record, WrittenThrough
from .arrays import Arrays, mapped, mover, tell_jax_of, tracking_of, warn_if_cut
from .fit_record import FitRecord, Rows
from .inclusion import Inclusion
from .new_covariates import ByName, with_new_values
from .sampling import drawn_cells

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
    _IS_POINT = True  # whether its arrays are all there is to its predictions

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
        self.offset: Any = offset if is_tracked(offset) else float(offset)
        self.main_effects = dict(main_effects or {})
        if dims is not None and not len(set(dims)) == len(dims) == len(self.shape):
            raise ValueError(
                f"dims needs a different name for each of the {len(self.shape)} modes."
            )
        self.dims = axes.dims if dims is None else tuple(dims)
        self.labels = axes.relabelled(labels).labels
        self.info = Record(info or {})
        self._record = FitRecord.from_info(Bernoulli(link), self.info, len(self.shape))
        self._tell_jax()

    def _tell_jax(self) -> None:
        if self._IS_POINT:
            tell_jax_of(type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. One of release 0.1.0 has the record's parts as attributes."""
        vars(self).update(state)
        self._tell_jax()
        if "_record" not in state:
            link, family, sizes = (vars(self).pop(name, None) for name in _BEFORE_RECORDS)
            record = FitRecord.from_info(family or Bernoulli(link), self.info, len(self.shape))
            self._record = replace(record, sizes=sizes)

    @property
    def _record(self) -> FitRecord:
        """This is the record, with any coefficients that the user has set since the fit."""
        record, given = vars(self)["_record"], vars(self).get("_coefficients")
        if not given or any(map(is_traced, given.values())):
            return record
        covariates = record.covariates.with_coefficients(all_to_host(given.values()))
        return replace(record, covariates=covariates)

    @_record.setter
    def _record(self, record: FitRecord) -> None:
        vars(self)["_record"] = record

    @property
    def link(self) -> str:
        """This is the name of the function from a cell's mean to its predictor."""
        return self._record.family.link

    @link.setter
    def link(self, name: str) -> None:
        if name != self.link:
            if not isinstance(self._record.family, Bernoulli):
                raise ValueError(f"This family has the link {self.link!r}. Leave out link.")
            self._record = replace(self._record, family=Bernoulli(name))

    def _link(self) -> Any:
        """Return what turns the predictor into a probability or into log-odds."""
        return LINKS[self.link]

    @property
    def coefficients(self) -> dict[Any, Any]:
        """These are, by covariate, what one more of its own unit adds to a cell's predictor.

        One that ``varying`` named has a value for each slice, in a pandas Series if the mode has
        labels. To differentiate in the coefficients, assign arrays that carry gradients.
        """
        found = self._labelled(self._arrays().get("coefficients", {}))
        return WrittenThrough(found, partial(setattr, self, "coefficients"))

    @coefficients.setter
    def coefficients(self, values: Mapping[Any, Any]) -> None:
        shapes = {name: np.shape(each) for name, each in self.coefficients.items()}
        if {name: tuple(np.shape(each)) for name, each in values.items()} != shapes:
            raise ValueError(f"coefficients needs a value for each covariate, of shapes {shapes}.")
        plain = {k: v.to_numpy() if package_of(v) == "pandas" else v for k, v in values.items()}
        self._coefficients = {name: plain[name] for name in shapes}

    def _labelled(self, by_covariate: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return numbers by covariate, with labels for those that are NumPy arrays by slice."""
        covariates, axes = vars(self)["_record"].covariates, axes_of(self)
        return {
            name: axes.by_slice(each, covariates.modes[name])
            if isinstance(each, np.ndarray) and each.ndim == 1
            else each
            for name, each in by_covariate.items()
        }

    def _arrays(self) -> Arrays:
        """Return, by attribute, all the numbers on which predictions depend smoothly."""
        names = (*self._SHARED_ARRAYS, "factors", "offset", "main_effects")
        arrays = {name: getattr(self, name) for name in names} | {"factors": list(self.factors)}
        if (covariates := vars(self)["_record"].covariates) is not None:
            arrays["coefficients"] = vars(self).get("_coefficients") or covariates.by_name()
        return arrays

    def _with_arrays(self: AnyModel, arrays: Arrays) -> AnyModel:
        """Return a shallow copy that has these, of which JAX may have made any objects."""
        twin = copy.copy(self)
        vars(twin).update({"_" * (k == "coefficients") + k: v for k, v in arrays.items()})
        return twin

    def to(
        self: AnyModel, backend: str | None = None, *, dtype: Any = None, device: Any = None
    ) -> AnyModel:
        """Return a copy on another backend, in another float type or on another device.

        Its labels, its record of the fit and any uncertainty come along, and TensorLy's active
        backend stays as it is. Within PyTorch or JAX, gradients pass through the move.

        Parameters
        ----------
        backend : {"numpy", "pytorch", "jax"}, optional
        dtype : "float32", "float64" or a framework's own type, optional
            By default the model's, but float32 where the backend or the device has no float64.
        device : optional
            A PyTorch or JAX device, or its name.
        """
        move = mover(placement_of(self), backend, dtype, device)
        twin = self._with_arrays(mapped(move, self._arrays()))
        for name in self._BY_ROW[1:]:
            setattr(twin, name, list(map(move, getattr(self, name))))
        twin.info = copy.deepcopy(self.info)
        twin._tell_jax()
        return twin

    def _working(self, otherwise: Placement) -> Placement:
        """Return where a prediction is computed: on the backend if a gradient is asked for."""
        return tracking_of(self._arrays()) or otherwise

    def _warn_if_cut(self, what: str) -> None:
        advice = "Compute it from the model's predictions or factors, or under torch.no_grad()."
        warn_if_cut(self._arrays(), what, advice)

    def _parameters(self) -> Parameters:
        """Return the predictor at average covariates."""
        return self._assembled(*self._parts())

    def _assembled(self, point: Parameters, weights: np.ndarray) -> Parameters:
        """Return the predictor of these `_parts`, with the weights and the covariates' level."""
        point = replace(point, offset=point.offset + self._record.level)
        return point.with_factor([0], point.factors[0] * weights)

    def _as_fitted(self: AnyModel) -> AnyModel:
        """Return the same model with its main effects as a fit counts and penalises them."""
        return with_pivots(self, is_for_users=False)

    def _low_rank_parameters(self) -> Parameters:
        """Return the whole predictor, unless covariates keep it from having a low rank."""
        self._warn_if_cut("The whole predictor as a low-rank tensor")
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

    @abstractmethod
    def _tracked_part(self, on: Tracking, positions: Positions) -> Tensor:
        """Return the low-rank part, in the backend's own operations."""

    def _tracked_rest(self, on: Tracking, positions: Positions) -> Tensor:
        """Return likewise all else in the predictor, in a shape that broadcasts."""
        order, covariates = len(self.shape), self._record.covariates
        terms = [along(on, e, mode, order, positions) for mode, e in self.main_effects.items()]
        if covariates is not None:
            terms += covariates.tracked_terms(on, self._arrays()["coefficients"], positions)
        return sum(terms, on.put(self.offset))

    def _predictor(self, positions: Positions, placement: Placement) -> Tensor:
        if isinstance(placement, Tracking):
            return self._tracked_part(placement, positions) + self._tracked_rest(
                placement, positions
            )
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

    @abstractmethod
    def _terms(self) -> list[Term]:
        """Return what the summary says of the low-rank part."""

    @abstractmethod
    def _describe(self) -> str: ...

    def _probabilities_at(self, positions: Positions) -> Tensor:
        on = self._working(placement_of(self))
        return self._link().probability(on.ops, self._predictor(positions, on))

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        return self._link().log_odds(NUMPY, self._predictor(positions, Placement(NUMPY)))

    def logits(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: ByName = None
    ) -> Tensor:
        """Return the log-odds of a one, with all terms included, in all cells or in some.

        Parameters
        ----------
        indices : tuple of arrays, optional
            One array for each mode, paired up as in NumPy's indexing. Integers are
            positions, and anything else is looked up among the labels.
        at : dict, optional
            ``{mode: labels}`` for every mode, paired up likewise. These are always labels,
            so use it for integer ids. A mode without labels takes positions.
        covariates : dict, optional
            New values of some of the model's covariates, by name. Each is a number, or an array
            over the tensor as in the fit. With ``indices`` or ``at`` it may instead pair up with
            the chosen cells, so one cell and a range of values give a response curve.

        Warns
        -----
        LabelWarning
            If the integers in ``indices`` are also the labels of other slices.
        """
        model, positions = in_cells(self, indices, at, covariates)
        on = self._working(placement_of(self))
        return self._link().log_odds(on.ops, model._predictor(positions, on))

    def probabilities(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: ByName = None
    ) -> Tensor:
        """Return the probability of a one, in all cells or in some as in :meth:`logits`."""
        model, positions = in_cells(self, indices, at, covariates)
        return model._probabilities_at(positions)

    def _drawn_point(self, rng: np.random.Generator) -> Parameters:
        """Return the predictor behind one sample, which a point estimate takes as known."""
        return self._parameters()

    def sample(self, n: int | None = None, *, random_state: RandomState = None) -> Tensor:
        """Return new data from the model: one tensor, or ``n`` of them along a new first axis.

        Every cell is drawn, at the fit's trials, exposure and covariates, or at its totals in a
        multinomial model. A cell whose trials or exposure are unknown is NaN. Categories are
        numbered from 0, and mirrored cells of symmetric modes are equal.

        A Bayesian model first draws its factors and main effects for each tensor, from normal
        distributions with their posterior's means and covariances. Unlike a fit, a call without
        ``random_state`` differs each time.

        Examples
        --------
        >>> model = tlog.LogisticCPTensor(([0.0], [np.ones((2, 1)), np.ones((3, 1))]))
        >>> model.sample(5, random_state=0).shape
        (5, 2, 3)
        """
        count, host = 1 if n is None else check_integer("n", n, 1), Placement(NUMPY)
        check_dense_result((count, *self.shape))
        rng = np.random.default_rng(None if random_state is None else seed_from(random_state))
        points = (self._drawn_point(rng) for _ in range(count))
        predictors = (self._shifted(point.predictor(None, host), None, host) for point in points)
        tensors = [drawn_cells(self._record, predictor, rng) for predictor in predictors]
        return placement_of(self).put(tensors[0] if n is None else tensors)

    @abstractmethod
    def to_tensor(self) -> Tensor: ...

    def to_vec(self) -> Tensor:
        """Return :meth:`to_tensor`, flattened."""
        return ops_of(tensor := self.to_tensor()).reshape(tensor, (-1,))

    def to_unfolded(self, mode: int) -> Tensor:
        """Return :meth:`to_tensor`, unfolded along a mode."""
        ops, mode = ops_of(tensor := self.to_tensor()), axes_of(self).mode(mode)
        return ops.reshape(ops.moveaxis(tensor, mode, 0), (self.shape[mode], -1))

    def to_dataframes(self, values: str = "factors") -> dict[Any, Any]:
        """Return a pandas DataFrame for each mode, by its name or else its position.

        ``values`` is "factors", or "inclusion_probabilities" if the model has them.
        """
        pandas, axes = optional_import("pandas", "labels"), axes_of(self)
        name = check_choice("values", values, ("factors", "inclusion_probabilities"))
        pairs = zip(self.dims or range(len(self.shape)), getattr(self, name), strict=True)
        return {
            key: pandas.DataFrame(to_host(matrix, None), axes.index(mode)).rename_axis(
                columns="component"
            )
            for mode, (key, matrix) in enumerate(pairs)
        }

    def summary(self, n_members: int = 4) -> Summary:
        """Return what the model has found, and then its settings, as text or HTML.

        Each component shows its ``n_members`` strongest slices in each mode. A pattern of a sparse
        model also shows how many members it has, whether it raises or lowers their cells, and the
        share of ones, or the mean, that the fit saw inside and outside it.
        """
        axes, terms, modes = axes_of(self), self._terms(), range(len(self.shape))
        own_scales = self._record.family.slice_mode  # whose effects cannot be compared
        if shown := {mode: e for mode, e in self.main_effects.items() if mode != own_scales}:
            effects = [to_host(shown.get(mode, np.zeros(1))) for mode in modes]
            terms.append(Term("Main effects", effects))
        sizes = " x ".join(f"{axes.shape[m]} ({axes.name(m)})" for m in modes)
        heading = [f"{self._describe()} of {sizes}", *self._notes(), *self._advice()]
        info = {"offset": self._parts()[0].offset or None, **self.info}
        return summarise(heading, terms, axes, distinct_modes(self), info, n_members)

    def _notes(self) -> list[str]:
        """Return the summary's lines on what the fit used besides the tensor."""
        return self._coefficient_notes()

    def _coefficient_notes(self) -> list[str]:
        return [_coefficient_note(name, to_host(each)) for name, each in self.coefficients.items()]

    def _advice(self) -> list[str]:
        """Return the summary's lines on what another fit could do better."""
        return []

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _coefficient_note(name: Any, values: np.ndarray) -> str:
    if values.ndim == 0:
        return f"Coefficient of {name}: {values:.4g}"
    return f"Coefficient of {name}: {values.min():.4g} to {values.max():.4g} by slice"


def axes_of(model: LowRankModel) -> Axes:
    return Axes(tuple(model.shape), model.dims, model.labels)


def distinct_modes(model: LowRankModel) -> dict[int, str]:
    """Return the modes' names, without those that are symmetric to an earlier one."""
    repeated, axes = model._record.repeated_modes, axes_of(model)
    return {mode: axes.name(mode) for mode in range(len(model.shape)) if mode not in repeated}


def in_cells(
    model: AnyModel, indices: Any, at: At, covariates: ByName
) -> tuple[AnyModel, Positions]:
    """Return the model under any new covariates, and the positions of the chosen cells."""
    positions = cell_positions(axes_of(model), indices, at)
    if covariates is None:
        return model, positions
    record = model._record
    changed, positions = with_new_values(record.covariates, covariates, axes_of(model), positions)
    return with_record(model, replace(record, covariates=changed)), positions


def placement_of(model: LowRankModel) -> Placement:
    return Placement.like(model.factors[0])


def tracking_for(model: LowRankModel) -> Tracking | None:
    """Return where to compute so that the model's gradients pass, or None if it has none."""
    return tracking_of(model._arrays())


def predictor_on(model: LowRankModel, positions: Positions, on: Placement) -> Tensor:
    return model._predictor(positions, on)


def offset_of(model: LowRankModel) -> float:
    return float(to_host(model.offset))


def seen_slices(model: LowRankModel) -> list[np.ndarray]:
    """Mark in each mode the slices of which the fit saw a cell, or all if that is not known."""
    record = record_of(model)
    has_grown = record.row_priors is not None  # then new slices have no count
    if has_grown or tuple(map(len, record.slice_counts)) != tuple(model.shape):
        return [np.ones(size, bool) for size in model.shape]
    ties = {mode: group for group in record.ties for mode in group}
    counts = [[record.slice_counts[m] for m in ties.get(k, [k])] for k in range(len(model.shape))]
    return [np.sum(each, axis=0) > 0 for each in counts]


def with_pivots(model: AnyModel, is_for_users: bool) -> AnyModel:
    """Return the same model, with its slices' coefficients counted as users or as fits do."""
    record = model._record
    if record.covariates is None or not record.covariates.varying:
        return model
    covariates, gains = record.covariates.pivoted(is_for_users)
    twin, put = with_record(model, replace(record, covariates=covariates)), placement_of(model).put
    twin.main_effects = {
        m: put(to_host(e) + gains.get(m, 0)) for m, e in model.main_effects.items()
    }
    return twin


def in_fitted_form(model: AnyModel) -> AnyModel:
    """Return the same model with its main effects as a fit counts and penalises them."""
    return model._as_fitted()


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
    return None if (kept := current_inclusion(model)) is None else list(kept.chances)


def current_inclusion(model: LowRankModel) -> Inclusion | None:
    kept = model._record.inclusion
    return kept and kept.following(all_to_host(model.factors))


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
