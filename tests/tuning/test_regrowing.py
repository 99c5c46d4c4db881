"""Tucker and shared-entity fits get back a part that their start lacks."""

from dataclasses import replace

import numpy as np
import pytest

import tensorly_logistic as tlog
from benchmarks.optima import FORMS, planted_form
from tensorly_logistic._point import fit as fitting


@pytest.mark.parametrize("form", FORMS)
def test_a_start_without_one_direction_ends_at_the_truth(form, monkeypatch):
    tensor, truth, rank, options = planted_form(form, 14)
    fit = tlog.logistic_parafac if form == "shared CP" else tlog.logistic_tucker
    best, prepared = fit(tensor, rank, init=truth, l2_reg=2, **options), fitting._prepared

    def crippled(*arguments):
        """Zero is a stationary point of the last two columns."""
        start = prepared(*arguments)
        factors = [
            f * (np.arange(rank) < rank - 2) if m in start.free_modes else f
            for m, f in enumerate(start.factors)
        ]
        cores = [np.pad(core[:-2, :-2], [(0, 2), (0, 2), (0, 0)]) for core in start.cores]
        return replace(start, factors=factors, cores=cores)

    monkeypatch.setattr(fitting, "_prepared", crippled)
    model = fit(tensor, rank, l2_reg=2, **options)
    assert model.info.exchanges
    assert model.info.objective < 1.001 * best.info.objective
    assert model.info.rank_too_low is False


@pytest.mark.parametrize("form", FORMS)
def test_too_low_a_rank_is_reported(form):
    tensor, _, _, options = planted_form(form, 14)
    fit = tlog.logistic_parafac if form == "shared CP" else tlog.logistic_tucker
    assert fit(tensor, 2, l2_reg=2, **options).info.rank_too_low
