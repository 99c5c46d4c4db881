"""Held-out log loss with default arguments."""

import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac

import tensorly_logistic as tlog
from tests.helpers import held_out_split, log_loss, may_lose_components, planted, real_data


@pytest.mark.parametrize(
    ("name", "rank", "limit"),
    [("nations", 10, 0.208), ("kinship", 10, 0.050), ("kinship", 25, 0.040), ("umls", 25, 0.0038)],
)
@pytest.mark.real_data
@may_lose_components  # 25 are more than UMLS needs
def test_real_tensors(name, rank, limit):
    tensor = real_data(name).tensor
    train, test = held_out_split(tensor)
    model = tlog.logistic_parafac(tensor, rank, mask=train)
    assert log_loss(tensor, model.probabilities(), test) <= limit


@pytest.mark.filterwarnings("ignore::tensorly_logistic.RankLimitWarning")
@pytest.mark.parametrize(
    ("name", "limit"), [("nations", 0.195), ("kinship", 0.037), ("umls", 0.0036)]
)
@pytest.mark.real_data
@pytest.mark.sampled(3)
def test_real_tensors_with_the_bayesian_fit(name, limit):
    tensor = real_data(name).tensor
    train, test = held_out_split(tensor)
    model = tlog.bayesian_logistic_parafac(tensor, 25, mask=train)
    assert log_loss(tensor, model.probabilities(), test) <= limit


@pytest.mark.real_data
def test_nations_on_every_backend(backend):
    tensor = real_data("nations").tensor
    train, test = held_out_split(tensor)
    model = tlog.logistic_parafac(tl.tensor(tensor), 4, mask=tl.tensor(train))
    assert log_loss(tensor, model.probabilities(), test) <= 0.27


@pytest.mark.parametrize("rank", [2, 15])
@pytest.mark.parametrize(
    ("shape", "offset"), [((12, 10, 8), 0), ((40, 30), -1), ((40, 40, 20), -7), ((8, 7, 6, 5), -1)]
)
@may_lose_components
def test_ahead_of_parafac_and_a_constant(shape, offset, rank):
    tensor, _ = planted(shape, 2, offset=offset)
    train, test = held_out_split(tensor)
    ours = log_loss(tensor, tlog.logistic_parafac(tensor, rank, mask=train).probabilities(), test)
    least_squares = parafac(tensor * train, rank, mask=train, init="random", random_state=0)
    assert ours < log_loss(tensor, least_squares.to_tensor().clip(0.001, 0.999), test)
    assert ours < log_loss(tensor, np.full(shape, tensor[train].mean()), test)


@pytest.mark.parametrize(
    ("shape", "rate", "rank"),
    [((8, 8, 5), 0.5, 20), ((30, 30, 10), 0.01, 10), ((40, 30), 0.3, 5), ((70, 70, 70), 0.5, 2)],
)
def test_noise_gives_the_constant(shape, rate, rank):
    tensor = np.random.default_rng(0).random(shape) < rate
    with pytest.warns(tlog.ZeroComponentWarning, match="No structure"):
        model = tlog.logistic_parafac(tensor, rank)
    np.testing.assert_allclose(model.probabilities(), tensor.mean(), rtol=1e-3)
