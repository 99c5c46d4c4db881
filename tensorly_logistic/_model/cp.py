"""One class holds every CP model, and the public ones only add constructors and attributes."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import mul
from typing import Any, TypeVar

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._families.base import SIGNS
from .._forms.forms import whole_tensor
from .._forms.point import Parameters, column_norms, cross_gram, unit_columns
from .._util.backend import (
    Placement,
    Tensor,
    Tracking,
    active_ops,
    all_to_host,
    backend_of,
    ops_of,
    result_dtype,
    to_host,
)
from .._util.checks import is_integer, mode_operand, package_of
from .._util.labels import Axes, Positions, label_array
from .._util.types import ModelLike
from .base import (
    LowRankModel,
    axes_of,
    coding_of,
    distinct_modes,
    offset_of,
    parameters_of,
    placement_of,
    record_of,
    seen_slices,
    spec_of,
    tracking_for,
)
from .gradients import cp_values, offset_text
from .membership import EMPTY, FREE_THE_LEVEL, LEVEL, PATTERN, roles_of
from .record import outdated
from .summary import Term, finding, readable

AnyCP = TypeVar("AnyCP", bound="CPModel")

_unpacked = threading.local()  # the list of factors that was last handed out
_ROLE_NOTES = {PATTERN: "", LEVEL: ": a level, without members"}


def _frame_values(frame: Any) -> np.ndarray:
    """Return a DataFrame's numbered columns, without the named metadata that TLViz adds."""
    numbered = [is_integer(name) for name in frame.columns]
    values = (frame.loc[:, numbered] if any(numbered) else frame).to_numpy()
    return np.array(values, None if values.dtype.kind == "f" else float)


def _axes_of(factors: Sequence[Any]) -> Axes:
    """Return the names and labels of factors that are DataFrames."""
    indexes = [f.index if package_of(f) == "pandas" else None for f in factors]
    shape = tuple(int(f.shape[0]) for f in factors)
    names = [getattr(i, "name", None) for i in indexes]
    if all(index is None for index in indexes):
        return Axes(shape)
    named = None not in names and len(set(names)) == len(names)
    labels = tuple(None if index is None else label_array(index) for index in indexes)
    return Axes(shape, tuple(names) if named else None, labels)


def read_factors(factors: Sequence[Any]) -> tuple[list[Tensor], Callable[[Any], Tensor], Axes]:
    """Return arrays of one backend, a way to bring others there, and their axes."""
    if not len(factors) or any(len(getattr(factor, "shape", ())) != 2 for factor in factors):
        raise ValueError("factors must be a list with a (size, rank) matrix for each mode.")
    matrices = [_frame_values(f) if package_of(f) == "pandas" else f for f in factors]
    owned = next((factor for factor in factors if backend_of(factor)), None)
    placement = (
        Placement(active_ops(), result_dtype(np.asarray(matrices[0]).dtype))
        if owned is None
        else Placement.like(owned)
    )

    def on_backend(array: Any) -> Tensor:
        return (
            array
            if backend_of(array) == placement.ops.name
            else placement.put(ops_of(array).fetch(array))
        )

    return list(map(on_backend, matrices)), on_backend, _axes_of(factors)


def read_parts(weights: Any, factors: Sequence[Any]) -> tuple[Tensor, list[Tensor], Axes]:
    matrices, on_backend, axes = read_factors(factors)
    ranks, dtype = [matrix.shape[1] for matrix in matrices], Placement.like(matrices[0]).dtype
    weights = on_backend(np.ones(ranks[0], dtype) if weights is None else weights)
    if {(rank,) for rank in ranks} != {tuple(weights.shape)}:
        raise ValueError(
            f"Each factor needs a column for each weight, but the factors have {ranks} columns "
            f"and the weights have shape {tuple(weights.shape)}."
        )
    return weights, matrices, axes


def plain_cp(weights: Tensor, factors: Sequence[Tensor]) -> CPTensor:
    """Build a CPTensor on any backend, since its constructor accepts only the active one."""
    cp = CPTensor.__new__(CPTensor)
    cp.weights, cp.factors = weights, list(factors)
    cp.shape, cp.rank = tuple(int(f.shape[0]) for f in factors), int(weights.shape[0])
    return cp


class CPModel(CPTensor, LowRankModel):
    """The predictor is ``offset + sum(weights[r] * outer(factors[0][:, r], ...))`` plus effects."""

    _CORE = "weights"
    # CPTensor must be the first base for `__setattr__` to work, and would then hide these.
    to_vec, to_unfolded = LowRankModel.to_vec, LowRankModel.to_unfolded

    def _read(self, parts: ModelLike) -> Axes:
        pair: Any = (parts.weights, parts.factors) if isinstance(parts, CPModel) else parts
        weights, factors, axes = read_parts(*pair)
        self.__dict__.update(vars(plain_cp(weights, factors)))
        return axes

    def __iter__(self) -> Iterator[Any]:
        """Yield the weights and a new list of the factors, which TensorLy's fits overwrite."""
        _unpacked.factors = self._factors_for_others()
        return iter((self.weights, _unpacked.factors))

    def _factors_for_others(self) -> list[Tensor]:
        return list(self.factors)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "shape":
            # TensorLy's cp_mode_dot has put its product in the list that it unpacked. The offset,
            # effects and labels cannot follow, so what is left is a plain CP tensor.
            self.__dict__ = vars(plain_cp(self.weights, _unpacked.factors))
            self.__class__ = CPTensor

    def _parts(self) -> tuple[Parameters, np.ndarray]:
        effects = {mode: to_host(effect) for mode, effect in self.main_effects.items()}
        point = Parameters(offset_of(self), all_to_host(self.factors), effects)
        return point, to_host(self.weights)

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
        if self._record.is_outdated:
            raise outdated("the probabilities of its members no longer fit", "Read its factors")
        if not (chances := self._record.inclusion_probabilities):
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
        weights = to_host(self.weights)
        if fitted := self._record.roles:
            return list(np.where(weights == 0, EMPTY, fitted).tolist())
        return roles_of(self._likely_loadings(), weights, self._family.unlike_mode).tolist()

    def _likely_loadings(self) -> list[np.ndarray]:
        """Return the factors with zeros for the slices that are probably no members."""
        factors = all_to_host(self.factors)
        for factor, chances in zip(factors, self._record.inclusion_probabilities, strict=False):
            factor *= chances > 0.5
        return factors

    def _terms(self) -> list[Term]:
        """Name each component's role, and list only the slices that a pattern is known to hold."""
        loadings, means = member_loadings(self), self._record.pattern_means
        norms = [column_norms(factor) + 1e-300 for factor in all_to_host(self.factors)]
        weights, is_binary = self._parameters().weights(), coding_of(self) == SIGNS

        def term(r: int, role: str) -> Term:
            columns = [factor[:, r] / norm[r] for factor, norm in zip(loadings, norms, strict=True)]
            name = f"Component {r}, weight {weights[r]:.4g}{_ROLE_NOTES[role]}"
            if role != PATTERN or not has_members(self):
                return Term(name, columns)
            if not all(map(np.any, columns)):
                return Term(name, columns, "None of the new slices is a member.")
            own = None if means is None else means[:, r]
            return Term(name, columns, finding(columns, distinct_modes(self), own, is_binary))

        terms = [term(r, role) for r, role in enumerate(self.roles) if role != EMPTY]
        if empty := ", ".join(str(r) for r, role in enumerate(self.roles) if role == EMPTY):
            terms.append(Term(f"Empty components: {empty}", [np.zeros(1)] * len(norms)))
        return terms

    def _advice(self) -> list[str]:
        could_be_freed = LEVEL in self.roles and len(self.main_effects) < len(self.shape)
        return [FREE_THE_LEVEL] if could_be_freed else []

    def to_tensor(self) -> Tensor:
        """Return the CP part alone, **without the offset**. See :meth:`predictor`."""
        if on := tracking_for(self):
            return self._tracked_part(on, None)
        return whole_tensor(self._parameters().factors, placement_of(self))

    def norm(self) -> Tensor:
        """Return the Frobenius norm of :meth:`to_tensor`."""
        if on := tracking_for(self):
            grams = (on.ops.matmul(factor.T, factor) for factor in map(on.put, self.factors))
            weights = on.put(self.weights)
            return on.ops.sqrt(on.ops.sum(reduce(mul, grams) * weights * weights[:, None]))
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

    def cp_copy(self: AnyCP) -> AnyCP:
        """Return a copy that keeps the offset and everything else."""
        return copy.deepcopy(self) if tracking_for(self) is None else self.to()

    def normalize(self: AnyCP, inplace: bool = True) -> AnyCP:
        """Scale the columns to unit length, keeping the offset."""
        self._refuse_gradient("normalize")
        model = self if inplace else self.cp_copy()
        point, put = parameters_of(model), placement_of(model).put
        norms = np.array(list(map(column_norms, point.factors)))
        folded = list(self._learned.folded_modes)  # a component outlives the lack of new members
        norms[folded] += norms[folded] == 0
        scale = np.where(point.factors[0].any(axis=0), 1, np.abs(to_host(model.weights)))
        model.weights = put(norms.prod(axis=0) * scale)
        model.factors = [put(unit_columns(factor)) for factor in point.factors]
        return model

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> Any:
        """Return the mode product of the whole predictor, as a plain ``CPTensor``.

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
        return plain_cp(put(weights), list(map(put, factors)))

    def __repr__(self) -> str:
        return (
            f"(weights, factors) : rank-{self.rank} {type(self).__name__} of shape {self.shape}, "
            f"offset {offset_text(self.offset)}"
        )


def chose_by_evidence(model: CPModel) -> bool:
    """Tell whether the evidence chose a model's members."""
    record = record_of(model)
    if priors := spec_of(model).priors:
        return "spike_slab" in priors
    return bool(record.inclusion_probabilities) or record.is_outdated


def has_members(model: CPModel) -> bool:
    """Tell whether a model sets members apart, by a sparse prior or by exact zeros."""
    spec, is_alive = spec_of(model), parameters_of(model).weights() > 0
    if chose_by_evidence(model) or any(spec.bounds):
        return True
    factors = [factor[:, is_alive] for factor in all_to_host(model.factors)]
    if spec.solver and not spec.non_negative:  # a ridge gives an empty slice a row of zeros
        factors = [factor[factor.any(axis=1)] for factor in factors]
    return not all(map(np.all, factors))


def readable_factors(model: CPModel) -> list[np.ndarray]:
    """Return the factors with the signs that fits give them, and the weights' signs absorbed."""
    tied = [mode for group in spec_of(model).ties for mode in group]
    return readable(all_to_host(model.factors), to_host(model.weights), tied)


def member_loadings(model: CPModel) -> list[np.ndarray]:
    """Return the factors with readable signs, and zeros for all but the members of patterns."""
    signed = readable_factors(model)
    parts = zip(signed, model._likely_loadings(), seen_slices(model), strict=True)
    is_pattern = np.array(model.roles) == PATTERN
    return [
        f * ((likely != 0) & is_seen[:, None] & is_pattern) + 0.0 for f, likely, is_seen in parts
    ]
