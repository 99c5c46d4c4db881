import numpy as np
import pytest

import tensorly_logistic as tlog
from benchmarks.bayesian import coverage
from benchmarks.common import held_out_split
from benchmarks.tensors import KINDS, real_tensors
from tests.helpers import may_lose_components, real_data


@pytest.mark.parametrize("kind", KINDS)
@may_lose_components
def test_intervals_cover_what_the_fit_could_not_detect(kind):
    covered = np.mean([coverage(kind, (20, 20, 20), 3, seed) for seed in range(4)])
    assert covered >= 0.8


def test_intervals_around_clear_components_are_not_padded():
    covered = np.mean([coverage("plain", (60, 50, 40), 3, seed) for seed in range(2)])
    assert 0.87 <= covered <= 0.95


@pytest.mark.real_data
def test_a_few_busy_slices_among_empty_ones_are_predicted():
    real_data("nations")  # skips without the data
    for name, tensor, rank in real_tensors():
        if name == "drug_target":
            train, test = held_out_split(tensor)
            model = tlog.bayesian_logistic_parafac(tensor, rank, mask=train)
            assert tlog.metrics.log_loss(tensor, model, test) <= 0.0069
            return
    pytest.skip("drug_target is not in the data folder")


@pytest.mark.parametrize("rank", [1, 6, 12])
@pytest.mark.parametrize("kind", ["plain", "uneven"])
def test_intervals_hold_at_low_and_high_ranks(kind, rank):
    covered = np.mean([coverage(kind, (36, 28, 22), rank, seed) for seed in range(2)])
    assert covered >= 0.8
