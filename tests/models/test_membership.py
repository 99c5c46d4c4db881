"""The rule for members, against Bayes' rule under a known prior."""

import numpy as np
import pytest
from scipy.stats import binom, norm

from tensorly_logistic._bayes.members import convex_curve
from tensorly_logistic._model.membership import (
    SIZES,
    ColumnEvidence,
    blanks_among,
    least_listed,
    slabs_of,
)

VALUES = np.array([SIZES, -SIZES])


def chances_of(log_ratios):
    return ColumnEvidence(log_ratios, slabs_of(log_ratios.shape[1])).chances()


def measured(estimates, error):
    """The log likelihoods of loadings that were each measured with a normal error."""
    at = estimates[:, None, None]
    return norm.logpdf(at, VALUES, error) - norm.logpdf(at, 0, error)


def test_where_the_data_fix_the_prior_the_chances_are_those_of_bayes_rule():
    rng = np.random.default_rng(0)
    estimates = rng.choice([0, 0.4, -0.4], 4000, p=[0.7, 0.15, 0.15]) + rng.normal(0, 0.12, 4000)
    joint = [[0.15], [0.15], [0.7]] * norm.pdf(estimates, [[0.4], [-0.4], [0]], 0.12)
    gaps = chances_of(measured(estimates, 0.12)) - joint[:2] / joint.sum(axis=0)
    assert np.abs(gaps).mean() < 0.01
    assert gaps.max() < 0.03


def test_where_they_do_not_the_chances_stay_below_the_truth():
    """Two coin tosses cannot tell a few strong members from many weak ones."""
    rng = np.random.default_rng(0)
    is_member = rng.random(5000) < 0.6
    heads = rng.binomial(2, np.where(is_member, 0.3, 0.1))[:, None, None]
    log_ratios = binom.logpmf(heads, 2, 0.1 + 0.89 * SIZES) - binom.logpmf(heads, 2, 0.1)
    (chances,) = chances_of(log_ratios)
    for count in range(3):
        rows = heads.ravel() == count
        assert chances[rows].mean() < is_member[rows].mean() + 0.02
    assert chances.max() > 0.7


def test_a_slice_whose_cells_say_nothing_is_no_member_even_if_all_others_are():
    log_ratios = measured(np.full(200, 0.5), 0.02)
    log_ratios[0] = 0
    positive, _ = chances_of(log_ratios)
    assert positive[0] <= 0.5
    assert positive[1:].min() > 0.999


def test_a_loading_near_zero_in_a_dense_column_has_no_sure_sign():
    estimates = np.random.default_rng(0).normal(0, 0.25, 500)
    chances = chances_of(measured(estimates, 0.02)).max(axis=0)
    assert chances[np.abs(estimates) < 0.005].max() < 0.5
    assert chances[np.abs(estimates) > 0.08].min() > 0.99


@pytest.mark.parametrize(
    ("fdr", "n_listed"), [(None, 5), (1, 5), (0.2, 5), (0.1, 3), (0.07, 3), (0.02, 2), (0, 2)]
)
def test_fdr_only_shortens_a_list_and_treats_equals_alike(fdr, n_listed):
    chances = np.array([0.7, 1, 0.4, 0.9, 1, 0.7, 0.5])
    assert np.sum(chances > least_listed([chances[:3], chances[3:]], fdr)) == n_listed


def test_a_loss_that_turns_steep_is_not_interpolated_below_its_floor():
    knots, values = np.linspace(-1, 1, 9), np.linspace(-1, 1, 101)
    found = convex_curve(knots, np.array([2000 * knots.clip(0.25) - 500, 3 * knots**2]), values)
    assert found[0].min() == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(found[1], 3 * values**2, atol=0.01)


@pytest.mark.parametrize("mean", [0.3, 2, 12])
def test_only_the_blank_slices_that_were_added_are_set_aside(mean):
    totals = np.random.default_rng(0).poisson(mean, 3000)
    assert not blanks_among(totals, np.ones(3000)).is_surplus.any()
    padded = blanks_among(np.pad(totals, (0, 3000)), np.ones(6000))
    n_left = np.sum(padded.is_blank & ~padded.is_surplus)
    assert n_left == pytest.approx(3000 * np.exp(-mean), rel=0.3, abs=1)
