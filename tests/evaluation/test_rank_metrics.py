import numpy as np
import pytest
import sparse
import xarray as xr
from scipy.stats import rankdata

import tensorly_logistic as tlog

RNG, SHAPE = np.random.default_rng(0), (12, 3, 12)
FACTORS = [RNG.integers(-2, 3, (size, 2)).astype(float) for size in SHAPE]  # with many ties
TRAIN, VALID, TEST = (np.random.default_rng(1).integers(8, size=SHAPE) == k for k in range(3))
MODEL = tlog.LogisticCPTensor((None, FACTORS))


def fibres(mode):
    arrays = (MODEL.logits(), TRAIN | VALID, TEST)
    return zip(*(np.moveaxis(a, mode, -1).reshape(-1, SHAPE[mode]) for a in arrays), strict=True)


@pytest.mark.parametrize("convert", [np.array, sparse.COO])
def test_filtered_ranks_are_scipys_average_ranks(convert):
    ranks = [
        rankdata(-np.append(scores[place], scores[~(known | test)]))[0]
        for mode in (0, 2)
        for scores, known, test in fibres(mode)
        for place in np.flatnonzero(test)
    ]
    found = tlog.metrics.ranking(convert(TEST), MODEL, (0, 2), [convert(TRAIN), convert(VALID)])
    assert found.mrr == pytest.approx(np.mean(1 / np.array(ranks)))


def test_ties_count_as_if_broken_at_random():
    rng, precision, recall, hits = np.random.default_rng(0), [], [], []
    for scores, known, test in (fibre for fibre in fibres(2) if fibre[2].any()):
        noisy = np.where(known, -np.inf, scores + 0.1 * rng.random((3000, len(scores))))
        caught = test[np.argsort(-noisy)[:, :3]].sum(axis=1).mean()
        precision.append(caught / 3)
        recall.append(caught / test.sum())
        hits += [
            np.mean((noisy[:, ~test] > noisy[:, [p]]).sum(axis=1) < 3) for p in np.flatnonzero(test)
        ]
    found = tlog.metrics.ranking(TEST, MODEL, 2, TRAIN | VALID, k=3)
    expected = list(map(np.mean, (precision, recall, hits)))
    np.testing.assert_allclose(
        [found.precision[3], found.recall[3], found.hits[3]], expected, atol=0.005
    )


def test_labelled_tensors_are_aligned_to_the_model():
    coords = {"h": list("abcdefghijkl"), "r": [5, 6, 7], "t": list("abcdefghijkl")}
    model = tlog.LogisticCPTensor(MODEL, dims=list(coords), labels=list(coords.values()))
    test, train = (xr.DataArray(a, coords)[::-1].transpose("r", "t", "h") for a in (TEST, TRAIN))
    assert tlog.metrics.ranking(test, model, "t", train) == tlog.metrics.ranking(
        TEST, MODEL, 2, TRAIN
    )
    with pytest.raises(ValueError, match="no ones"):
        tlog.metrics.ranking(0 * test, model, "t")
