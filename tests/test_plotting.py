from itertools import pairwise

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tensorly_logistic as tlog
from tensorly_logistic import plotting
from tests.helpers import planted

mpl.use("agg")
TENSOR, _ = planted((12, 10, 56), 2)
LABELS = [None, None, [f"$a \\long_{k} relation name$" for k in range(56)]]
MODEL = tlog.sparse_logistic_parafac(TENSOR, 2, bound={2: 30}, l2_reg=1)
SELECTION = tlog.select_model(TENSOR, [1, 2, 3], l2_reg=1)
BAYESIAN = tlog.bayesian_logistic_parafac(TENSOR, 4, prior="spike_slab")
ADDITIVE = tlog.logistic_parafac(TENSOR, 1, l2_reg=1, main_effects=[2])
PLOTS = {
    "effects": lambda **k: plotting.plot_main_effects(ADDITIVE, 2, labels=LABELS[2], **k),
    "loadings": lambda **k: plotting.plot_loadings(BAYESIAN, 2, labels=LABELS[2], **k),
    "discoveries": lambda **k: plotting.plot_factors(BAYESIAN.sparse_model(), 2, **k),
    "weights": lambda **k: plotting.plot_weights(MODEL, labels=LABELS[2][:2], **k),
    "scree": lambda **k: plotting.plot_explained_deviance(TENSOR, MODEL, **k),
    "selection": lambda **k: plotting.plot_selection(SELECTION, labels=LABELS[2][:1], **k),
    "factors": lambda **k: plotting.plot_factors(MODEL, 2, labels=LABELS[2], **k),
    "component": lambda **k: plotting.plot_component(MODEL, 0, labels=LABELS, **k),
    "convergence": lambda **k: plotting.plot_convergence(MODEL, [3, 2], labels=LABELS[2][:2], **k),
    "calibration": lambda **k: plotting.plot_calibration(TENSOR, MODEL, labels="$\\x$", **k),
}


def assert_labels_apart(ax):
    ax.figure.canvas.draw()  # fails if a label is read as mathematics
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent().shrunk(0.9, 0.9) for label in labels]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize("name", PLOTS)
def test_plots_are_readable_on_their_own_or_on_given_axes(name):
    assert_labels_apart(PLOTS[name]())
    ax = plt.subplots(figsize=(8, 6), layout="constrained")[1]
    assert PLOTS[name](ax=ax) is ax
    assert_labels_apart(ax)


def test_heatmaps_are_centred_and_mark_zeros():
    ax = PLOTS["factors"]()
    low, high = ax.images[0].get_clim()
    assert low == -high
    np.testing.assert_array_equal(ax.images[0].get_array().mask, MODEL.factors[2] == 0)
    assert [label.get_text() for label in ax.get_yticklabels()] == LABELS[2]
    expected = MODEL.weights[0] * np.outer(*(np.sort(MODEL.factors[m][:, 0]) for m in (0, 2)))
    np.testing.assert_allclose(PLOTS["component"]().images[0].get_array().filled(0), expected)


def test_a_thousand_rows_stay_readable():
    model = (None, planted((1000, 3), 2)[1])
    assert_labels_apart(plotting.plot_factors(model, 0, sort=True))
    assert_labels_apart(plotting.plot_component(model, 1, modes=(1, 0)))


def test_calibration_matches_scikit_learn():
    from sklearn.calibration import calibration_curve

    share, chance = calibration_curve(TENSOR.ravel(), MODEL.probabilities().ravel(), n_bins=10)
    np.testing.assert_allclose(PLOTS["calibration"]().lines[-1].get_data(), [chance, share])


def test_wrong_label_counts_are_refused():
    with pytest.raises(ValueError, match="3 entries, but there are 12"):
        plotting.plot_factors(MODEL, 0, labels="abc")


def test_the_whole_model_has_lines_bars_and_top_members():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, 3)) for size in (40, 3, 20)]
    labels = [[f"${k}$" for k in range(40)], list("abc"), np.arange(2000, 2020)]
    model = tlog.LogisticCPTensor(([2.0, 0, -1], factors), labels=labels)
    grid = np.reshape(tlog.plotting.plot_model(model, n_members=5).axes, (2, 3))
    strongest = {f"${k}$" for k in np.argsort(-np.abs(factors[0][:, 2]))[:5]}
    assert {label.get_text() for label in grid[1, 0].get_yticklabels()} == strongest
    assert len(grid[0, 1].patches) == 3
    years, loadings = grid[0, 2].lines[1].get_data()
    np.testing.assert_array_equal(years, labels[2])
    np.testing.assert_allclose(loadings, factors[2][:, 0] / np.linalg.norm(factors[2][:, 0]))


def test_main_effects_get_a_row_even_without_components():
    factors, effect = [np.ones((size, 1)) for size in (4, 3)], np.array([2.0, -3, 1])
    model = tlog.LogisticCPTensor(([0.0], factors), main_effects={1: effect})
    empty, bars = tlog.plotting.plot_model(model).axes
    assert not empty.patches
    assert [bar.get_width() for bar in bars.patches] == effect.tolist()


def test_a_data_set_comes_labelled():
    data = tlog.datasets.load_serology()
    model = tlog.logistic_parafac(data.labelled, 1, l2_reg=1)
    assert model.labels[2].tolist() == list(data.ticks[2])
    assert data.labelled.samples_group.values.tolist() == list(data.ticks[0])


def test_the_overview_shows_inclusion_probabilities():
    model = tlog.sparse_logistic_parafac(planted((12, 10, 56), 1, density=0.4)[0], 1)
    figure = plotting.plot_model(model, ordered=[2])
    shown = [float(text.get_text().rstrip("%")) / 100 for text in figure.axes[0].texts]
    np.testing.assert_allclose(shown, model.inclusion_probabilities[0][:, 0], atol=0.005)
    assert min(shown) < 0.5
    shading = figure.axes[2].collections[-1].get_paths()[0].vertices[:, 1]
    assert np.isin(model.inclusion_probabilities[2][:, 0], shading).all()
    assert not plotting.plot_model(MODEL).axes[0].texts


def test_symmetric_modes_are_drawn_once():
    tensor = tlog.datasets.simulate((12, 12, 6), 1, weights=60, random_state=0).tensor
    model = tlog.logistic_parafac(
        np.maximum(tensor, tensor.swapaxes(0, 1)), 1, l2_reg=0.1, symmetric_modes=(0, 1)
    )
    titles = [ax.get_title() for ax in tlog.plotting.plot_model(model).axes]
    assert titles == ["mode 0 and mode 1", "mode 2"]


def along(name, labels):
    values = np.sin(np.arange(len(labels)) + 1.0)[:, None]
    factors, dims = [values, np.ones((2, 1))], [name, "kind"]
    return tlog.LogisticCPTensor((None, factors), dims=dims, labels=[labels, ["x", "y"]])


@pytest.mark.parametrize("name", ["patient", "visit_id"])
def test_ids_are_not_joined_by_a_line(name):
    ax = plotting.plot_model(along(name, np.arange(1000, 1030))).axes[0]
    assert (len(ax.patches), len(ax.lines)) == (8, 1)


@pytest.mark.parametrize("unit", [1, np.timedelta64(1, "h")])
def test_a_line_breaks_at_a_gap(unit):
    hours = np.r_[8:17, 32:41] * unit
    hours = hours if hours.dtype.kind == "i" else np.datetime64("2020-01-01") + hours
    values = plotting.plot_model(along("hour", hours)).axes[0].lines[1].get_ydata()
    assert np.flatnonzero(np.isnan(values)).tolist() == [9]


def test_ordered_labels_keep_their_order():
    weeks = [f"week{k}" for k in range(1, 13)]
    ax = plotting.plot_component(along("when", weeks), 0)
    assert [label.get_text() for label in ax.get_yticklabels()] == weeks


def test_a_sign_has_one_colour():
    model = along("patient", list("abcdef"))
    bars = plotting.plot_model(model).axes[0].patches
    scale = plotting.plot_factors(model, 0).images[0].cmap
    for bar in bars:
        np.testing.assert_allclose(bar.get_facecolor(), scale(1.0 * (bar.get_width() > 0)))
