"""Slices differ in how busy they are, and that must not pass for a pattern.

So the search has main effects in every mode that could have them, and keeps those that the
evidence pays for. Slices that hold a single value are left to their main effects altogether.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._data.blank_slices import Blanks, Outside, blanks_among
from ..._data.cells.base import Observations
from ..._families.codings import SIGNS
from ..._families.poisson import Poisson
from ..._kernels.rules import Slope
from ..._objective.derivatives import slice_totals
from ..._objective.problem import Group, Problem
from ..evidence import Posterior
from ..likelihood import mirrored_share
from .loadings import Summarised
from .state import State, mean_point

_CHARGE = 3.0  # nats, as for a column with zeros; with less, even slices would often get effects
_SHIFTS = 6  # steps in the effects of blank slices, whose totals are nearly exponential in them


def _without(state: State, dropped: Group) -> State:
    old, evidence = state.posterior, state.evidence
    effects = {modes: effect for modes, effect in old.effects.items() if modes != dropped}
    modes = tuple(mode for modes in effects for mode in modes)
    problem = replace(evidence.problem, effect_modes=modes)
    return State(replace(evidence, problem=problem), replace(old, effects=effects))


def with_paid_effects(state: State, optional: Collection[int]) -> State:
    """Return the state without those optional main effects that do not earn their charge."""
    for modes in (modes for modes in state.posterior.effects if modes[0] in optional):
        if (plain := _without(state, modes)).objective < state.objective + _CHARGE:
            state = plain
    return state


def _counts(cells: Observations) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return by mode each slice's number of zeros, and of other values."""
    totals = [np.zeros((2, size)) for size in cells.shape]
    for indices, codes, counts in cells.batches():
        values = cells.coding.decode(codes)
        for k, is_counted in enumerate([values == 0, values > 0]):
            weights = is_counted * (1 if counts is None else counts)
            for total, index in zip(totals, indices, strict=True):
                total[k] += np.bincount(index, weights, total.shape[1])
    return [total[0] for total in totals], [total[1] for total in totals]


def _are_constant(cells: Observations) -> np.ndarray:
    """Mark the slices of all modes that hold 0s alone, or 1s alone."""
    zeros, ones = map(np.concatenate, _counts(cells))
    return (zeros == 0) != (ones == 0)


class BlankSlices:
    """These are a problem's slices of zeros, or of ones, in the modes that have main effects.

    The ``informed`` groups are left alone, since side information tells of their blank slices too.
    """

    def __init__(self, problem: Problem, informed: Collection[Group]) -> None:
        self._problem, self._found = problem, list[tuple[Group, Blanks]]()
        is_binary = problem.cells.coding == SIGNS
        groups = [g for g in problem.groups if g[0] in problem.effect_modes and g not in informed]
        if not groups or not (is_binary or isinstance(problem.family, Poisson)):
            return
        n_zeros, n_others = _counts(problem.cells)
        for group in groups:
            modes = group[:1] if mirrored_share(problem, group) > 0.5 else group
            zeros, others = (
                np.sum([each[m] for m in modes], axis=0) for each in (n_zeros, n_others)
            )
            self._found.append((group, blanks_among(others, zeros + others)))
            if is_binary:
                self._found.append((group, blanks_among(zeros, zeros + others)))

    def set_aside(self) -> Problem:
        """Return the problem without the surplus slices.

        They stay if other slices would be constant without them, as in blocks that have no noise.
        """
        whole = self._problem.cells
        marks = [np.zeros(size, bool) for size in whole.shape]
        for group, blanks in self._found:
            for mode in group:
                marks[mode] |= blanks.is_surplus
        if not any(map(np.any, marks)):
            return self._problem
        cells = whole.select(Outside(marks))
        if not cells.n_observed or (
            whole.coding == SIGNS and np.any(_are_constant(cells) & ~_are_constant(whole))
        ):
            self._found = [(g, b._replace(is_surplus=b.is_surplus & False)) for g, b in self._found]
            return self._problem
        return replace(self._problem, cells=cells)

    def as_non_members(self, chances: dict[Group, np.ndarray]) -> dict[Group, np.ndarray]:
        """Return the chances of being a member, with none for a blank slice."""
        chances = dict(chances)
        for group, blanks in self._found:
            if group in chances:
                chances[group] = chances[group] * ~blanks.is_blank[:, None]
        return chances

    def put_back(self, problem: Problem, posterior: Posterior) -> tuple[Problem, Posterior]:
        """Return a fit's problem with all slices, and its posterior with effects for them."""
        found = [(group, blanks) for group, blanks in self._found if blanks.is_surplus.any()]
        if not found:
            return problem, posterior
        factors, effects = dict(posterior.factors), dict(posterior.effects)
        for group, blanks in found:
            if group not in problem.constraints or not problem.constraints[group].is_fixed:
                factors[group] = Summarised.of(factors[group]).without(blanks.is_blank)
            for modes in {problem.effect_peers[mode] for mode in group}:
                nothing = Summarised.nothing(len(blanks.is_blank))
                effects[modes] = Summarised.of(effects.get(modes, nothing))
        cells = self._problem.cells.with_numbers(problem.cells.numbers)
        modes = tuple(mode for modes in effects for mode in modes)
        problem = replace(problem, cells=cells, effect_modes=modes)
        posterior = replace(posterior, factors=factors, effects=effects)
        for group, blanks in found * _SHIFTS:
            posterior = _shifted(problem, posterior, group, blanks)
        return problem, posterior


def _shifted(problem: Problem, posterior: Posterior, group: Group, blanks: Blanks) -> Posterior:
    """Move the effects of blank slices, until they predict no more other values than expected."""
    surplus = slice_totals(problem, Slope, mean_point(posterior))
    effects, offset = dict(posterior.effects), posterior.offset
    for modes in {problem.effect_peers[mode] for mode in group}:
        totals = surplus[modes[0]]
        steps = np.sign(totals) * np.log(np.maximum(np.abs(totals) / blanks.expected, 1))
        steps *= blanks.is_blank
        effects[modes] = replace(effects[modes], mean=effects[modes].mean - steps[:, None])
        offset -= problem.fit_offset * len(modes) * float(steps.mean())  # as effects are centred
    return replace(posterior, offset=offset, effects=effects)
