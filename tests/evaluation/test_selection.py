import numpy as np
import pandas as pd
import pytest
import tensorly as tl

import tensorly_logistic as tlog
from tensorly_logistic._evaluation.validation import splits
from tensorly_logistic._io.read import read_data
from tests.helpers import planted, random_mask

SHAPE = (16, 16, 10)
TENSOR, _ = planted(SHAPE, 2, offset=-2)
MASK = random_mask(SHAPE)
pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.GridEdgeWarning")


def fold_signs(symmetric_modes=None, tensor=TENSOR, mask=MASK):
    return [
        [d.cells.whole() for d in split[1:]]
        for split in splits(read_data(tensor, mask), 5, {"symmetric_modes": symmetric_modes}, 0)
    ]


def test_folds_partition_ones_and_zeros_evenly():
    folds = fold_signs()
    np.testing.assert_array_equal(sum(test != 0 for _, test in folds), MASK)
    for train, test in folds:
        np.testing.assert_array_equal(train + test, (1 - 2 * TENSOR) * MASK)
    for sign in (-1, 1):
        assert np.ptp([np.sum(test == sign) for _, test in folds]) <= 1


def test_mirrored_cells_share_a_fold():
    for _, test in fold_signs((0, 1), mask=None):
        np.testing.assert_array_equal(test != 0, test.transpose(1, 0, 2) != 0)


def test_scores_are_those_of_fits_that_never_saw_the_test_cells(backend):
    estimator = tlog.LogisticCP(2, l2_reg=1 if backend == "jax" else "auto")
    scores = tlog.cross_validate(tl.tensor(TENSOR), estimator, mask=MASK, random_state=0)
    assert not hasattr(estimator, "decomposition_")
    with tl.backend_context("numpy"):
        train, test = (signs != 0 for signs in fold_signs()[3])
        model = estimator.fit_transform(np.where(train, TENSOR, np.nan))
        for name in ("log_loss", "roc_auc", "average_precision"):
            score = getattr(tlog.metrics, name)
            assert scores[f"test_{name}"][3] == pytest.approx(score(TENSOR, model, test), rel=1e-3)
            assert scores[f"train_{name}"][3] == pytest.approx(
                score(TENSOR, model, train), rel=1e-3
            )


@pytest.mark.parametrize("criterion", ["bic", pytest.param("cv", marks=pytest.mark.exhaustive)])
def test_a_clear_rank_is_found(criterion):
    folds = {"n_folds": 3} if criterion == "cv" else {}
    found = [
        tlog.select_model(
            planted((25, 20, 20), 3, seed)[0], range(2, 5), criterion=criterion, **folds
        ).best.rank
        for seed in range(10)
    ]
    assert found.count(3) >= 9


@pytest.mark.parametrize(("search", "n_rows"), [("grid", 12), ("two_stage", 6)])
def test_sparse_searches_find_rank_and_ratio(search, n_rows, capsys):
    tensor, _ = planted((40, 30, 20), 2, spread=1, density=0.4)
    found = tlog.select_model(
        tensor, [1, 2, 3], penalty="l0", ratios=[0.2, 0.4, 0.7, 1], search=search, verbose=1
    )
    assert found.best_params == {"rank": 2, "ratio": 0.4}
    frame = found.table.to_dataframe()
    pd.testing.assert_frame_equal(frame, pd.DataFrame(found.table))
    assert len(frame) == n_rows == len(str(found.table).splitlines()) - 1
    assert frame.bic[frame.best].item() == pytest.approx(tlog.bic(tensor, found.best))
    assert "100%" in capsys.readouterr().err


def test_each_component_gets_its_own_sparsity():
    data = tlog.datasets.simulate(
        (30, 30, 20), 2, weights=[220, 120], ratio={2: [0.75, 0.25]}, random_state=0
    )
    found = tlog.select_model(
        data.tensor,
        [2],
        penalty="l0",
        ratios=[1, 0.75, 0.5, 0.25],
        search="per_component",
        sparse_modes=[2],
    )
    assert found.best_params["ratio"] == {2: [0.75, 0.25]}
    assert np.count_nonzero(found.best.factors[2], axis=0).tolist() == [15, 5]


def test_the_edge_of_the_grid_draws_a_warning():
    with pytest.warns(tlog.GridEdgeWarning, match="best rank, 2"):
        tlog.select_model(planted(SHAPE, 3)[0], [1, 2], criterion="aic")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": []}, "empty"),
        ({"ratios": [0.5]}, "needs penalty"),
        ({"search": "path", "penalty": "l1"}, "Use penalty='l0'"),
        ({"n_folds": 3}, "no effect"),
        ({"criterion": "cv", "n_folds": 5000}, "fewer folds"),
        ({"criterion": "r2"}, "Unknown criterion"),
    ],
)
def test_bad_searches_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tlog.select_model(TENSOR, **{"ranks": [1], **options})


def test_a_fitted_start_cannot_leak_into_the_folds():
    with pytest.raises(ValueError, match="seen the test cells"):
        tlog.cross_validate(TENSOR, tlog.LogisticCP(2, init=tlog.logistic_parafac(TENSOR, 2)))


@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_a_path_trades_loss_for_loadings(criterion):
    tensor, truth = planted((40, 30, 20), 2, spread=1, density=0.4)
    found = tlog.select_model(tensor, [2], penalty="l0", search="path", criterion=criterion)
    counts = [sum(np.count_nonzero(f * m.weights) for f in m.factors) for m in found.models]
    np.testing.assert_allclose(found.table.kept, np.divide(counts, 180))
    assert np.all(np.diff(counts) <= 0)
    assert found.table.deviance[0] < found.table.deviance[4] < found.table.deviance[-1]
    true_counts = [np.count_nonzero(factor, axis=0) for factor in truth]
    np.testing.assert_allclose(found.best_params["bound"], true_counts, atol=5)


@pytest.mark.parametrize("search", ["per_component", "path"])
@pytest.mark.parametrize(
    "options", [{"shared_modes": (0, 1)}, {"fused": {2: 0.1}}, {"fixed_modes": [2]}], ids=str
)
def test_sparse_searches_take_the_options_of_the_fit(search, options):
    tensor = planted((10, 10, 5), 2, tied=True, spread=1.5)[0]
    ratios = [1, 0.5] if search == "per_component" else None
    found = tlog.select_model(
        tensor, [2], penalty="l0", ratios=ratios, search=search, l2_reg=1, tol=1e-3, **options
    )
    assert found.table.df.min() < found.table.df.max()


def test_ranges_give_tied_modes_one_rank():
    tensor = planted((14, 14, 4), 2, tied=True)[0]
    found = tlog.select_model(
        tensor, [range(1, 4)] * 2, modes=(0, 1), shared_modes=(0, 1), l2_reg=1
    )
    assert found.best_params == {"rank": (2, 2)}


def test_the_bernoulli_family_is_selected_and_validated_as_the_logistic_fit_is():
    tensor = planted((14, 12, 8), 2)[0]
    options = {"criterion": "cv", "n_folds": 2}
    named = tlog.select_model(tensor, [1], family="bernoulli", **options).table
    plain = tlog.select_model(tensor, [1], **options).table
    for score in ("deviance", "cv"):
        assert named[score] == pytest.approx(plain[score], rel=1e-3)


def test_a_selection_can_leave_the_members_to_the_evidence():
    tensor = tlog.datasets.simulate(
        (20, 15, 10), 1, weights=[150], ratio=0.4, random_state=0
    ).tensor
    found = tlog.select_model(tensor, [2], penalty="l0", ratios="auto")
    direct = tlog.sparse_logistic_parafac(tensor, **found.best_params)
    assert found.best.roles == ["pattern", "empty"]
    assert found.best.probabilities() == pytest.approx(direct.probabilities(), abs=0.02)
