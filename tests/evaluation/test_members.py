"""Members are listed, summarised, drawn and assigned to new slices as the planted ones."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorly_logistic as tlog
from tests.helpers import dense, random_mask, real_data

LABELS = {
    "who": [f"<p{k}>" for k in range(40)],
    "what": [f"${k}$" for k in range(30)],
    "when": list(range(2000, 2008)),
}
BLOCKS = [
    np.transpose([np.isin(np.arange(len(labels)), rows) for rows in pair])
    for labels, pair in zip(
        LABELS.values(),
        [(range(12), range(8, 18)), (range(10), range(15, 23)), (range(5), range(4, 8))],
        strict=True,
    )
]
INSIDE = dense([1.0 * each for each in BLOCKS]) > 0
VALUES = 1.0 * (np.random.default_rng(0).random(INSIDE.shape) < np.where(INSIDE, 0.75, 0.05))
VALUES[~random_mask(VALUES.shape, 0.9)] = VALUES[39] = np.nan
TENSOR = xr.DataArray(VALUES, LABELS)
FITS = {
    "sparse": lambda: tlog.sparse_logistic_parafac(TENSOR, 3),
    "Boolean": lambda: tlog.boolean_parafac(TENSOR, 3),
    "spike and slab": lambda: tlog.bayesian_logistic_parafac(TENSOR, 3, prior="spike_slab"),
}
pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return FITS[request.param]()


def sets(table):
    return {key: set(rows.label) for key, rows in table.groupby(["component", "mode"])}


PLANTED = {
    (r, dim): set(np.array(LABELS[dim], object)[block[:, r]])
    for dim, block in zip(LABELS, BLOCKS, strict=True)
    for r in range(2)
}


@pytest.mark.sampled(2)
def test_the_table_lists_the_planted_members_strongest_first(model):
    table = tlog.members(model)
    assert list(table) == ["component", "mode", "label", "loading", "probability"]
    assert sets(table) == PLANTED
    loadings, chances = model.to_dataframes(), model.to_dataframes("inclusion_probabilities")
    for (r, dim), rows in table.groupby(["component", "mode"]):
        assert rows.loading.is_monotonic_decreasing
        np.testing.assert_allclose(rows.loading, loadings[dim].loc[list(rows.label), r])
        np.testing.assert_allclose(rows.probability, chances[dim].loc[list(rows.label), r])
    assert set(tlog.members(model, 1)["mode"]) == {"what"}


def test_a_low_probability_shows_near_misses_but_no_unobserved_slice(model):
    table = tlog.members(model, "who", min_probability=0)
    assert len(table) > BLOCKS[0].sum()
    assert "<p39>" not in set(table.label)


def test_flipped_and_reordered_columns_read_the_same(model):
    flipped = model.cp_copy()
    order = [1, 0, *range(2, model.rank)]
    flipped.weights = model.weights[order]
    flipped.factors = [f[:, order] * s for f, s in zip(model.factors, (-1, -1, 1), strict=True)]
    assert (tlog.members(flipped).loading > 0).all()
    assert flipped.summary().findings[:2] == model.summary().findings[1::-1]


def test_the_summary_leads_with_the_observed_rates(model, tmp_path):
    block = dense([1.0 * each[:, :1] for each in BLOCKS]) > 0
    inside, outside = np.nanmean(VALUES[block]), np.nanmean(VALUES[~block])
    assert model.summary().findings[0] == (
        "Members: 12 (who) x 10 (what) x 5 (when). It raises their cells. "
        f"Ones: {inside:.0%} inside, {outside:.1%} outside."
    )
    text, page = repr(model.summary()), model._repr_html_()
    assert text.index("Members") < text.index("Settings") < text.index("n_iter")
    assert page.index("Members") < page.index("<details>") < page.index("n_iter")
    assert "<p1" not in page
    tlog.save(model, tmp_path / "model")
    assert repr(tlog.load(tmp_path / "model").summary()) == text


def test_a_pattern_that_lowers_and_a_contrast_say_so():
    lowering = tlog.sparse_logistic_parafac(1 - TENSOR, 2).summary().findings[0]
    assert "It lowers their cells" in lowering
    rng, signs = np.random.default_rng(0), np.repeat([1, -1, 0], [10, 10, 30])
    counts = rng.poisson(np.exp(1 + np.outer(signs, np.arange(30) < 12)))
    model = tlog.generalized_parafac(counts, 1, "poisson", ratio="auto")
    finding, rows = model.summary().findings[0], tlog.members(model, 0).label.to_numpy(int)
    assert set(range(10)) < set(rows) <= set(range(20))
    raised, lowered = counts[:10, :12].mean(), counts[rows[rows >= 10], :12].mean()
    assert f"Mean: {raised:.3g} where raised, {lowered:.3g} where lowered" in finding


def test_new_slices_get_zeros_and_probabilities(model, tmp_path):
    rng = np.random.default_rng(1)
    new = rng.random(INSIDE.shape) < np.where(INSIDE, 0.75, 0.05)
    folded = tlog.fold_in(TENSOR.copy(data=1.0 * new), model)
    assert sets(tlog.members(folded)) == PLANTED
    if not hasattr(model, "covariances"):  # a Bayesian model has posterior means
        np.testing.assert_array_equal(folded.factors[0][:, :2] != 0, BLOCKS[0])
    tlog.save(tlog.fold_in(TENSOR[[0]], model), tmp_path / "one")
    alone = tlog.load(tmp_path / "one")
    assert alone.roles == model.roles
    assert tlog.members(alone, "who").component.tolist() == [0]


def test_a_new_slice_with_one_cell_has_the_probability_of_bayes_rule(model):
    patient = np.full((1, 30, 8), np.nan)
    patient[0, 0, 0] = 1
    share, inside, outside = 12 / 39, 0.75, 0.05
    expected = share * inside / (share * inside + (1 - share) * outside)
    found = tlog.fold_in(patient, model).inclusion_probabilities[0][0, :2]
    assert found == pytest.approx([expected, 10 / 39], abs=0.07)


def test_symmetric_modes_are_listed_once():
    model = tlog.boolean_parafac(np.kron(np.eye(3), np.ones((8, 8))), 3, symmetric_modes=(0, 1))
    assert tlog.members(model)["mode"].tolist() == [0] * 24
    assert tlog.members(model, 1)["mode"].tolist() == [1] * 24


def test_models_without_members_are_refused():
    for model in (tlog.logistic_parafac(TENSOR, 1, l2_reg=1), tlog.logistic_tucker(TENSOR, 1)):
        with pytest.raises(ValueError, match="sparse_logistic_parafac, boolean_parafac"):
            tlog.members(model)
    limited = tlog.sparse_logistic_parafac(TENSOR, 1, bound=[12, 10, 5], l2_reg=1)
    assert tlog.members(limited).probability.isna().all()
    with pytest.raises(ValueError, match="by evidence"):
        tlog.members(limited, min_probability=0.5)


def test_stability_says_how_often_each_member_is_kept():
    table = tlog.stability(TENSOR, tlog.BooleanCP(3), n_splits=1).members()
    assert sets(table) == PLANTED
    assert table.kept.mean() > 0.9


class TestPlot:
    model = tlog.LogisticCPTensor(
        (None, [1.0 * each for each in BLOCKS]), dims=[*LABELS], labels=LABELS.values()
    )

    @pytest.mark.parametrize("kind", [list, dict, pd.Series, pd.DataFrame])
    def test_known_groups_stand_beside_their_patterns(self, kind):
        names = pd.Series(["a"] * 8 + [None] * 4 + ["b"] * 6 + [None] * 22, LABELS["who"])
        groups = {list: list(names), dict: dict(names.dropna()), pd.Series: names[::-1]}
        ax = tlog.plotting.plot_members(self.model, "who", groups.get(kind, pd.get_dummies(names)))
        rows = [text.get_text() for text in ax.get_yticklabels()]
        assert [text.get_text() for text in ax.get_xticklabels()] == ["0", "1", "a", "b"]
        is_drawn = np.asarray(ax.images[0].get_array())[:, ::32].min(axis=2) < 1
        expected = np.hstack([BLOCKS[0], pd.get_dummies(names)])
        np.testing.assert_array_equal(is_drawn, expected[list(map(LABELS["who"].index, rows))])
        assert (np.abs(np.diff(is_drawn.astype(int), axis=0)).sum(axis=0) <= 2).all()

    def test_a_small_pattern_among_thousands_stays_visible(self):
        factors = [np.eye(100, 2).repeat(50, axis=0), np.eye(4, 2).repeat(2, axis=0)]
        ax = tlog.plotting.plot_members((None, factors), 0)
        assert len(ax.images[0].get_array()) <= 125
        assert "not drawn" in ax.get_ylabel()

    def test_groups_of_another_mode_are_refused(self):
        with pytest.raises(ValueError, match="each of the 40 slices"):
            tlog.plotting.plot_members(self.model, "who", ["a"] * 30)


def test_tlviz_takes_the_labelled_serology_data():
    tlviz = pytest.importorskip("tlviz")
    tensor = tlog.datasets.load_serology().labelled
    model = tlog.logistic_parafac(tensor, 2, l2_reg=1)
    processed = tlviz.postprocessing.postprocess(model, tensor, include_metadata=True)
    assert "samples_group" in processed[1][0]
    tlviz.visualisation.components_plot(tlviz.postprocessing.postprocess(model, tensor))


@pytest.mark.real_data
def test_three_classes_of_animals_come_back():
    zoo = real_data("zoo")
    found = sets(tlog.members(tlog.boolean_parafac(zoo.traits, 8), "animal")).values()
    for name in ("mammal", "bird", "fish"):
        known = set(zoo.classes.index[zoo.classes == name])
        assert max(2 * len(known & each) / (len(known) + len(each)) for each in found) > 0.8
