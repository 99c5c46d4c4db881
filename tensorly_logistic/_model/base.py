"""Every model is a low-rank predictor plus an offset and effects, under a family."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, TypeVar, cast

import numpy as np
from scipy.special import expit, logit

from .._families.base import SIGNS, Coding, Family
from .._families.binary import Bernoulli
from .._families.categorical import softmax
from .._families.mixed import Mixed
from .._forms.point import Parameters
from .._io.align import cell_numbers
from .._io.covariates import Covariates, with_new_values
from .._objective.spec import Spec
from .._util.backend import (
    NUMPY,
    Placement,
    Tensor,
    Tracking,
    all_to_host,
    has_values,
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
from .._util.labels import At, Axes, Positions, cell_positions, label_text
from .._util.listed_numbers import Rows
from .._util.results import Record
from .._util.types import ModelLike
from .gradients import (
    Arrays,
    along,
    covariate_terms,
    mapped,
    mover,
    numbers_on,
    refuse_gradient,
    tell_jax_of,
    tracking_of,
)
from .predictive import Averaging, Formula, drawn_cells
from .record import FitRecord, Peers
from .summary import Summary, Term, summarise

AnyModel = TypeVar("AnyModel", bound="LowRankModel")
NewValues = Mapping[Any, Any] | None


class LowRankModel(ABC):
    """Subclasses supply the form, and the model's spec says how cells follow from the predictor.

    The rest of the package uses the functions below, which keeps the class's surface small.
    """

    factors: list[Tensor]
    shape: tuple[int, ...]
    _CORE: ClassVar[str]  # the name of the array that belongs to no mode
    _coefficients: dict[Any, Any] | None = None  # once the user has had them in hand

    def _set_up(
        self,
        axes: Axes,
        spec: Spec,
        offset: Any,
        main_effects: Any,
        dims: Any = None,
        labels: Any = None,
        info: Any = None,
    ) -> None:
        if dims is not None and not len(set(dims)) == len(dims) == len(self.shape):
            raise ValueError(
                f"dims needs a different name for each of the {len(self.shape)} modes."
            )
        self.offset: Any = offset if is_tracked(offset) else float(offset)
        self.main_effects = dict(main_effects or {})
        self.dims = axes.dims if dims is None else tuple(dims)
        self.labels = axes.relabelled(labels).labels
        self.info = Record(info or {})
        self._stated, self._learned = spec, FitRecord()
        tell_jax_of(type(self))

    def __copy__(self: AnyModel) -> AnyModel:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _coefficients=copy.copy(self._coefficients))
        return twin

    def __deepcopy__(self: AnyModel, memo: dict[int, Any]) -> AnyModel:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def _spec(self) -> Spec:
        """This is the spec, with the main effects and coefficients that the model has now."""
        spec = self._stated
        if spec.effect_modes != tuple(self.main_effects):
            spec = replace(spec, effect_modes=tuple(self.main_effects))
        if spec.covariates is None or self._coefficients is None:
            return spec
        given = self._plain_coefficients(self._coefficients).values()
        if not all(map(has_values, given)):
            return spec
        return replace(spec, covariates=spec.covariates.with_coefficients(all_to_host(given)))

    @property
    def _record(self) -> FitRecord:
        """This is the record, for the factors as they are now."""
        if not self._learned.describes_columns:
            return self._learned
        return self._learned.following(all_to_host(self.factors), self._CORE == "weights")

    @property
    def _family(self) -> Family:
        return self._stated.family

    @property
    def link(self) -> str:
        """This is the name of the function from a cell's mean to its predictor."""
        return self._family.link

    @link.setter
    def link(self, name: str) -> None:
        if name != self.link:
            if not isinstance(self._family, Bernoulli):
                raise ValueError(f"This family has the link {self.link!r}. Leave out link.")
            self._stated = replace(self._stated, family=Bernoulli(name))

    @property
    def coefficients(self) -> dict[Any, Any]:
        """These are, by covariate, what one more of its own unit adds to a cell's predictor.

        One that ``varying`` named has a value for each slice, in a pandas Series if the mode has
        labels. Predictions follow any edit of this dict. To differentiate in the coefficients,
        assign arrays that carry gradients.
        """
        if self._coefficients is None:
            self._coefficients = self._fitted_coefficients()
        self._coefficients.update(self._labelled(self._coefficients))
        return self._coefficients

    @coefficients.setter
    def coefficients(self, values: Mapping[Any, Any]) -> None:
        self._plain_coefficients(values)
        self._coefficients = dict(values)

    def _fitted_coefficients(self) -> dict[Any, Any]:
        return {} if self._stated.covariates is None else self._stated.covariates.by_name()

    def _plain_coefficients(self, values: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return checked coefficients in the covariates' order, without labels."""
        shapes = {name: np.shape(each) for name, each in self._fitted_coefficients().items()}
        if {name: tuple(np.shape(each)) for name, each in values.items()} != shapes:
            raise ValueError(f"coefficients needs a value for each covariate, of shapes {shapes}.")
        return {name: self._unlabelled(name, values[name]) for name in shapes}

    def _unlabelled(self, name: Any, value: Any) -> Any:
        if package_of(value) != "pandas":
            return value
        mode, axes = cast(Covariates, self._stated.covariates).modes[name], axes_of(self)
        own = axes.taken([mode], [slice(None)])
        return cell_numbers(value, f"coefficients[{name!r}]", own)

    def _labelled(self, by_covariate: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return numbers by covariate, with labels for those that are NumPy arrays by slice."""
        modes = self._stated.covariates.modes if self._stated.covariates else {}
        labelled = dict(by_covariate)
        for name, mode in modes.items():
            if isinstance(labelled.get(name), np.ndarray):
                labelled[name] = axes_of(self).by_slice(labelled[name], mode)
        return labelled

    def _arrays(self) -> Arrays:
        """Return, by attribute, all the numbers on which predictions depend smoothly."""
        names = (self._CORE, "factors", "offset", "main_effects")
        arrays = {name: getattr(self, name) for name in names} | {"factors": list(self.factors)}
        if self._stated.covariates is not None:
            given = (
                self._fitted_coefficients() if self._coefficients is None else self._coefficients
            )
            arrays["_coefficients"] = self._plain_coefficients(given)
        return arrays

    def _with_arrays(self: AnyModel, arrays: Arrays) -> AnyModel:
        """Return a shallow copy that has these, of which JAX may have made any objects."""
        twin = copy.copy(self)
        vars(twin).update(arrays)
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
        twin.info = copy.deepcopy(self.info)
        tell_jax_of(type(self))
        return twin

    def _refuse_gradient(self, what: str) -> None:
        advice = "Compute it from the model's predictions or factors, or under torch.no_grad()."
        refuse_gradient(self._arrays(), what, advice)

    @abstractmethod
    def _parts(self) -> tuple[Parameters, np.ndarray]:
        """Return the point with the factors as users see them, and the weights that it lacks."""

    @abstractmethod
    def _read(self, parts: ModelLike) -> Axes:
        """Take the weights or the core, and the factors. Return any labels that those carry."""

    def _set_effects(self, effects: Mapping[int, Tensor]) -> None:
        """Take the effects of a point as `_parts` gives it."""
        self.main_effects = dict(effects)

    def _parameters(self) -> Parameters:
        """Return the predictor at average covariates."""
        return self._assembled(*self._parts())

    def _assembled(self, point: Parameters, weights: np.ndarray) -> Parameters:
        """Return the predictor of these `_parts`, with the weights and the covariates' level."""
        point = replace(point, offset=point.offset + self._spec.level)
        return point.with_factor([0], point.factors[0] * weights)

    def _low_rank_parameters(self) -> Parameters:
        """Return the whole predictor, unless covariates keep it from having a low rank."""
        self._refuse_gradient("The whole predictor as a low-rank tensor")
        if self._stated.covariates is not None:
            raise ValueError(
                "This model's predictor includes covariates, so it is no low-rank tensor. "
                "Use predictor() for all of it, or to_tensor() for the components."
            )
        return self._parameters()

    def _shifted(self, predictor: Tensor, positions: Positions, placement: Placement) -> Tensor:
        """Return a predictor at average covariates as one at the cells' own."""
        if (covariates := self._spec.covariates) is None:
            return predictor
        return predictor + placement.put(covariates.shifts(positions))

    @abstractmethod
    def _tracked_part(self, on: Tracking, positions: Positions) -> Tensor:
        """Return the low-rank part, in the backend's own operations."""

    def _tracked_rest(self, on: Tracking, positions: Positions) -> Tensor:
        """Return likewise all else in the predictor, in a shape that broadcasts."""
        order, covariates = len(self.shape), self._stated.covariates
        terms = [along(on, e, mode, order, positions) for mode, e in self.main_effects.items()]
        if covariates is not None:
            terms += covariate_terms(on, covariates, self._arrays()["_coefficients"], positions)
        return sum(terms, on.put(self.offset))

    def _predictor(self, positions: Positions, placement: Placement) -> Tensor:
        if isinstance(placement, Tracking):
            low_rank = self._tracked_part(placement, positions)
            return low_rank + self._tracked_rest(placement, positions)
        predictor = self._parameters().predictor(positions, placement)
        return self._shifted(predictor, positions, placement)

    def _home(self) -> Placement:
        """Return where predictions are handed back."""
        return tracking_for(self) or placement_of(self)

    def _working(self) -> Placement:
        """Return where they are computed. Counts and real numbers need double precision."""
        is_binary = self._family.coding == SIGNS
        return tracking_for(self) or (placement_of(self) if is_binary else Placement(NUMPY))

    def _sizes_at(self, positions: Positions) -> Any:
        sizes = self._stated.sizes
        return 1.0 if sizes is None else numbers_on(self._working(), sizes, positions)

    def _family_at(self, positions: Positions) -> Family:
        return self._family.at(positions, len(self.shape))

    def _at_own_rows(self, formula: Formula, positions: Positions) -> Tensor:
        """Return a formula of the predictor, which a Bayesian model averages over."""
        return formula(self._predictor(positions, self._working()), positions)

    def _expected(self, formula: Formula, positions: Positions) -> Tensor:
        """Return the same, averaged over the rows that thin slices could have."""
        own = self._at_own_rows(formula, positions)
        if (averaging := averaging_of(self)) is None:
            return own
        predictor = self._predictor(positions, Placement(NUMPY))
        return self._working().put(averaging.means(formula, to_host(own), predictor, positions))

    def _shares(self, positions: Positions, mode: int) -> Tensor:
        on = self._working()
        if positions is None:
            return softmax(self._predictor(None, on), mode)
        fibres, everyone = [index[..., None] for index in positions], np.arange(self.shape[mode])
        is_own = fibres[mode] == everyone
        fibres[mode] = 0 * fibres[mode] + everyone
        shares = softmax(self._predictor([index + 0 * fibres[mode] for index in fibres], on), -1)
        return ops_of(shares).sum(shares * on.put(is_own), -1)

    def _mean_of(self, predictor: Tensor, positions: Positions) -> Tensor:
        return self._family_at(positions).mean(predictor, self._sizes_at(positions))

    def _means(self, positions: Positions) -> Tensor:
        if self._family.share_mode is not None:
            return self._sizes_at(positions) * self._shares(positions, self._family.share_mode)
        return self._expected(self._mean_of, positions)

    def _probabilities(self, positions: Positions) -> Tensor:
        if self._family.share_mode is not None:
            return self._shares(positions, self._family.share_mode)
        if self._family.probabilities(np.empty(0)) is None:
            self._refuse("probabilities")
        return self._expected(lambda x, at: self._family_at(at).probabilities(x), positions)

    def _log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return the log-odds that `_at_own_rows` stands for."""
        if self._family.coding != SIGNS:
            self._refuse("log-odds of a one")
        return np.asarray(
            self._family.log_odds(NUMPY, self._predictor(positions, Placement(NUMPY)))
        )

    def _refuse(self, what: str) -> NoReturn:
        raise TypeError(
            f"A model of the {self._family.name} family has no {what}. Use its mean() or "
            "predictor(), and score it with metrics.log_loss or deviance."
        )

    def predictor(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: NewValues = None
    ) -> Tensor:
        """Return the sum of all the model's terms on the link's scale, in all cells or in some.

        It leaves out any exposure. In a Boolean model it is the rate.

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
        return model._predictor(positions, self._home())

    def logits(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: NewValues = None
    ) -> Tensor:
        """Return the log-odds of a one or a success, in cells chosen as in :meth:`predictor`."""
        if self._family.log_odds(NUMPY, np.empty(0)) is None:
            self._refuse("logits")
        predictor = self.predictor(indices, at=at, covariates=covariates)
        return self._family.log_odds(self._home().ops, predictor)

    def probabilities(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: NewValues = None
    ) -> Tensor:
        """Return the probability of a one, in cells chosen as in :meth:`predictor`.

        Other families give that of a success, of each share, or on a further axis of each level.
        """
        model, positions = in_cells(self, indices, at, covariates)
        return self._home().adopt(model._probabilities(positions))

    def mean(
        self, indices: Sequence[Any] | None = None, *, at: At = None, covariates: NewValues = None
    ) -> Tensor:
        """Return each cell's expected value, in cells chosen as in :meth:`predictor`.

        For 0s and 1s that is the probability. Counts are at the fit's trials or exposure, and a
        multinomial model gives shares.
        """
        model, positions = in_cells(self, indices, at, covariates)
        return model._family_at(positions).in_own_unit(filling_at(model, positions, None))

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
        totals = self._learned.fibre_totals
        tensors = [drawn_cells(self._spec, totals, predictor, rng) for predictor in predictors]
        return placement_of(self).put(tensors[0] if n is None else tensors)

    @abstractmethod
    def to_tensor(self) -> Tensor: ...

    def to_vec(self) -> Tensor:
        """Return :meth:`to_tensor`, flattened."""
        tensor = self.to_tensor()
        return ops_of(tensor).reshape(tensor, (-1,))

    def to_unfolded(self, mode: int) -> Tensor:
        """Return :meth:`to_tensor`, unfolded along a mode."""
        tensor = self.to_tensor()
        ops, mode = ops_of(tensor), axes_of(self).mode(mode)
        return ops.reshape(ops.moveaxis(tensor, mode, 0), (self.shape[mode], -1))

    def to_dataframes(self, values: str = "factors", level: float | None = None) -> dict[Any, Any]:
        """Return a pandas DataFrame for each mode, by its name or else its position.

        ``values`` is "factors", or if the model has them "inclusion_probabilities" or "intervals".
        A Bayesian model has the last, as the columns ``low``, ``loading`` and ``high`` under each
        component. Their ``level`` is 0.9 by default.
        """
        name = check_choice("values", values, ("factors", "inclusion_probabilities", "intervals"))
        if name == "intervals":
            return self._interval_frames(0.9 if level is None else level)
        if level is not None:
            raise ValueError("level applies only to values='intervals'. Leave it out.")
        return frames_by_mode(self, [to_host(matrix, None) for matrix in getattr(self, name)])

    def _interval_frames(self, level: float) -> dict[Any, Any]:
        raise ValueError("Only a Bayesian fit has intervals. For any other, use stability.")

    def _keep(self, rows: Rows) -> None:  # noqa: B027
        """Bring any core or background to these modes, in this order, and these rows."""

    @abstractmethod
    def _terms(self) -> list[Term]:
        """Return what the summary says of the low-rank part."""

    @abstractmethod
    def _describe(self) -> str: ...

    def summary(self, n_members: int = 4) -> Summary:
        """Return what the model has found, and then its settings, as text or HTML.

        Each component shows its ``n_members`` strongest slices in each mode. A pattern of a sparse
        model also shows how many members it has, whether it raises or lowers their cells, and the
        share of ones, or the mean, that the fit saw inside and outside it.
        """
        axes, terms, modes = axes_of(self), self._terms(), range(len(self.shape))
        own_scales = self._family.slice_mode  # whose effects cannot be compared
        if shown := {mode: e for mode, e in self.main_effects.items() if mode != own_scales}:
            effects = [to_host(shown.get(mode, np.zeros(1))) for mode in modes]
            terms.append(Term("Main effects", effects))
        sizes = " x ".join(f"{axes.shape[m]} ({axes.name(m)})" for m in modes)
        heading = [f"{self._describe()} of {sizes}", *self._notes(), *self._advice()]
        info = {"offset": self._parts()[0].offset or None, **self.info}
        return summarise(heading, terms, axes, distinct_modes(self), info, n_members)

    def _notes(self) -> list[str]:
        """Return the summary's lines on the slices' families, and on the covariates."""
        family = self._family
        if not isinstance(family, Mixed):
            return self._coefficient_notes()
        ticks, names = axes_of(self).ticks(family.along), np.array(family.names)
        lists = {name: ", ".join(map(label_text, ticks[names == name])) for name in family.names}
        notes = [f"Family {name}: {text}" for name, text in lists.items()]
        return notes + self._coefficient_notes()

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


def frames_by_mode(model: LowRankModel, matrices: Sequence[np.ndarray]) -> dict[Any, Any]:
    pandas, axes = optional_import("pandas", "labels"), axes_of(model)
    frames = (pandas.DataFrame(matrix, axes.index(m)) for m, matrix in enumerate(matrices))
    pairs = zip(model.dims or range(len(matrices)), frames, strict=True)
    return {key: frame.rename_axis(columns="component") for key, frame in pairs}


def distinct_modes(model: LowRankModel) -> dict[int, str]:
    """Return the modes' names, without those that are symmetric to an earlier one."""
    repeated, axes = model._stated.repeated_modes, axes_of(model)
    return {mode: axes.name(mode) for mode in range(len(model.shape)) if mode not in repeated}


def placement_of(model: LowRankModel) -> Placement:
    return Placement.like(model.factors[0])


def arrays_of(model: LowRankModel) -> Arrays:
    """Return all the numbers on which predictions depend smoothly."""
    return model._arrays()


def tracking_for(model: LowRankModel) -> Tracking | None:
    """Return where to compute so that the model's gradients pass, or None if it has none."""
    return tracking_of(model._arrays())


def predictor_on(model: LowRankModel, positions: Positions, on: Placement) -> Tensor:
    return model._predictor(positions, on)


def offset_of(model: LowRankModel) -> float:
    return float(to_host(model.offset))


def parameters_of(model: LowRankModel) -> Parameters:
    return model._parameters()


def parts_of(model: LowRankModel) -> tuple[Parameters, np.ndarray]:
    """Return the point with the factors as users see them, and the weights that it lacks."""
    return model._parts()


def check_binary(model: LowRankModel) -> None:
    """Ask for one cell's log-odds, which models of other families refuse with their reason."""
    log_odds_at(model, [np.zeros(1, int)] * len(model.shape))


def assembled(
    kind: type[AnyModel],
    parts: tuple[Parameters, np.ndarray],
    axes: Axes,
    placement: Placement,
    spec: Spec,
    record: FitRecord,
) -> AnyModel:
    """Return a new model from what `parts_of` gives. The record describes those factors."""
    (point, weights), put = parts, placement.put
    low_rank = put(point.cores[0] if point.cores else weights), list(map(put, point.factors))
    model = restored(kind, low_rank, point.offset, axes, spec, record)
    model._set_effects({mode: put(effect) for mode, effect in point.effects.items()})
    return model


def restored(
    kind: type[AnyModel],
    low_rank: ModelLike,
    offset: Any,
    axes: Axes,
    spec: Spec,
    record: FitRecord,
) -> AnyModel:
    """Return a model that has these very arrays, and no effects yet."""
    model = object.__new__(kind)
    model._set_up(model._read(low_rank), spec, offset, None, axes.dims, axes.labels)
    described = all_to_host(model.factors) if record.describes_columns else ()
    model._learned = replace(record, factors=described)
    return model


def spec_of(model: LowRankModel) -> Spec:
    return model._spec


def record_of(model: LowRankModel) -> FitRecord:
    return model._record


def coding_of(model: LowRankModel) -> Coding:
    return model._family.coding


def with_spec(model: AnyModel, spec: Spec) -> AnyModel:
    """Return a shallow copy of the model that has this spec."""
    twin = copy.copy(model)
    twin._stated = spec
    return twin


def with_record(model: AnyModel, record: FitRecord) -> AnyModel:
    """Return a shallow copy that has this record, which describes the factors as they are now."""
    twin = copy.copy(model)
    twin._learned = replace(record, factors=all_to_host(model.factors))
    return twin


def in_cells(
    model: AnyModel, indices: Any, at: At, covariates: NewValues
) -> tuple[AnyModel, Positions]:
    """Return the model under any new covariates, and the positions of the chosen cells."""
    positions = cell_positions(axes_of(model), indices, at)
    if covariates is None:
        return model, positions
    refuse_gradient(covariates, "A new covariate", "Add its term to the predictor yourself.")
    spec = model._stated
    changed, positions = with_new_values(spec.covariates, covariates, axes_of(model), positions)
    return with_spec(model, replace(spec, covariates=changed)), positions


def seen_slices(model: LowRankModel) -> list[np.ndarray]:
    """Mark in each mode the slices of which the fit saw a cell, or all if that is not known."""
    record, modes = model._learned, range(len(model.shape))
    if record.is_grown or tuple(map(len, record.slice_counts)) != tuple(model.shape):
        return [np.ones(size, bool) for size in model.shape]
    ties = {mode: group for group in model._stated.ties for mode in group}
    counts = [[record.slice_counts[m] for m in ties.get(mode, [mode])] for mode in modes]
    return [np.sum(each, axis=0) > 0 for each in counts]


def with_pivots(model: AnyModel, is_for_users: bool) -> AnyModel:
    """Return the same model, with its slices' coefficients counted as users or as fits do."""
    spec = model._spec
    if spec.covariates is None or not spec.covariates.varying:
        return model
    covariates, gains = spec.covariates.pivoted(is_for_users)
    twin, put = with_spec(model, replace(spec, covariates=covariates)), placement_of(model).put
    effects = model.main_effects.items()
    twin.main_effects = {m: put(to_host(effect) + gains.get(m, 0)) for m, effect in effects}
    return twin


def in_fitted_form(model: AnyModel) -> AnyModel:
    """Return the same model with its main effects as a fit counts and penalises them."""
    model, family = with_pivots(model, is_for_users=False), model._family
    if not isinstance(family, Mixed):
        return model
    twin = with_spec(model, replace(model._stated, family=replace(family, is_absolute=False)))
    from_origins = to_host(model.main_effects[family.along]) - family.origins
    twin.main_effects = model.main_effects | {family.along: from_origins}
    return twin


def filling_at(model: LowRankModel, positions: Positions, threshold: float | None) -> Tensor:
    """Return what `complete` puts in missing cells. Without a threshold, that is their mean."""
    means, family = model._means(positions), model._family_at(positions)
    if threshold is not None and isinstance(family, Mixed):
        means = family.rounded(to_host(means), threshold)
    means = model._home().adopt(means)
    return means >= threshold if threshold is not None and family.coding == SIGNS else means


def filling_in(model: LowRankModel, box: Sequence[slice], threshold: float | None) -> Tensor:
    """Return the filling of a box, from a part of the model that keeps any shares' fibres whole."""
    modes, shares, everyone = range(len(box)), model._family.share_mode, slice(None)
    part = part_of(model, modes, [everyone if mode == shares else box[mode] for mode in modes])
    within = tuple(box[mode] if mode == shares else everyone for mode in modes)
    return filling_at(part, None, threshold)[within]


def log_odds_at(model: LowRankModel, positions: Sequence[np.ndarray]) -> np.ndarray:
    """Return the log-odds that `probabilities` stands for, in double precision on the host."""
    own = model._log_odds(positions)
    if (averaging := averaging_of(model)) is None:
        return own
    predictor = model._predictor(positions, Placement(NUMPY))
    chances = averaging.means(model._mean_of, expit(own), predictor, positions)
    return np.where(averaging.are_thin(positions), logit(chances.clip(1e-300, 1 - 1e-15)), own)


def averaging_over(model: LowRankModel, peers: Mapping[int, Peers]) -> Averaging:
    point, weights = with_pivots(model, is_for_users=False)._parts()
    points = {m: model._assembled(each.placed(point, m), weights) for m, each in peers.items()}
    return Averaging(model._assembled(point, weights), points, peers, model._family)


def averaging_of(model: LowRankModel) -> Averaging | None:
    """Return None if no slice is thin, or if the factors carry gradients and so stand alone."""
    if not model._learned.thin_modes or tracking_for(model):
        return None
    thin = model._record.thin_modes
    return averaging_over(model, thin) if thin else None


def part_of(model: AnyModel, order: Sequence[int], rows: Sequence[Any]) -> AnyModel:
    """Return the model with its modes in this order, and these rows of each or all."""
    kept = {m: slice(None) if r is None else r for m, r in zip(order, rows, strict=True)}
    part, put = copy.copy(model), placement_of(model).put
    axes = axes_of(model).taken(order, list(kept.values()))
    effects = {order.index(m): put(to_host(e)[kept[m]]) for m, e in model.main_effects.items()}
    vars(part).update(shape=axes.shape, dims=axes.dims, labels=axes.labels, main_effects=effects)
    part.factors = [put(to_host(model.factors[mode])[kept[mode]]) for mode in order]
    part._stated, part._learned = model._spec.taken(kept), model._record.taken(kept)
    part._coefficients = None
    part._keep(kept)
    return part


def aligned_to(model: AnyModel, axes: Axes, what: str = "The tensor") -> AnyModel:
    """Return the part of the model that covers a tensor's slices, in that tensor's order."""
    order, rows = axes_of(model).locate(axes, what, "the model")
    unchanged = order == sorted(order) and all(chosen is None for chosen in rows)
    return model if unchanged else part_of(model, order, rows)
