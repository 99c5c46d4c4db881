"""Compute the evidence lower bound (ELBO) of a variational fit, and its gradient.

ELBO = -E[loss] / temperature - KL(posterior, prior). Cells can say less than their number suggests,
which would make noise look like evidence. So the *temperature* allows for mirrored cells and
overdispersion. Every fit that weighs evidence takes its likelihood from here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._cells.base import Observations
from .._cells.rules import NO_NUMBERS, ExpectedSlope, Rule, Sums, Sweep
from .._families.base import MISSING, SIGNS, Family
from .._families.mixed import Mixed
from .._families.numeric import NegativeBinomial, Poisson
from .._forms.forms import Factors
from .._forms.point import (
    Parameters,
    SharedModes,
    as_in_mode,
    by_covariance,
    partners,
    scaled_covariance,
    squared_columns,
)
from .._objective.problem import Problem, shared_among
from .._point.descent import RESOLUTION
from .._point.lbfgs import Landscape, Stopping
from .._util.labels import Group
from .._util.listed_numbers import ListedNumbers, elementwise
from .priors import Approximation, Marginals, Moments, group_moments

Factor = TypeVar("Factor", bound=Marginals)

_BY_CHANCE = 12.0  # meetings of ones, that independent columns hardly ever avoid
FADED = 0.02  # signal share of a square; a higher limit ends sooner, but drops weak terms


@dataclass(frozen=True)
class Likelihood:
    problem: Problem
    temperature: float

    @classmethod
    def of(cls, problem: Problem, point: Parameters) -> Likelihood:
        """Return the likelihood, with the dispersion that is left around a fitted point."""
        return cls(problem, problem.dispersion(point) * n_copies(problem))

    @property
    def saturated_loss(self) -> float:
        """This is what the loss of a `sweep` leaves out of the negative log likelihood."""
        return self.problem.saturated_loss / self.temperature

    def small_gain(self, stopping: Stopping, objective: float) -> float:
        """Return the gain per iteration below which a fit of this likelihood has converged."""
        return stopping.small_gain(self.problem, objective * self.temperature) / self.temperature

    def sweep(self, rule: Rule, inputs: Sequence[Factors], probes: Sequence[Factors]) -> Sums:
        """Make a pass, and divide all its sums by the temperature."""
        problem, temperature = self.problem, self.temperature
        request = Sweep(rule, inputs, probes, problem.dtype)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            loss, products = problem.cells.sweep(request)
        return Sums(
            (loss - problem.floor) / temperature,
            [[p / temperature for p in each] for each in products],
        )


def mirrored_share(problem: Problem, group: Group) -> float:
    """Return the share of observed cells that symmetric modes give an observed mirror."""
    if len(group) == 1 or isinstance(group, SharedModes):
        return 0.0
    if problem.cells.is_sample and not problem.cells.listed().listing.zeros_along:
        return 1.0  # all but a few cells are observed

    def share() -> float:
        indices, (first, second, *_) = list(problem.cells.sample[0]), group
        is_apart = indices[first] != indices[second]
        indices[first], indices[second] = indices[second], indices[first]
        is_seen = (problem.cells.codes_at(tuple(indices)) != MISSING) & is_apart
        return float(is_seen.sum() / max(is_apart.sum(), 1))

    return problem.cells.remembered(("mirrored", group), share)


def n_copies(problem: Problem) -> float:
    """Return how many cells tell of one fact. They count as one even where they disagree."""
    return math.prod(
        1 + (math.factorial(len(group)) - 1) * mirrored_share(problem, group)
        for group in problem.groups
    )


def _capped_weights(cells: Observations) -> Observations:
    """Return the cells with no weight above the median one, which becomes 1."""
    if (weights := cells.numbers.weights) is None or weights.size == 1:
        return cells
    sampled = np.asarray(cells.numbers.at(cells.sample[0]).weights, float)
    median = float(np.median(sampled[sampled > 0]))
    capped = elementwise(lambda each: np.minimum(each / median, 1), weights)
    return cells.with_numbers(cells.numbers._replace(weights=capped))


def _exclusive_runs(rows: np.ndarray, columns: np.ndarray, is_binary: np.ndarray) -> np.ndarray:
    """Return for each column where the run from it ends, in which no row has two of these ones."""
    order = np.lexsort((columns, rows))
    rows, columns = rows[order], columns[order]
    ends = np.where(is_binary, len(is_binary), np.arange(len(is_binary)))
    is_pair = rows[1:] == rows[:-1]
    np.minimum.at(ends, columns[:-1][is_pair], columns[1:][is_pair])
    return np.minimum.accumulate(ends[::-1])[::-1]


def _dummy_weights(problem: Problem) -> np.ndarray:
    """Return weights under which a table's columns that exclude each other count as one variable.

    Their covariance is diag(p) - p p', up to 1 / (1 - p) times that of independent cells.
    Neighbouring columns are such dummies if they cover all rows, or would often meet by chance.
    """
    cells, size = problem.cells, problem.cells.shape[1]
    members = problem.family.members if isinstance(problem.family, Mixed) else [problem.family]
    is_binary = np.resize([each.coding == SIGNS for each in members], size)
    if len(cells.shape) > 2 or not is_binary.any() or problem.family.slice_mode == 0:
        return np.ones(size)
    batches = (np.array(b.indices)[:, cells.coding.decode(b.codes) == 1] for b in cells.batches())
    ones = np.hstack(list(batches))
    rows, columns = ones[:, is_binary[ones[1]]]
    counts = cells.with_numbers(NO_NUMBERS).slice_counts(problem.family)[1]
    rates, ends = (
        np.bincount(columns, minlength=size) / counts.clip(1),
        _exclusive_runs(rows, columns, is_binary),
    )
    first, second = (np.append(0, np.cumsum(x)) for x in (rates, rates**2))
    total, squares = first[ends] - first[:-1], second[ends] - second[:-1]
    are_dummies = (counts * (total**2 - squares) / 2 > _BY_CHANCE) | (np.abs(total - 1) < 1e-9)
    reach = np.maximum.accumulate(np.where(are_dummies, ends, 0))
    return np.where((reach > np.arange(size)) & (rates < 1), 1 - rates, 1)


def counted_once(problem: Problem) -> Problem:
    """Return the problem in which no variable says more for being coded in several columns."""
    cells, own = problem.cells, problem.cells.numbers.weights
    if len(problem.groups) != 2 or isinstance(own, ListedNumbers):
        return problem
    if np.all((weights := _dummy_weights(problem)) == 1):
        return problem
    weights = weights[None] if own is None else np.minimum(own, weights)
    return replace(problem, cells=cells.with_numbers(cells.numbers._replace(weights=weights)))


def _with_dispersion(family: Family) -> Family:
    if isinstance(family, Mixed):
        return replace(family, members=tuple(map(_with_dispersion, family.members)))
    return NegativeBinomial() if type(family) is Poisson else family


def _without_dispersion(judged: Family, asked: Family) -> Family:
    if isinstance(judged, Mixed) and isinstance(asked, Mixed):
        members = map(_without_dispersion, judged.members, asked.members)
        return replace(judged, members=tuple(members))
    return asked if type(asked) is Poisson else judged


def for_members(problem: Problem) -> Problem:
    """Return the problem by which members are chosen, in which no cell says more than it can.

    A cell that weighs five is still one observation. Counts may vary more than Poisson counts do,
    and a few large ones would then pass for a pattern.
    """
    cells, family = _capped_weights(problem.cells), _with_dispersion(problem.family)
    return counted_once(replace(problem, cells=cells, family=family))


def as_asked(judged: Problem, asked: Problem) -> Problem:
    """Undo `for_members`, and keep what has been learned since."""
    family = _without_dispersion(judged.family, asked.family)
    return replace(with_weights_of(asked, judged), family=family)


def with_weights_of(asked: Problem, problem: Problem) -> Problem:
    numbers = problem.cells.numbers._replace(weights=asked.cells.numbers.weights)
    return replace(problem, cells=problem.cells.with_numbers(numbers))


@dataclass(frozen=True)
class Posterior(Generic[Factor]):
    """Rows and groups are independent in this posterior, and the offset is a point estimate."""

    offset: float
    factors: dict[Group, Factor]
    effects: dict[Group, Factor]  # each of one column

    @property
    def families(self) -> list[Factor]:
        return [*self.factors.values(), *self.effects.values()]

    @property
    def rank(self) -> int:
        return self.families[0].rank

    @property
    def shared(self) -> SharedModes | None:
        return shared_among(self.factors)

    @property
    def _groups(self) -> list[Group]:
        """Return the group of each mode."""
        found = {mode: group for group in self.factors for mode in group}
        return [found[mode] for mode in range(len(found))]

    def by_mode(self, as_reported: bool = False) -> list[Moments]:
        found = {
            group: family.with_every_slab() if as_reported else family.moments()
            for group, family in self.factors.items()
        }
        return [found[group].in_mode(group, mode) for mode, group in enumerate(self._groups)]

    def inclusion(self) -> list[np.ndarray]:
        return [as_in_mode(g, m, self.factors[g].inclusion()) for m, g in enumerate(self._groups)]

    def components(self, chosen: np.ndarray) -> Posterior[Factor]:
        return replace(
            self, factors={g: family.columns(chosen) for g, family in self.factors.items()}
        )

    def moments(self, as_reported: bool = False) -> tuple[Parameters, list[np.ndarray]]:
        """Return the mean, and the rows' covariances in the layout of its `columns`."""
        factors = self.by_mode(as_reported)
        by_group = {group: family.moments() for group, family in self.effects.items()}
        effects = {mode: effect for group, effect in by_group.items() for mode in group}
        centred = {mode: effect.mean[:, 0] - effect.mean.mean() for mode, effect in effects.items()}
        means = [factor.mean for factor in factors]
        mean = Parameters(self.offset, means, centred, self.shared)
        extra = (0, len(effects) + 1)
        covariances = [np.pad(factor.covariance, [(0, 0), extra, extra]) for factor in factors]
        for mode, effect in effects.items():
            column = mean.effect_column(mode)
            covariances[mode][:, column, column] = effect.variance[:, 0]
        return mean, covariances


def expected_loss(
    likelihood: Likelihood, columns: Factors, covariances: Factors
) -> tuple[float, Factors, Factors]:
    """Return the expected loss of a CP predictor, and its slopes in the rows' moments."""
    inputs = [columns, squared_columns(columns, covariances)]
    rule = ExpectedSlope(likelihood.problem.family)
    loss, (direct, by_square) = likelihood.sweep(rule, inputs, inputs)
    by_matrix = by_covariance(by_square, columns[0].shape[1])
    through = zip(direct, by_matrix, columns, strict=True)
    by_mean = [d + 2 * (m @ c[..., None])[..., 0] for d, m, c in through]
    return loss, by_mean, by_matrix


class NegativeBound(Landscape):
    """This is minus the evidence bound, over the approximations' states and then the offset."""

    def __init__(self, likelihood: Likelihood, like: Posterior[Approximation]) -> None:
        self._likelihood, problem = likelihood, likelihood.problem
        self._problem, self._like, self.resolution = problem, like, RESOLUTION[problem.dtype]
        self._ends = np.cumsum([len(family.state) for family in like.families])
        self._offset_scale = likelihood.temperature / (problem.null_curvature * problem.cells.size)
        self._latest: tuple[np.ndarray | None, list[Moments]] = (None, [])

    def _effect_level(self, posterior: Posterior) -> float:
        """Return what centring takes from the main effects, and the offset gets in return.

        Otherwise the effect of a slice without cells would shift all the others.
        """
        means = (len(modes) * e.moments().mean.mean() for modes, e in posterior.effects.items())
        return float(sum(means)) * self._problem.fit_offset

    def flatten(self, posterior: Posterior) -> np.ndarray:
        offset = posterior.offset - self._effect_level(posterior)
        return np.concatenate([*(family.state for family in posterior.families), [offset]])

    def posterior(self, x: np.ndarray) -> Posterior:
        like, states = self._like, iter(np.split(x, self._ends))
        factors = {group: family.at(next(states)) for group, family in like.factors.items()}
        effects = {group: family.at(next(states)) for group, family in like.effects.items()}
        bare = Posterior(float(x[-1]), factors, effects)
        return replace(bare, offset=bare.offset + self._effect_level(bare))

    def _expected_loss(self, posterior: Posterior) -> tuple[float, float, list[Moments]]:
        """Return the loss, and its slopes in the offset and in each approximation's moments."""
        problem, (mean, covariances) = self._problem, posterior.moments()
        loss, by_column, by_matrix = expected_loss(self._likelihood, mean.columns(), covariances)
        by_mean, rank = mean.gradient_from(by_column), mean.rank
        by_mode = list(map(Moments, by_mean.factors, (m[:, :rank, :rank] for m in by_matrix)))
        slopes = [group_moments(by_mode, group) for group in posterior.factors]
        for group in posterior.effects:
            slope = np.sum([by_mean.effects[mode] for mode in group], axis=0)
            own = np.sum(
                [by_matrix[m][:, mean.effect_column(m), mean.effect_column(m)] for m in group],
                axis=0,
            )
            slope = slope if problem.fit_offset else slope - slope.mean()
            slopes.append(Moments(slope[:, None], own[:, None, None]))
        return loss, by_mean.offset if problem.fit_offset else 0.0, slopes

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):  # a trial step may overflow; the line search rejects it
            posterior = self.posterior(x)
            loss, by_offset, slopes = self._expected_loss(posterior)
            self._latest = x, slopes
            terms = [
                f.divergence_and_gradient(s)
                for f, s in zip(posterior.families, slopes, strict=True)
            ]
        value = loss + sum(divergence for divergence, _ in terms)
        return value, np.concatenate([*(gradient for _, gradient in terms), [by_offset]])

    def relearned(self, x: np.ndarray) -> Posterior:
        """Return the posterior at ``x`` with better priors, where gradients do not move those."""
        posterior, (at, slopes) = self.posterior(x), self._latest
        each = iter(slopes if at is x else self._expected_loss(posterior)[2])
        factors = {g: family.relearned(next(each)) for g, family in posterior.factors.items()}
        effects = {g: family.relearned(next(each)) for g, family in posterior.effects.items()}
        new = Posterior(posterior.offset, factors, effects)
        return replace(new, offset=float(x[-1]) + self._effect_level(new))

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        naturals = [family.natural() for family in self.posterior(x).families]

        def multiply(vector: np.ndarray) -> np.ndarray:
            *pieces, offset = np.split(vector, self._ends)
            steps = [natural(piece) for natural, piece in zip(naturals, pieces, strict=True)]
            return np.concatenate([*steps, offset * self._offset_scale])

        return multiply


def in_pairs(problem: Problem, by_component: np.ndarray) -> np.ndarray:
    """Return the larger value of each pair in shared modes, whose two stay or go together."""
    if problem.shared is None:
        return by_component
    return np.maximum(by_component, by_component[partners(len(by_component))])


def _levels(problem: Problem, moments: list[Moments]) -> np.ndarray:
    """Return the part of each component's mean that the offset could take over."""
    return problem.fit_offset * np.prod([m.mean.mean(axis=0) for m in moments], axis=0)


def signal_shares(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Return each component's squared mean, less its level, over its expected square."""
    moments = posterior.by_mode()
    squares = np.array([np.mean(m.mean**2, axis=0) for m in moments])
    whole = np.prod(squares + [m.variance.mean(axis=0) for m in moments], axis=0) + 1e-300
    return (squares.prod(axis=0) - _levels(problem, moments) ** 2) / whole


def reported_moments(problem: Problem, posterior: Posterior) -> tuple[Parameters, list[np.ndarray]]:
    """Return the moments, with zero for a faded component that stayed for its partner."""
    mean, covariances = posterior.moments(as_reported=True)
    if problem.shared is None:
        return mean, covariances
    shares = signal_shares(problem, posterior)
    kept = (shares >= FADED) | (shares == in_pairs(problem, shares))
    for mode in set(mean.free_modes) - set(problem.shared):
        mean = mean.with_factor([mode], mean.factors[mode] * kept)
        covariances[mode] = scaled_covariance(covariances[mode], kept)
    return replace(mean, offset=keeping(problem, posterior, kept).offset), covariances


def keeping(problem: Problem, posterior: Posterior, kept: np.ndarray) -> Posterior:
    offset = posterior.offset + float(_levels(problem, posterior.by_mode())[~kept].sum())
    return replace(posterior.components(np.flatnonzero(kept)), offset=offset)
