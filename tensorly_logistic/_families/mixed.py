"""In a mixed family, each slice of one mode has a family of its own.

A fit counts each slice's predictor from that slice's *origin*, which is its null model, and a
Gaussian one in units of its spread. So no unit or origin of a slice matters to the others.

A family's formulas also take an array in the place of a parameter, with an entry for each cell. So
one call serves all slices of a kind.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_expit

from .._util.backend import NUMPY, Ops, Placement, Tensor, is_traced, ops_of
from .._util.words import numbers_from
from .base import MOST_FOR_SINGLE, Cells, Census, Family, Total, ones
from .binary import Bernoulli, largest
from .categorical import Ordinal

Formula = Callable[[Family, Cells, Tensor], Sequence[Tensor]]

#: Each kind's position is its code in the compiled kernel.
KINDS = ("binary", "binomial", "poisson", "negative_binomial", "gaussian", "gamma", "ordinal")
ROW_SIZE = 4  # of the kernel's parameters for a slice: its kind, its shift and two of its own

_FARTHEST_SCORE = 4.0  # standard deviations; a rare one would otherwise decide the start


@dataclass(frozen=True, eq=False)
class _Ratings(Ordinal):
    """These cells' levels and cut points are those of their slices."""

    tables: Any = None
    slices: Tensor = None

    def _by_cell(self, ops: Ops, cells: Cells, predictor: Tensor) -> list[Tensor]:
        edges, terms = (each.astype(ops.dtype(predictor)) for each in self.tables)
        places = self.slices * terms.shape[-1]
        for edge in edges.T:
            places = places + ops.cast(cells.values > ops.look_up(edge, self.slices), "int32")
        return [ops.look_up(row.ravel(), places) for row in terms]


def _kind(member: Family) -> str:
    return "ordinal" if isinstance(member, Ordinal) else member.name


def variables_of(choices: Sequence[tuple[Any, ...]]) -> np.ndarray | None:
    """Return for each slice the first of its variable, or None if none is categorical."""
    if not any(choices):
        return None
    firsts: dict[Any, int] = {}
    return np.array([firsts.setdefault(c[0], j) if c else j for j, c in enumerate(choices)])


def unit_of(categories: Sequence[Any]) -> tuple[float, float]:
    """Return the lower of a column's two numbers and their gap, or 0 and 1 for any other."""
    numbers: Any = numbers_from(categories) if len(categories) == 2 else [None]
    return (0.0, 1.0) if None in numbers else (numbers[0], numbers[1] - numbers[0])


class SliceTables:
    def __init__(self, members: Sequence[Family], shifts: np.ndarray) -> None:
        self._members, self._shifts = members, shifts
        self._kinds = np.array([KINDS.index(_kind(member)) for member in members], np.int8)
        self._examples = dict(zip(self._kinds.tolist(), members, strict=True))
        self._ratings = self._rating_tables()
        self._parameters = {
            name: np.array([getattr(member, name, 1.0) for member in members])
            for name in ("dispersion", "unit")
        }

    def _rating_tables(self) -> tuple[np.ndarray, np.ndarray]:
        ratings = {j: each for j, each in enumerate(self._members) if isinstance(each, Ordinal)}
        width = max((len(each.levels) for each in ratings.values()), default=1)
        edges = np.full((len(self._members), width - 1), np.inf)
        terms = np.zeros((3, len(self._members), width))
        for j, each in ratings.items():
            edges[j, : len(each.levels) - 1] = each.edges()
            terms[:, j, : len(each.levels)] = each.by_level()
        return edges, terms

    def _family(self, ops: Ops, kind: int, slices: Tensor, dtype: str) -> Family:
        """Return one kind of family, with the parameters of these cells' slices."""
        example = self._examples[kind]
        if isinstance(example, Ordinal):
            return _Ratings(tables=self._ratings, slices=slices)
        names = {each.name for each in fields(example)} & set(self._parameters)  # type: ignore[arg-type]
        given = {name: ops.look_up(self._parameters[name].astype(dtype), slices) for name in names}
        return type(example)(**given) if given else example

    def _apart(self, formula: Formula, cells: Cells, predictor: np.ndarray) -> Sequence[Tensor]:
        """Give each kind its own cells alone."""
        kinds, results = self._kinds.take(cells.slices), list[np.ndarray]()
        for kind in self._examples:
            chosen = np.broadcast_to(kinds == kind, predictor.shape)
            own = cells.taken(chosen)
            family = self._family(NUMPY, kind, own.slices, predictor.dtype.name)
            found = formula(family, own, predictor[chosen])
            results = results or [np.empty_like(predictor) for _ in found]
            for result, part in zip(results, found, strict=True):
                result[chosen] = part
        return results

    def _masked(self, ops: Ops, formula: Formula, cells: Cells, predictor: Tensor) -> list[Tensor]:
        """Give each kind all cells, with harmless numbers in the others', so that shapes hold."""
        kinds, totals = ops.look_up(self._kinds, cells.slices), list[Tensor]()
        for kind in self._examples:
            is_own = kinds == kind
            own = cells._replace(values=ops.where(is_own, cells.values, 1.0))
            family = self._family(ops, kind, cells.slices, ops.dtype(predictor))
            found = formula(family, own, ops.where(is_own, predictor, 0.0))
            pairs = zip(found, totals or found, strict=True)
            totals = [ops.where(is_own, new, old) for new, old in pairs]
        return totals

    def apply(self, ops: Ops, formula: Formula, cells: Cells, predictor: Tensor) -> Sequence[Any]:
        """Return a formula's results, each cell's from the family of its slice."""
        cells = cells._replace(weights=None, slices=ops.cast(cells.slices, "int32"))
        shifts = ops.look_up(self._shifts.astype(ops.dtype(predictor)), cells.slices)
        if len(self._examples) > 1 and ops is NUMPY:
            return self._apart(formula, cells, predictor + shifts)
        if len(self._examples) > 1:
            return self._masked(ops, formula, cells, predictor + shifts)
        family = self._family(ops, min(self._examples), cells.slices, ops.dtype(predictor))
        return formula(family, cells, predictor + shifts)

    @cached_property
    def for_kernel(self) -> list[float]:
        """Return a flag for each kind in use, a row for each slice, and the ordinal tables."""
        rows, tables = [], list[float]()
        for kind, shift, member in zip(self._kinds, self._shifts, self._members, strict=True):
            own = [*(member.kernel() or ("", ()))[1]]
            if isinstance(member, Ordinal):
                start = len(KINDS) + ROW_SIZE * len(self._members) + len(tables)
                own, tables = [own[0], start], tables + own[1:]
            rows += [kind, shift, *own, 1.0, 1.0][:ROW_SIZE]
        return [*(float(kind in self._examples) for kind in range(len(KINDS))), *rows, *tables]


class SliceCensus:
    """These are the cells of one slice."""

    def __init__(self, cells: Cells) -> None:
        self.extremes, self.sample = cells, (None, cells)
        self.n_observed = float(len(cells.values))

    def total(self, function: Callable[[Cells], Any]) -> Any:
        return self.extremes.weighted(np.asarray(function(self.extremes), float)).sum(axis=-1)

    @property
    def mean(self) -> float:
        return float(self.total(lambda cells: cells.values) / self.total(ones))

    @property
    def distinct_values(self) -> np.ndarray:
        return np.unique(self.extremes.values)


def rows_by_slice(slices: np.ndarray, count: int) -> list[np.ndarray]:
    """Return for each slice the positions of its cells in a flat array."""
    slices = slices.astype(np.min_scalar_type(count))  # short integers are sorted in linear time
    ends = np.cumsum(np.bincount(slices, minlength=count))[:-1]
    return np.split(np.argsort(slices, kind="stable"), ends)


@dataclass(frozen=True, eq=False)
class Mixed(Family):
    name, link, needs = "mixed", "mixed", "values that fit each slice's family"
    cost = 4

    along: int
    members: tuple[Family, ...]
    #: For each slice, the names of the values 0, 1, ..., if they were categories.
    categories: tuple[tuple[Any, ...], ...]
    origins: tuple[float, ...]
    #: For each slice, its column and its value if it is one of a categorical column's.
    choices: tuple[tuple[Any, ...], ...]
    #: Whether the predictor includes the origins, as a model's main effects do.
    is_absolute: bool = False
    #: The slices of the cells that `at` has chosen. Without them, each gets a last axis of all.
    places: Any = None

    @cached_property
    def _shifts(self) -> np.ndarray:
        return np.multiply(self.origins, not self.is_absolute)

    @cached_property
    def _tables(self) -> SliceTables:
        return SliceTables(self.members, self._shifts)

    @property
    def slice_mode(self) -> int:
        return self.along

    @property
    def unlike_mode(self) -> int | None:
        kinds = set(self.names)
        has_own_unit = kinds & {"gaussian", "quantile", "categorical"}
        return self.along if len(kinds) > 1 or has_own_unit else None

    @property
    def variables(self) -> np.ndarray | None:
        return variables_of(self.choices)

    def at(self, positions: Sequence[Any] | None, order: int) -> Mixed:
        everyone = np.arange(len(self.members)).reshape(-1, *[1] * (order - 1 - self.along))
        return replace(self, places=everyone if positions is None else positions[self.along])

    def origins_at(self, positions: Sequence[Any]) -> Any:
        return np.subtract(self.origins, self._shifts)[positions[self.along]]

    def takes(self, option: str) -> np.ndarray:
        return np.array([member.sized_by == option for member in self.members])

    def sized(self, sizes: Any) -> dict[str, Any]:
        if sizes is None:
            return {}
        places, sizes = self.at(None, sizes.ndim).places, np.asarray(sizes)
        options = (name for name in ("trials", "exposure") if self.takes(name).any())
        return {name: np.where(self.takes(name)[places], sizes, 1.0) for name in options}

    def taken(self, rows: Mapping[int, Any]) -> Family:
        kept = np.arange(len(self.members))[rows[self.along]].tolist()
        parts: Any = self.members, self.categories, self.origins, self.choices
        parts = [tuple(each[j] for j in kept) for each in parts]
        return replace(Mixed(list(rows).index(self.along), *parts), is_absolute=self.is_absolute)

    def excess_and_slope(self, ops: Ops, cells: Cells, predictor: Tensor) -> tuple[Tensor, Tensor]:
        excess, slope = self._tables.apply(
            ops, lambda family, *own: family.excess_and_slope(ops, *own), cells, predictor
        )
        return excess, slope

    def excess(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return self._tables.apply(
            ops, lambda family, *own: [family.excess(ops, *own)], cells, predictor
        )[0]

    def curvature(self, ops: Ops, cells: Cells, predictor: Tensor) -> Tensor:
        return self._tables.apply(
            ops, lambda family, *own: [family.curvature(ops, *own)], cells, predictor
        )[0]

    def score(self, ops: Ops, cells: Cells) -> Tensor:
        """Return each cell's standardised residual under its slice's null model."""
        at = cells.shifted(0 * cells.values)
        slope, curvature = self.excess_and_slope(ops, cells, at)[1], self.curvature(ops, cells, at)
        return ops.clip(-slope / ops.sqrt(curvature + 1e-12), -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def kernel(self) -> tuple[str, Sequence[float]]:
        return "mixed", self._tables.for_kernel

    def _by_member(self, function: Callable[[Family, Cells], Any], cells: Cells) -> np.ndarray:
        """Apply a function to each slice's cells on the host. This is slower than the tables."""
        flat = Cells(*(None if each is None else each.ravel() for each in cells.taken(...)))
        result, groups = np.zeros(flat.values.size), rows_by_slice(flat.slices, len(self.members))
        for member, rows in zip(self.members, groups, strict=True):
            if len(rows):
                result[rows] = function(member, flat.taken(rows))
        return result.reshape(cells.values.shape)

    def admits(self, cells: Cells) -> np.ndarray:
        return self._by_member(lambda member, own: member.admits(own), cells) > 0

    def saturated_loss(self, total: Total) -> float:
        def spread_evenly(member: Family, own: Cells) -> float:
            census = SliceCensus(own)
            return member.saturated_loss(census.total) / max(census.total(ones), 1e-300)

        return float(total(lambda cells: self._by_member(spread_evenly, cells)))

    def _predicted(self, function: Callable[..., Any], predictor: Tensor, sizes: Any) -> Tensor:
        """Apply a function of a family, a predictor and sizes to the cells that `at` chose."""
        if (places := self.places) is None:
            places = np.arange(len(self.members))
            predictor, sizes = predictor[..., None], np.expand_dims(sizes, -1)
        if (ops := ops_of(predictor)) is NUMPY:
            values, slices = np.broadcast_arrays(predictor + self._shifts[places], places)
            cells = Cells(values, trials=sizes, slices=slices)
            return self._by_member(lambda f, own: function(f, own.values, own.trials), cells)
        places = places if is_traced(places) else Placement.like(predictor).put(places)
        result = 0 * predictor
        for j, (member, shift) in enumerate(zip(self.members, self._shifts.tolist(), strict=True)):
            own = function(member, ops.where(places == j, predictor + shift, 0.0), sizes)
            result = ops.where(places == j, own, result)
        return result

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self._predicted(lambda member, *own: member.mean(*own), predictor, sizes)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        drawn = self._predicted(lambda member, *own: member.draw(rng, *own), predictor, sizes)
        if (variables := self.variables) is None or predictor.ndim < 2:
            return drawn
        # Gumbel noise picks one value of each variable, in proportion to their chances.
        scores = log_expit(predictor + self._shifts) + rng.gumbel(size=predictor.shape)
        for first in np.flatnonzero(np.bincount(variables) > 1):
            own = scores[:, variables == first]
            drawn[:, variables == first] = own == own.max(axis=1, keepdims=True)
        return drawn

    def in_own_unit(self, means: Tensor) -> Tensor:
        units = np.array(list(map(unit_of, self.categories)))
        if np.all(units == (0, 1)):
            return means
        ops, put = ops_of(means), Placement.like(means).put
        low, span = (ops.look_up(each, ops.cast(put(self.places), "int32")) for each in units.T)
        return ops.cast(low + span * means, ops.dtype(means))

    def probabilities(self, predictor: np.ndarray) -> np.ndarray | None:
        """Return the chance of a one or of a success, and NaN in the slices of other families."""
        kinds = ("binary", "binomial")

        def chance(member: Family, own: Tensor, sizes: Any) -> Tensor:
            return member.mean(own, 1.0) if member.name in kinds else 0 * own + np.nan

        has_any = any(member.name in kinds for member in self.members)
        return self._predicted(chance, predictor, 1.0) if has_any else None

    def rounded(self, means: np.ndarray, threshold: float) -> np.ndarray:
        """Return 0 or 1 in binary slices, the nearest level in ordinal ones, and else the means.

        The slices of a categorical column keep their chances, of which the highest decides.
        """

        def value(member: Family, own: Cells) -> np.ndarray:
            if isinstance(member, Ordinal) and member.name == "ordinal":
                return np.take(member.levels, np.searchsorted(member.edges(), own.values))
            return own.values >= threshold if isinstance(member, Bernoulli) else own.values

        is_choice = np.array(list(map(bool, self.choices)))[self.places]
        return np.where(is_choice, means, self._by_member(value, Cells(means, slices=self.places)))

    @cached_property
    def _typical(self) -> list[tuple[Family, Cells, np.ndarray]]:
        """Return for each slice its family, a cell at its null model's mean, and that predictor."""
        pairs = zip(self.members, np.array(self.origins)[:, None], strict=True)
        return [(member, Cells(member.mean(x, 1.0)), x) for member, x in pairs]

    def needs_double(self, extremes: Cells) -> bool:
        has_counts = self.takes("exposure").any()  # whose own extremes are not known here
        is_large = has_counts and extremes.values.max() > MOST_FOR_SINGLE
        trials = extremes.trials
        return bool(is_large) or any(
            f.needs_double(c._replace(trials=trials)) for f, c, _ in self._typical
        )

    def curvature_bound(self, extremes: Cells, constant: float) -> float:
        bounds = (member.curvature_bound(cell, x.item()) for member, cell, x in self._typical)
        return max(bounds) * largest(extremes.weights) * largest(extremes.trials)

    def _censuses(self, census: Census) -> list[SliceCensus]:
        cells = census.sample[1]
        return [SliceCensus(cells.taken(r)) for r in rows_by_slice(cells.slices, len(self.members))]

    def prepared_for(self, census: Census) -> Family:
        pairs = list(zip(self.members, self._censuses(census), strict=True))
        members = tuple(member.prepared_for(own) for member, own in pairs)
        origins = (
            member.first_constant(own) for member, (_, own) in zip(members, pairs, strict=True)
        )
        return replace(self, members=members, origins=tuple(origins))

    def for_null(self, census: Census) -> Family:
        pairs = list(zip(self.members, self._censuses(census), self.origins, strict=True))
        members = tuple(f.for_null(own) if own.n_observed else f for f, own, _ in pairs)
        origins = (f.first_constant(own) if own.n_observed else old for f, own, old in pairs)
        return replace(self, members=members, origins=tuple(origins))

    def free(self) -> np.ndarray:
        return np.concatenate([member.free() for member in self.members])

    def parameters(self) -> dict[str, Any]:
        parts = zip(self.members, self.categories, self.origins, strict=True)
        by_slice = [f.parameters() | {"categories": c, "origin": origin} for f, c, origin in parts]
        for own, choice in zip(by_slice, self.choices, strict=True):
            own |= {"choice": choice} if choice else {}
        return {"along": self.along, "by_slice": by_slice}

    def for_users(self, offset: float) -> tuple[Family, float]:
        return replace(self, is_absolute=True), offset

    @property
    def names(self) -> list[str]:
        """These are the slices' families, as users name them."""
        names = ({"binary": "bernoulli"}.get(member.name, member.name) for member in self.members)
        return ["categorical" if c else name for name, c in zip(names, self.choices, strict=True)]
