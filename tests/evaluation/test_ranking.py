from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr

import tensorly_logistic as tlog
from tensorly_logistic._evaluation import missing as top_per_query
from tensorly_logistic._model.base import spec_of, with_spec
from tests.helpers import planted, random_mask


@pytest.mark.parametrize("shape", [(90, 80, 70), (700, 600), (20, 20, 20, 20)])
@pytest.mark.parametrize("among", ["missing", "zeros"])
def test_search_agrees_with_sorting_every_cell(shape, among):
    (tensor, factors), mask = planted(shape, 3), random_mask(shape, 0.95)
    model = tlog.LogisticCPTensor(([90.0, 80, 70], factors), -2)
    eligible = ~mask if among == "missing" else ~mask | (tensor == 0)
    *cells, chance = tlog.most_probable(tensor, model, 25, mask=mask, among=among).values()
    np.testing.assert_allclose(chance, np.sort(model.probabilities()[eligible])[::-1][:25])
    np.testing.assert_allclose(chance, model.probabilities(tuple(cells)))


def test_a_fibre_by_label():
    tensor, factors = planted((5, 6, 3), 2)
    array = xr.DataArray(tensor, {"s": list("abcde"), "o": list("uvwxyz"), "r": [30, 20, 10]})
    top = tlog.most_probable(array, (None, factors), 99, where={"s": "b", "r": 10})
    assert (set(top.s), set(top.r)) == ({"b"}, {10})
    assert set(top.o) == set(array.o.values[tensor[1, :, 2] == 0])
    with pytest.raises(ValueError, match="does not know: 'q'"):
        tlog.most_probable(array, (None, factors), where={"s": "q"})


def graph(loops=False):
    """An undirected graph in three relations, and a symmetric model."""
    rng = np.random.default_rng(0)
    upper = np.triu(rng.random((3, 12, 12)) < 0.2, 0 if loops else 1)
    people = rng.standard_normal((12, 2))
    return upper, symmetric(tlog.LogisticCPTensor((None, [rng.random((3, 2)), people, people])))


def symmetric(model):
    return with_spec(model, replace(spec_of(model), symmetric_modes=((1, 2),)))


def listed(top):
    return list(zip(*list(top.values())[:-1], strict=True))


@pytest.mark.parametrize("loops", [False, True])
def test_a_symmetric_model_lists_each_unknown_pair_once(loops):
    upper, model = graph(loops)
    unknown = np.triu(~upper, 0 if loops else 1)
    for tensor in (upper, upper.transpose(0, 2, 1), sparse.COO(upper)):
        assert sorted(listed(tlog.most_probable(tensor, model, 999))) == list(
            map(tuple, np.argwhere(unknown))
        )


def test_a_fibre_holds_its_pairs_from_either_side():
    upper, model = graph()
    top = tlog.most_probable(upper, model, 99, where={0: 1, 1: 8})
    assert set(top["mode 2"]) == set(np.flatnonzero(~(upper[1, 8] | upper[1, :, 8]))) - {8}


def test_a_masked_diagonal_or_triangle_is_no_candidate():
    upper, model = graph()
    expected, triangle = listed(tlog.most_probable(upper, model)), np.triu(np.ones(upper.shape), 1)
    for mask in (triangle, triangle + triangle.transpose(0, 2, 1)):
        assert listed(tlog.most_probable(upper, model, mask=mask)) == expected
    triangle[0, 2, 5] = 0
    assert listed(tlog.most_probable(upper, model, mask=triangle)) == [(0, 2, 5)]


@pytest.mark.parametrize(
    ("names", "shared", "n_cells"),
    [(list("abc"), None, 3), ([1, 2, 3], ["s", "o"], 3), ([1, 2, 3], None, 6)],
)
def test_self_loops_need_shared_entities(names, shared, n_cells):
    ring = tlog.from_table(
        pd.DataFrame({"s": names, "o": np.roll(names, 1)}), ["s", "o"], shared=shared
    )
    assert len(tlog.most_probable(ring, (None, [np.ones((3, 1))] * 2), 99).s) == n_cells


def test_entities_are_matched_by_label_in_a_part_of_the_tensor():
    upper, model = graph()
    names = list("abcdefghijkl")
    array = xr.DataArray(upper | upper.transpose(0, 2, 1), {"r": [0, 1, 2], "s": names, "o": names})
    model = symmetric(tlog.LogisticCPTensor(model, dims=array.dims, labels=[None, names, names]))
    part = tlog.most_probable(array[:, [7, 2], ::-1].transpose("o", "r", "s"), model, 999)
    whole = tlog.most_probable(array, model, 999, where={"s": ["c", "h"]})
    np.testing.assert_allclose(part.probability, whole.probability)


@pytest.mark.parametrize("per", [[0], [2, 0], [1]])
@pytest.mark.parametrize("among", ["missing", "zeros"])
def test_each_query_gets_its_best_cells(per, among, monkeypatch):
    monkeypatch.setattr(top_per_query, "_WIDEST", 250)
    monkeypatch.setattr(top_per_query, "_BLOCK_CELLS", 1000)
    (tensor, factors), mask = planted((9, 60, 7), 2), random_mask((9, 60, 7), 0.97)
    model = tlog.LogisticCPTensor(([90.0, 80], factors), -1)
    eligible = ~mask if among == "missing" else ~mask | (tensor == 0)
    chance = np.moveaxis(model.probabilities() * eligible, sorted(per), range(len(per)))
    best = -np.sort(-chance.reshape(np.prod(chance.shape[: len(per)]), -1))[:, :3]
    *cells, found = tlog.most_probable(tensor, model, 3, mask=mask, among=among, per=per).values()
    np.testing.assert_allclose(found, best[best > 0])
    np.testing.assert_allclose(found, model.probabilities(tuple(cells)))


def test_each_entity_of_a_symmetric_model_gets_its_own_list():
    upper, model = graph()
    top = tlog.most_probable(upper, model, 99, per=1, where={0: 2})
    unknown = ~(upper[2] | upper[2].T | np.eye(12, dtype=bool))
    assert sorted(cell[1:] for cell in listed(top)) == list(map(tuple, np.argwhere(unknown)))
    with pytest.raises(ValueError, match="nothing to rank"):
        tlog.most_probable(upper, model, per=[0, 1, 2])
