import numpy as np
import pytest
import scipy.sparse

from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._forms.point import Parameters
from tensorly_logistic._io.read import read_data
from tensorly_logistic._objective.problem import Problem
from tensorly_logistic._point.rounds import HeldOutOnes


@pytest.mark.parametrize("has_effects", [False, True])
def test_a_rank_counts_the_zeros_that_score_as_high_in_a_long_row(has_effects):
    rng = np.random.default_rng(0)
    ones = rng.random((60, 5000)) < 0.01
    cells = read_data(scipy.sparse.coo_array(ones)).cells.listed()
    held_out = HeldOutOnes(Problem(cells, Bernoulli(), ((0,), (1,))), cells, rng)
    hidden = ones.copy()
    hidden[tuple(held_out.rest.nonzero())] = False
    # Small whole numbers give exact scores, and many ties.
    left, right, effect = (1.0 * rng.integers(-3, 4, size) for size in [(60, 3), (5000, 3), 5000])
    scores = left @ right.T + has_effects * effect
    expected = [1 + np.sum(scores[i, ~ones[i]] >= scores[i, j]) for i, j in np.argwhere(hidden)]
    found = held_out.ranks(Parameters(0.0, [left, right], {1: effect} if has_effects else {}))
    assert len(expected) > 200
    assert sorted(found) == sorted(expected)
