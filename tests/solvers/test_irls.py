import numpy as np
import pytest
import tensorly as tl

import tensorly_logistic as tlog
from tests.helpers import host, planted, random_mask

TENSOR, _ = planted((12, 12, 8), 2, tied=True, spread=4)
MASK = random_mask(TENSOR.shape)
pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning")


@pytest.mark.parametrize("symmetric_modes", [None, (0, 1)])
def test_irls_descends_to_the_lbfgs_optimum(symmetric_modes):
    options = {"mask": MASK, "l2_reg": 1, "tol": 1e-9, "symmetric_modes": symmetric_modes}
    model, errors = tlog.logistic_parafac(TENSOR, 2, solver="irls", return_errors=True, **options)
    assert np.all(np.diff(errors) <= 0)
    assert model.info.objective == pytest.approx(
        tlog.logistic_parafac(TENSOR, 2, **options).info.objective
    )


def test_logits_stay_within_the_bound(backend):
    model = tlog.logistic_parafac(
        tl.tensor(TENSOR), 2, 10, solver="irls", l2_reg=0, mask=MASK, max_logit=5
    )
    assert 4 < np.abs(host(model.logits())).max() <= 5 + 1e-9


def test_other_solvers_refuse_the_bound():
    with pytest.raises(ValueError, match="needs solver='irls'"):
        tlog.logistic_parafac(TENSOR, 2, max_logit=5)
