import numpy as np
import pytest
import xarray as xr

import tensorly_logistic as tlog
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
