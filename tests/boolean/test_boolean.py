"""The Boolean fit finds planted parts and nothing else, from every kind of input."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import sparse
import tensorly as tl

import tensorly_logistic as tlog
from benchmarks.groups import agreement, listed
from tensorly_logistic._cells import listed as expanded
from tensorly_logistic._cells import listed as sampled
from tests.helpers import dense, host, may_lose_components, random_mask


def planted(shape, rank=3, inside=0.7, seed=0, share=0.25):
    rng = np.random.default_rng(seed)
    members = [rng.random((n, rank)).argsort(axis=0) < max(3, share * n) for n in shape]
    rates = dense([1.0 * each for each in members]) * -np.log1p(-inside) + 0.03
    return 1.0 * (rng.poisson(rates) > 0), members


def groups(factor):
    return {frozenset(np.flatnonzero(column)) for column in host(factor).T} - {frozenset()}


TENSOR, MEMBERS = planted((30, 24, 12))


@pytest.fixture(scope="module")
def model():
    return tlog.boolean_parafac(TENSOR, 5)


@pytest.mark.parametrize("shape", [(120, 100), (30, 24, 16), (16, 14, 12, 10), (12, 10, 8, 8, 8)])
def test_planted_parts_come_back_and_spare_ones_are_empty(shape):
    tensor, members = planted(shape)
    model = tlog.boolean_parafac(tensor, 6)
    assert model.roles == ["pattern"] * 3 + ["empty"] * 3
    assert [groups(factor) for factor in model.factors] == list(map(groups, members))


def test_predictions_and_scores_follow_the_formula(model):
    rates = tl.cp_to_tensor((model.weights, model.factors)) + tl.cp_to_tensor(model.background)
    chances = 1 - np.exp(-rates)
    np.testing.assert_allclose(model.probabilities(), chances)
    np.testing.assert_allclose(model.logits(), np.log(chances / (1 - chances)))
    np.testing.assert_allclose(model.to_cp().to_tensor(), rates)
    expected = np.log(np.where(TENSOR == 1, chances, 1 - chances)).sum()
    assert tlog.log_likelihood(TENSOR, model) == pytest.approx(expected)
    assert chances.mean() == pytest.approx(TENSOR.mean(), rel=0.02)
    loadings = sum(map(np.count_nonzero, model.factors)) - 2 * 3
    assert tlog.degrees_of_freedom(model) == loadings + sum(TENSOR.shape) - 2


@may_lose_components
@pytest.mark.parametrize("shape", [(400, 15), (70, 60), (20, 16, 10)])
def test_uneven_noise_has_no_part(shape):
    rng = np.random.default_rng(1)
    rates = dense([rng.lognormal(0, 0.7, (n, 1)) for n in shape]) / 12
    assert "pattern" not in tlog.boolean_parafac(rng.poisson(rates) > 0, 4).roles


def test_no_part_is_said_so():
    with pytest.warns(tlog.ZeroComponentWarning, match="only its background"):
        tlog.boolean_parafac(np.random.default_rng(0).random((30, 20)) < 0.3, 2)


@pytest.mark.parametrize("move", ["add", "split", "merge", "drop"])
def test_the_search_repairs_a_start(move):
    a, b, c = (1.0 * each for each in MEMBERS)
    upper = np.arange(30)[:, None] < 15
    columns = {
        "add": [f[:, :1] for f in (a, b, c)],
        "split": [f @ [[1, 0], [1, 0], [0, 1]] for f in (a, b, c)],
        "merge": [np.hstack([a * upper, a * ~upper]), np.tile(b, 2), np.tile(c, 2)],
        "drop": [np.hstack([f, np.roll(f, 1, axis=0)]) for f in (a, b, c)],
    }[move]
    start = None, [np.pad(f, [(0, 0), (0, 6 - f.shape[1])]) for f in columns]
    assert groups(tlog.boolean_parafac(TENSOR, 6, init=start).factors[0]) == groups(a)


def test_seeds_and_random_starts_agree(model):
    for options in ({"random_state": 5}, {"init": "random", "random_state": 1}, {"n_init": 2}):
        other = tlog.boolean_parafac(TENSOR, 5, **options)
        assert groups(other.factors[0]) == groups(model.factors[0])


def test_stated_probabilities_and_fdr_are_about_true():
    tensor, members = planted((400, 40), 2, inside=0.45, seed=2)
    usual, strict = (tlog.boolean_parafac(tensor, 3, fdr=fdr) for fdr in (None, 0.01))
    order = np.argmax(members[1].T @ usual.factors[1], axis=1)
    chances = usual.inclusion_probabilities[0][:, order]
    is_doubtful = (chances > 0.1) & (chances < 0.9)
    assert is_doubtful.sum() > 30
    assert members[0][is_doubtful].mean() == pytest.approx(chances[is_doubtful].mean(), abs=0.15)
    np.testing.assert_array_equal(usual.factors[0][:, order] > 0, chances > 0.5)
    kept = np.vstack(strict.inclusion_probabilities)[np.vstack(strict.factors) > 0]
    assert 0.005 < 1 - kept.mean() <= 0.01


@pytest.mark.parametrize("observed", [0.9, 0.45])
def test_all_inputs_give_one_model(observed, monkeypatch):
    tensor = np.where(random_mask(TENSOR.shape, observed), TENSOR, np.nan)
    expected = tlog.boolean_parafac(tensor, 3).probabilities()
    listed = sparse.COO.from_numpy(tensor)
    monkeypatch.setattr(sampled, "_Proposal", None)  # no zero may be drawn
    for given in (
        dask.array.from_array(tensor, 16),
        listed,
        tlog.from_sparse(listed, zero_samples=100),
    ):
        np.testing.assert_allclose(tlog.boolean_parafac(given, 3).probabilities(), expected, 1e-3)


def test_a_vast_tensor_is_never_formed_and_can_be_cross_validated(monkeypatch):
    wide = sparse.COO(np.nonzero(TENSOR * dense([1.0 * m for m in MEMBERS])), True, (3000,) * 3)
    assert groups(tlog.boolean_parafac(wide, 3).factors[0]) == groups(MEMBERS[0])
    exact = tlog.cross_validate(TENSOR, tlog.BooleanCP(3), n_folds=2).test_log_loss
    monkeypatch.setattr(expanded, "_MOST_STREAMED", 100)
    monkeypatch.setattr(expanded, "_FEWEST_SAMPLED", 20000)
    rough = tlog.cross_validate(sparse.COO.from_numpy(TENSOR), tlog.BooleanCP(3), n_folds=2)
    assert rough.test_log_loss.mean() == pytest.approx(exact.mean(), rel=0.05)
    with pytest.raises(ValueError, match="Leave out zeros_along"):
        tlog.boolean_parafac(tlog.from_sparse(wide, zeros_along=[0]), 2)


def test_backends_agree(backend, model):
    found = tlog.boolean_parafac(tl.tensor(TENSOR), 5)
    for array in (found.weights, found.background.factors[0], found.inclusion_probabilities[0]):
        assert tl.is_tensor(array)
    np.testing.assert_allclose(host(found.probabilities()), model.probabilities(), atol=1e-5)
    chances = host(found.probabilities())
    expected = -2 * np.log(np.where(TENSOR == 1, chances, 1 - chances)).sum()
    assert tlog.deviance(tl.tensor(TENSOR), found) == pytest.approx(expected, rel=1e-5)


def test_compiled_kernels_agree(model, monkeypatch):
    holes = np.where(random_mask(TENSOR.shape), TENSOR, np.nan)
    found = []
    for setting in "01":
        monkeypatch.setenv("TENSORLY_LOGISTIC_NUMBA", setting)
        found.append(tlog.boolean_parafac(holes, 3).probabilities())
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_an_unobserved_slice_is_in_no_part():
    tensor, row = TENSOR.copy(), np.flatnonzero(MEMBERS[0][:, 0])[0]
    tensor[row] = np.nan
    with pytest.warns(tlog.EmptySliceWarning, match="in no part"):
        model = tlog.boolean_parafac(tensor, 3, fdr=0.3)
    assert not model.factors[0][row].any()
    assert not model.inclusion_probabilities[0][row].any()


def test_fixed_modes_keep_their_factors_and_places():
    start = None, [1.0 * MEMBERS[0], np.ones((24, 3)), np.ones((12, 3))]
    model = tlog.boolean_parafac(TENSOR, 3, init=start, fixed_modes=[0])
    np.testing.assert_allclose(model.factors[0], MEMBERS[0] / np.sqrt(MEMBERS[0].sum(axis=0)))
    np.testing.assert_array_equal(model.inclusion_probabilities[1] > 0.99, MEMBERS[1])


def test_shared_modes_hold_a_one_way_part_and_a_community():
    rng, (a, b, c) = np.random.default_rng(0), (np.arange(36) // 10 == k for k in range(3))
    rates = 1.5 * (np.outer(a, b) + np.outer(c, c))[..., None] + np.full(3, 0.03)
    model = tlog.boolean_parafac(rng.poisson(rates) > 0, 3, shared_modes=(0, 1))
    np.testing.assert_array_equal(model.factors[0], model.factors[1][:, [1, 0, 2]])
    np.testing.assert_array_equal(model.factors[0] > 0, np.transpose([a, b, c]))
    assert model.roles == ["pattern", "empty", "pattern"]


def test_without_a_background_outsiders_are_never_ones(tmp_path):
    tensor = np.kron(np.eye(2), np.ones((8, 6)))
    tlog.save(tlog.boolean_parafac(tensor, 3, background=False), tmp_path / "model")
    model = tlog.load(tmp_path / "model")
    assert model.background is None
    np.testing.assert_array_equal(model.probabilities() > 0, tensor)
    assert np.isfinite(tlog.deviance(1 - tensor, model))
    np.testing.assert_array_equal(tlog.fold_in(tensor, model).factors[0] > 0, model.factors[0] > 0)


def test_progress_is_reported_and_can_be_stopped(capsys):
    seen = []
    options = {"tol": 0, "return_errors": True, "verbose": 1}
    model, errors = tlog.boolean_parafac(
        TENSOR, 3, callback=lambda m, e: seen.append((m.rank, e)) or len(seen) == 4, **options
    )
    assert seen == [(3, error) for error in errors]
    assert len(errors) == 4
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] == -model.info.evidence_bound
    assert "Searching" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": (None, [-1.0 * each for each in MEMBERS])}, "negative"),
        ({"fixed_modes": [0]}, "Give a model as init"),
        ({"init": (None, MEMBERS), "fixed_modes": [0, 1, 2]}, "Every mode is fixed"),
        ({"background": "yes"}, "background"),
        ({"fdr": 2}, "fdr"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tlog.boolean_parafac(TENSOR, 3, **options)


def test_a_hand_made_model_is_checked():
    ones = [np.ones((3, 1)), np.ones((2, 1))]
    with pytest.raises(ValueError, match="no negative"):
        tlog.BooleanCPTensor(([-1.0], ones))
    with pytest.raises(ValueError, match="rank 1 and shape"):
        tlog.BooleanCPTensor((None, ones), (None, ones[::-1]))
    with pytest.raises(ValueError, match="no learned prior"):
        tlog.fold_in(np.ones((1, 2)), tlog.BooleanCPTensor((None, ones)))


class TestEdgeLists:
    teams = np.arange(30) % 2
    are_mates = (teams[:, None] == teams) & ~np.eye(30, dtype=bool)
    ties = np.triu(np.random.default_rng(0).random((30, 30)) < 0.02 + 0.78 * are_mates, 1)
    table = pd.DataFrame(np.argwhere(ties), columns=["a", "b"])

    @pytest.mark.parametrize("fit", [tlog.boolean_parafac, tlog.logistic_parafac])
    def test_ties_listed_once_are_refused_or_mirrored(self, fit):
        once = tlog.from_table(self.table, ["a", "b"], shared=["a", "b"])
        with pytest.raises(ValueError, match="undirected=True"):
            fit(once, 2, symmetric_modes=(0, 1))
        both = tlog.from_table(self.table, ["a", "b"], shared=["a", "b"], undirected=True)
        found, expected = (
            fit(each, 2, symmetric_modes=(0, 1)).probabilities()
            for each in (both, np.ma.array(self.ties | self.ties.T, mask=np.eye(len(self.ties))))
        )
        np.testing.assert_allclose(found, expected, atol=1e-3)

    def test_values_are_mirrored_and_loops_count_once(self):
        table = pd.DataFrame({"a": [*"xyx"], "b": [*"yxx"], "n": [1, 2, 5]})
        options = {"shared": ["a", "b"], "undirected": True}
        summed = tlog.from_table(table, ["a", "b"], "n", count=True, **options).to_table()
        assert summed.value.tolist() == [5, 3, 3]
        with pytest.raises(ValueError, match="conflicting"):
            tlog.from_table(table, ["a", "b"], "n", **options)
        with pytest.raises(ValueError, match="Name them in shared"):
            tlog.from_table(table, ["a", "b"], undirected=True)


def test_small_groups_that_one_column_marks_are_found_in_a_tall_table():
    """Each of four groups has its own column, and three others more often than the rest do."""
    rng = np.random.default_rng(0)
    group = rng.choice(5, 1200, p=[0.06] * 4 + [0.76])
    chances = np.tile(rng.uniform(0.02, 0.12, 40), (1200, 1))
    for k in range(4):
        chances[:, k] = group == k
        chances[group == k, 4 + 3 * k : 7 + 3 * k] += 0.45
    model = tlog.boolean_parafac(rng.random(chances.shape) < chances, 6)
    assert agreement(np.eye(5)[group][:, :4], listed(model)) > 0.98


class TestBusyAndQuietNodes:
    """There are two camps of 100, with a tenth of the ties between them."""

    camps, rng = np.arange(200) % 2, np.random.default_rng(0)
    activity = rng.lognormal(-0.4, 0.9, 200)
    rates = np.outer(activity, activity) * np.where(camps[:, None] == camps, 0.18, 0.02)
    directed = np.where(np.eye(200), np.nan, rng.poisson(rates) > 0)
    undirected = np.triu(directed) + np.triu(directed, 1).T

    def assert_has_camps(self, factor, rows=slice(None)):
        """Nearly all nodes are members of their own camp alone."""
        members, first = factor[rows][:, factor.any(axis=0)] > 0, self.camps[rows] == 0
        assert members.shape[1] == 2
        truth = np.transpose([first, ~first])
        assert max((members == each).all(axis=1).mean() for each in (truth, ~truth)) > 0.85

    def test_both_camps_are_listed_with_their_quiet_members(self):
        model = tlog.boolean_parafac(self.undirected, 5, symmetric_modes=(0, 1))
        self.assert_has_camps(model.factors[0])

    def test_directed_ties_give_them_too(self):
        model = tlog.boolean_parafac(self.directed[..., None], 4, shared_modes=(0, 1))
        self.assert_has_camps(model.factors[0][:, ::2])  # each is the first of a pair

    def test_new_nodes_join_their_camps(self, tmp_path):
        old = tlog.boolean_parafac(self.undirected[:150, :150], 3, symmetric_modes=(0, 1))
        tlog.save(old, tmp_path / "model")
        grown = tlog.fold_in(self.undirected, tlog.load(tmp_path / "model"))
        self.assert_has_camps(grown.factors[0], slice(150, None))
