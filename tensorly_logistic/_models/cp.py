"""A CP fit returns this model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._families.base import SIGNS
from .._forms.forms import whole_tensor
from .._forms.point import Parameters, column_norms, cross_gram, unit_columns
from .._forms.tracked import cp_values
from .._model.membership import EMPTY, FREE_THE_LEVEL, LEVEL, PATTERN, roles_of
from .._model.summary import Contents, Term, finding, readable
from .._util.backend import Placement, Tensor, Tracking, all_to_host, to_host
from .._util.checks import mode_operand
from .._util.labels import Positions
from .._util.types import ModelLike
from .arrays import offset_text
from .base import (
    LowRankModel,
    axes_of,
    coding_of,
    current_inclusion,
    distinct_modes,
    inclusion_of,
    offset_of,
    parameters_of,
    placement_of,
    record_of,
    seen_slices,
    tracking_for,
)
from .given_parts import plain_cp, read_parts
from .tucker import LogisticTuckerTensor

_ROLE_NOTES = {PATTERN: "", LEVEL: ": a level, without members"}


class LogisticCPTensor(CPTensor, LowRankModel):
    """This is a CP model of a binary tensor's log-odds, with an offset.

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
    that has plenty of both signs. So loadings that share a sign are positive, unless the
    component only lowers its cells. A component that shrank to zero has a weight of 0 and
    meaningless columns.

    Examples
    --------
    >>> model = tlog.LogisticCPTensor(([2.0], [np.ones((2, 1)), np.ones((3, 1))]), offset=-2)
    >>> model.probabilities(indices=([0, 1], [2, 2]))
    array([0.5, 0.5])
    """

    _SHARED_ARRAYS = ("weights",)
    # CPTensor must be the first base for `__setattr__` to work, and would then hide these.
    to_vec, to_unfolded = LowRankModel.to_vec, LowRankModel.to_unfolded

    def __init__(
        self,
        cp_tensor: ModelLike,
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
        self._set_shared(axes, offset, link, main_effects, dims, labels, info)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "shape":
            # TensorLy's cp_mode_dot has overwritten the factors in place. The offset, effects
            # and labels cannot follow, so what is left is a plain CP tensor.
            self.__dict__ = vars(plain_cp(self.weights, self.factors))
            self.__class__ = CPTensor

    def _parts(self) -> tuple[Parameters, np.ndarray]:
        effects = {mode: to_host(effect) for mode, effect in self.main_effects.items()}
        return Parameters(offset_of(self), all_to_host(self.factors), effects), to_host(
            self.weights
        )

    def _with_parts(self, point: Parameters, placement: Placement, **extras: Any) -> LowRankModel:
        cp = (placement.put(to_host(self.weights)), list(map(placement.put, point.factors)))
        return LogisticCPTensor(cp, point.offset, **extras)

    def _tracked_part(self, on: Tracking, positions: Positions) -> Tensor:
        return cp_values(on, self.weights, self.factors, positions)

    def _describe(self) -> str:
        return f"Rank-{self.rank} {self.link} CP model"

    @property
    def inclusion_probabilities(self) -> list[Tensor]:
        """These are, by mode, the chances of being a member, shaped like ``factors``.

        Each is the chance that the loading is not zero and has the sign shown, or for a
        non-member its likelier sign. A sparse fit has them if it chose its support by evidence,
        as it does by default. They are 0 in a component of zero weight, and in a pattern for a
        slice with no observed cell.
        """
        if (chances := inclusion_of(self)) is None:
            raise AttributeError(
                "This model has no inclusion_probabilities. They come from boolean_parafac, from "
                "sparse_logistic_parafac without ratio and bound, or from generalized_parafac "
                "with ratio='auto'."
            )
        return list(map(placement_of(self).put, chances))

    @property
    def roles(self) -> list[str]:
        """These say of each component whether it is a "pattern", a "level" or "empty".

        A level adds nothing that main effects could not, so it has no members. Any other
        component with a weight is a pattern. See :ref:`roles` for the rule.
        """
        if (inclusion := current_inclusion(self)) and inclusion.roles:
            return list(np.where(to_host(self.weights) == 0, EMPTY, inclusion.roles).tolist())
        weights, unlike = to_host(self.weights), self._record.family.unlike_mode
        return roles_of(self._likely_loadings(), weights, unlike).tolist()

    def _likely_loadings(self) -> list[np.ndarray]:
        """Return the factors with zeros for the slices that are probably no members."""
        factors = all_to_host(self.factors)
        if (chances := self._chances()) is None:
            return factors
        return [f * (c > 0.5) for f, c in zip(factors, chances, strict=True)]

    def _chances(self) -> list[np.ndarray] | None:
        return inclusion_of(self)

    def _terms(self) -> list[Term]:
        """Name each component's role, and list only the slices that a pattern is known to hold."""
        loadings, contents = member_loadings(self), contents_of(self)
        norms = [column_norms(factor) + 1e-300 for factor in all_to_host(self.factors)]
        weights, is_binary = self._parameters().weights(), coding_of(self) == SIGNS

        def term(r: int, role: str) -> Term:
            columns = [factor[:, r] / norm[r] for factor, norm in zip(loadings, norms, strict=True)]
            name = f"Component {r}, weight {weights[r]:.4g}{_ROLE_NOTES[role]}"
            if role != PATTERN or not has_members(self):
                return Term(name, columns)
            if not all(map(np.any, columns)):
                return Term(name, columns, "None of the new slices is a member.")
            means = None if contents is None else contents.means[:, r]
            return Term(name, columns, finding(columns, distinct_modes(self), means, is_binary))

        terms = [term(r, role) for r, role in enumerate(self.roles) if role != EMPTY]
        empty = ", ".join(str(r) for r, role in enumerate(self.roles) if role == EMPTY)
        return terms + [Term(f"Empty components: {empty}", [np.zeros(1)] * len(norms))] * bool(
            empty
        )

    def _advice(self) -> list[str]:
        return [FREE_THE_LEVEL] * (LEVEL in self.roles and len(self.main_effects) < len(self.shape))

    def to_tensor(self) -> Tensor:
        """Return the CP part alone, **without the offset**. See :meth:`logits`."""
        if on := tracking_for(self):
            return self._tracked_part(on, None)
        return whole_tensor(self._parameters().factors, placement_of(self))

    def norm(self) -> Tensor:
        """Return the Frobenius norm of :meth:`to_tensor`."""
        self._warn_if_cut("norm")
        factors = self._parameters().factors
        return placement_of(self).put(np.sqrt(max(cross_gram(factors, factors).sum(), 0)))[()]

    def to_cp(self) -> CPTensor:
        """Return the whole predictor as a plain ``CPTensor``, on the link's scale.

        Each main effect becomes a further component, and the offset the last.
        """
        extras = [matrix[:, self.rank :] for matrix in self._low_rank_parameters().columns()]
        weights = np.append(
            to_host(self.weights), np.prod([column_norms(m) for m in extras], axis=0)
        )
        # A zero offset keeps a unit column, as components of zero weight do.
        extras = [unit_columns(matrix + ~np.any(matrix, axis=0)) for matrix in extras]
        factors = [np.hstack(pair) for pair in zip(all_to_host(self.factors), extras, strict=True)]
        return plain_cp(placement_of(self).put(weights), list(map(placement_of(self).put, factors)))

    def cp_copy(self) -> LogisticCPTensor:
        """Return a copy that keeps the offset and everything else."""
        return copy.deepcopy(self) if tracking_for(self) is None else self.to()

    def normalize(self, inplace: bool = True) -> LogisticCPTensor:
        """Scale the columns to unit length, keeping the offset."""
        self._warn_if_cut("normalize")
        model = self if inplace else self.cp_copy()
        point, put = parameters_of(model), placement_of(model).put
        norms = np.array(list(map(column_norms, point.factors)))
        folded = list(self._record.folded_modes)  # a component outlives the lack of new members
        norms[folded] += norms[folded] == 0
        scale = np.where(point.factors[0].any(axis=0), 1, np.abs(to_host(model.weights)))
        model.weights = put(norms.prod(axis=0) * scale)
        model.factors = [put(unit_columns(factor)) for factor in point.factors]
        return model

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> LogisticCPTensor:
        """Return the mode product of the whole predictor.

        The offset no longer is a constant afterwards, so it becomes one more component.
        """
        if not copy:
            raise ValueError(
                "mode_dot adds a component, so it cannot work in place. Use copy=True."
            )
        whole, mode, put = self.to_cp(), axes_of(self).mode(mode), placement_of(self).put
        weights, factors = to_host(whole.weights), all_to_host(whole.factors)
        other = mode_operand(matrix_or_vector, self.shape, mode)
        factors[mode] = np.atleast_2d(other) @ factors[mode]
        if other.ndim == 1 and not keep_dim:
            contracted = factors.pop(mode)
            factors[max(mode - 1, 0)] *= contracted
        return LogisticCPTensor((put(weights), list(map(put, factors))), link=self.link)

    def __repr__(self) -> str:
        return (
            f"(weights, factors) : rank-{self.rank} {type(self).__name__} of shape {self.shape}, "
            f"offset {offset_text(self.offset)}"
        )


def chose_by_evidence(model: LogisticCPTensor) -> bool:
    """Tell whether the evidence chose a model's members."""
    record = record_of(model)
    return record.inclusion is not None or "spike_slab" in record.priors


def has_members(model: LogisticCPTensor) -> bool:
    """Tell whether a model sets members apart, by a sparse prior or by exact zeros."""
    record, is_alive = record_of(model), parameters_of(model).weights() > 0
    if chose_by_evidence(model) or any(record.bounds):
        return True
    factors = [factor[:, is_alive] for factor in all_to_host(model.factors)]
    if record.solver and not record.non_negative:  # a ridge gives an empty slice a row of zeros
        factors = [factor[factor.any(axis=1)] for factor in factors]
    return not all(map(np.all, factors))


def readable_factors(model: LogisticCPTensor) -> list[np.ndarray]:
    """Return the factors with the signs that fits give them, and the weights' signs absorbed."""
    tied = [mode for group in record_of(model).ties for mode in group]
    return readable(all_to_host(model.factors), to_host(model.weights), tied)


def member_loadings(model: LogisticCPTensor) -> list[np.ndarray]:
    """Return the factors with readable signs, and zeros for all but the members of patterns."""
    signed = readable_factors(model)
    parts = zip(signed, model._likely_loadings(), seen_slices(model), strict=True)  # noqa: SLF001
    is_pattern = np.array(model.roles) == PATTERN
    return [
        f * ((likely != 0) & is_seen[:, None] & is_pattern) + 0.0 for f, likely, is_seen in parts
    ]


def contents_of(model: LogisticCPTensor) -> Contents | None:
    """Return what the fit saw inside each pattern, unless the members have changed since."""
    kept = record_of(model).contents
    return kept and kept.following(list(map(np.sign, member_loadings(model))))


def as_model(model: Any, name: str = "model") -> LowRankModel:
    """Accept a plain CP or Tucker tensor, or such a pair, as a model with offset 0."""
    if isinstance(model, LowRankModel):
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
    has_core = len(getattr(weights, "shape", ())) == len(factors)
    return (LogisticTuckerTensor if has_core else LogisticCPTensor)((weights, factors))


def as_cp_model(model: Any, name: str = "model") -> LogisticCPTensor:
    """Do as `as_model` does, but refuse a model without rank-one components."""
    if not isinstance(fitted := as_model(model, name), LogisticCPTensor):
        raise TypeError(
            f"{name} must be a CP model here: a Tucker model has no rank-one components. Look at "
            "its core and factors with plot_core, plot_factors or coclusters, or fit a CP model."
        )
    return fitted
