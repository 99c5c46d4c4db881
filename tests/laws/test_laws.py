"""What is true of every kind of model. Only the public interface is used."""

import copy
import pickle
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import sparse
import tensorly as tl
import xarray as xr

import tensorly_logistic as tlog
from tests.helpers import random_mask
from tests.laws.kinds import COORDS, DOSE, KINDS, SIGNS, SIZES
from tests.laws.paths import PATHS

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.DispersionWarning")
LAWS = {}
MASK = random_mask((16, 16, 6))
MASK &= MASK.swapaxes(0, 1) | np.tri(16, dtype=bool)[..., None]


def law(function):
    LAWS[function.__name__] = function
    return function


def means(model):
    return np.asarray(model.mean())


def assert_alike(found, expected, slack):
    assert found.shape == expected.shape
    assert np.sqrt(np.mean((found - expected) ** 2)) <= slack * expected.std()


def bare_sizes(kind):
    return {name: sizes.data[:, None, None] for name, sizes in kind.sizes.items()}


def by_position(kind):
    """The options that name modes, for a tensor without names."""
    named = {
        k: v
        for k in ("non_negative", "fused", "bound", "main_effects")
        if (v := kind.options.get(k)) and v != "auto"
    }
    known = {"covariates": {"dose": DOSE.data[..., None]}, "features": {0: SIGNS.to_numpy()[:16]}}
    known = {name: value for name, value in known.items() if kind.options.get(name)}
    return (
        bare_sizes(kind)
        | known
        | {
            k: {"abc".index(m): x for m, x in v.items()}
            if isinstance(v, dict)
            else list(map("abc".index, v))
            for k, v in named.items()
            if v is not True
        }
    )


def free_mode(kind):
    """One whose slices have rows of their own, which no bound or tie touches."""
    return "c" if kind.is_tied else "a"


def fold(kind, slices, model, mode=None, **options):
    mode = mode or free_mode(kind)
    return tlog.fold_in(slices, model, mode, **kind.known(mode), **options)


@law
def order_of_slices_is_immaterial(kind):
    order = np.random.default_rng(0).permutation(16)
    model = kind.penalised().fit_transform(kind.tensor.isel(a=order, b=order))
    assert_alike(means(model), means(kind.model)[order][:, order], kind.slack)


@law
def labels_and_containers_are_immaterial(kind):
    rows = kind.tensor.to_dataframe("value").reset_index().sample(frac=1, random_state=0)
    table = kind.penalised().fit_transform(tlog.from_table(rows, list("abc"), "value"))
    listed = kind.penalised(**by_position(kind)).fit_transform(
        sparse.COO.from_numpy(kind.tensor.data)
    )
    for model in (table, listed):
        assert_alike(means(model), means(kind.model), kind.slack)


@law
def a_graph_is_its_edge_list(kind):
    """Its layers are the third mode, and its weights the values."""
    values = kind.tensor.where(kind.tensor.a != kind.tensor.b, 0)
    layers = {
        name: nx.from_pandas_adjacency(values.sel(c=name).to_pandas(), nx.DiGraph)
        for name in COORDS["c"]
    }
    model, ties = (
        copy.copy(kind.model),
        np.broadcast_to(~np.eye(16, dtype=bool)[..., None], values.shape),
    )
    model.dims = None
    expected = tlog.deviance(kind.tensor.data, model, ties)
    assert tlog.deviance(layers, model) == pytest.approx(expected)


@law
def masked_values_are_immaterial(kind):
    estimator = kind.penalised(mask=MASK, tol=1e-3)
    first, second = (means(estimator.fit_transform(kind.tensor.where(MASK, v))) for v in (1, -7.5))
    np.testing.assert_array_equal(first, second)


@law
def weight_two_is_the_cell_twice(kind):
    """A slice that was fitted with some cells doubled gets its row back from the copies."""
    mode, other = ("c", "a") if kind.is_tied else ("a", "b")
    weights = xr.DataArray(1.0 + (np.arange(16) < 5), {other: COORDS[other]})
    model = kind.penalised().fit(kind.tensor, cell_weights=weights).decomposition_
    twice = kind.tensor.isel({other: [*range(16), *range(5)]})
    assert_alike(means(fold(kind, twice, model, mode, cell_weights=1)), means(model), kind.slack)
    assert_alike(means(fold(kind, kind.tensor, model, mode)), means(model), kind.slack)


@law
def weights_have_no_unit(kind):
    weights = np.random.default_rng(0).uniform(0.5, 2, (16, 16, 1))
    # A fused lasso is a given penalty, so it has the weights' unit.
    small, large = (
        kind.by_default(**{"fused": {"c": 0.05 * unit}} if kind.options.get("fused") else {})
        .fit(kind.tensor, cell_weights=weights * unit)
        .decomposition_
        for unit in (1e-5, 1e3)
    )
    assert_alike(means(small), means(large), kind.slack)
    assert large.info.l2_reg == pytest.approx(1e8 * small.info.l2_reg)


@law
def data_have_no_unit(kind):
    """Exposure and real numbers may come in any unit. Other data must at least give one answer."""
    unit, found = 1e6 if kind.family in ("gaussian", "gamma") else 1, []
    for exposure, scale in ((SIZES / 1e6, 1 / unit), (SIZES * 1e6, unit)):
        options = {"exposure": exposure} if "exposure" in kind.sizes else {}
        model = kind.by_default(**options).fit_transform(kind.tensor * scale)
        found.append(means(model) / scale)
    assert_alike(*found, kind.slack)


@law
def an_old_slice_gets_its_row_back(kind):
    for mode in {free_mode(kind), "a" if kind.options["symmetric_modes"] else "b"} - {
        "b" * kind.is_tied
    }:
        expected = xr.DataArray(means(kind.model), COORDS).isel({mode: [4, 1]})
        folded = fold(kind, kind.tensor.isel({mode: [4, 1]}), kind.model, mode)
        assert_alike(means(folded), expected.data, kind.fold_slack)


@law
def an_old_entity_gets_its_row_back(kind):
    """Under a new name, and in both of its roles if the modes are tied."""
    renamed = [*COORDS["a"][:-1], "new"]
    names = {"a": renamed, **({"b": renamed} if kind.is_tied else {})}
    sizes = {name: value.assign_coords(a=renamed) for name, value in kind.sizes.items()}
    grown = tlog.fold_in(
        kind.tensor.assign_coords(names), kind.model, "a", **kind.known("a") | sizes
    )
    rows = [*range(15), 16] if kind.is_tied else range(16)
    found = means(grown)[rows][:, rows] if kind.is_tied else means(grown)
    assert_alike(found[-1], means(kind.model)[-1], kind.fold_slack)
    if kind.is_tied:
        np.testing.assert_allclose(means(grown)[:16, :16], means(kind.model))
        assert grown.info.shared_modes == kind.model.info.shared_modes


@law
def two_fold_ins_equal_one(kind):
    mode = free_mode(kind)
    first = fold(kind, kind.tensor.isel({mode: [0]}), kind.model).normalize()
    twice, once = (fold(kind, kind.tensor.isel({mode: [2, 3]}), m) for m in (first, kind.model))
    assert_alike(means(twice), means(once), 1e-4)
    assert tlog.degrees_of_freedom(twice) == tlog.degrees_of_freedom(once)


def outcomes(kind, tensor, model):
    return [
        means(model),
        means(fold(kind, tensor, model)),
        tlog.bic(tensor, model),
        tlog.complete(tensor, model, MASK[tuple(map(slice, tensor.shape))]),
        tlog.cluster_mode(model, "b", 2),
    ]


def saved(kind, model):
    own = {"family": kind.options["family"]} if kind.family == "rayleigh" else {}
    with tempfile.TemporaryDirectory() as folder:
        tlog.save(model, Path(folder, "model"), with_data=True)
        return tlog.load(Path(folder, "model"), **own)


def without_info(model):
    twin = copy.deepcopy(model)
    twin.info.clear()
    return twin


@law
def copies_are_whole(kind):
    """Of a fit and of a fold-in. Nothing depends on ``info``, which users may edit."""
    part = kind.tensor.isel({free_mode(kind): [0, 1, 2]})
    weights = xr.DataArray(np.linspace(1, 3, 16), {"b": COORDS["b"]})
    weighted = {} if kind.family == "noisy-or" else {"cell_weights": weights}
    for tensor, model in (
        (kind.tensor, kind.model),
        (part, fold(kind, part, kind.model, **weighted)),
    ):
        expected = outcomes(kind, tensor, model)
        assert b"tensorly_logistic._" not in pickle.dumps(model)
        assert repr(saved(kind, model).summary()) == repr(model.summary())
        for twin in (
            saved(kind, without_info(model)),
            pickle.loads(pickle.dumps(model)),
            without_info(model),
        ):
            for ours, theirs in zip(outcomes(kind, tensor, twin), expected, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@law
def a_shared_file_lacks_only_the_data(kind):
    """With those given back, it answers as the model does."""
    own = {"family": kind.options["family"]} if kind.family == "rayleigh" else {}
    known = kind.sizes | ({"covariates": {"dose": DOSE}} if kind.options.get("covariates") else {})
    with tempfile.TemporaryDirectory() as folder:
        tlog.save(kind.model, path := Path(folder, "model"))
        bare, whole = tlog.load(path, **own), tlog.load(path, **own, **known)
    scores = (tlog.deviance, tlog.bic, tlog.complete)
    uses = [bare.mean, bare.sample, *(partial(f, kind.tensor, bare) for f in scores)]
    for name, use in product(list(known)[:1], uses):
        with pytest.raises(ValueError, match=f"saved without its {name}"):
            use()
    np.testing.assert_allclose(means(whole), means(kind.model), atol=1e-9)
    folded = [means(fold(kind, kind.tensor, model)) for model in (bare, kind.model)]
    np.testing.assert_allclose(*folded, rtol=1e-5, atol=1e-6)


@law
def null_explains_nothing(kind):
    """The null is the fit's own model without components, which a huge penalty gives."""
    assert 0.1 < tlog.explained_deviance(kind.tensor, kind.model).cumulative[-1] < 1
    plain = {
        k: v
        for k, v in kind.options.items()
        if k in ("family", "along", "link", "main_effects", "covariates")
    }
    if plain.get("main_effects") == "auto":
        plain["main_effects"] = list(kind.model.main_effects)
    function = tlog.generalized_parafac if "family" in plain else tlog.logistic_parafac
    with pytest.warns(tlog.ZeroComponentWarning):
        null = function(kind.tensor, 1, l2_reg=1e6, tol=1e-10, **plain, **kind.sizes)
    for model in (null, fold(kind, kind.tensor, null, "b")):
        assert tlog.explained_deviance(kind.tensor, model).cumulative == pytest.approx(0, abs=1e-4)


@law
def a_split_makes_up_the_whole(kind):
    for tensor in (kind.tensor, sparse.COO.from_numpy(kind.tensor.data)):
        parts = [np.asarray(getattr(p, "todense", p.copy)()) for p in tlog.train_test_split(tensor)]
        np.testing.assert_array_equal(np.nansum(parts, axis=0), kind.tensor)
        if kind.tensor.max() > 1 or tensor is kind.tensor:  # facts are split by their ones
            assert (np.isnan(parts[0]) != np.isnan(parts[1])).all()


@law
def the_default_predicts(kind):
    train, test = tlog.train_test_split(kind.tensor)
    model, held = kind.by_default().fit_transform(train), test.notnull().data
    truth = kind.tensor.data / (30 if kind.family == "multinomial" else 1)
    scale = np.broadcast_to(next(iter(bare_sizes(kind).values()), 1), truth.shape)
    null = scale * truth[~held].sum() / scale[~held].sum()
    assert np.mean((means(model) - truth)[held] ** 2) < 0.8 * np.mean((null - truth)[held] ** 2)
    assert means(model)[~held].mean() == pytest.approx(truth[~held].mean(), rel=0.05)


def check_thin_cells(kind, model, mode):
    """Averaged predictions are the same in any cells, order and copy, and their scores add up."""
    cells = tuple(np.indices(model.shape).reshape(3, -1)[:, ::7])
    twin = pickle.loads(pickle.dumps(model)).normalize()
    np.testing.assert_allclose(twin.mean(cells), means(model)[cells], rtol=1e-6)
    turned = kind.tensor.transpose(*"cab").isel({mode: slice(None, None, -1)})
    assert tlog.deviance(turned, model) == pytest.approx(tlog.deviance(kind.tensor, model))


@law
def an_empty_slice_is_an_average_one(kind):
    """In the fit and in a fold-in, it is much nearer the mean of the others than those are."""
    mode = "b" if any(map(kind.options.get, ("fused", "bound", "along", "varying"))) else "c"
    axis, empty = "abc".index(mode), kind.tensor[mode] == COORDS[mode][1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = kind.by_default().fit_transform(kind.tensor.where(~empty))
    named = [str(w.message) for w in caught if w.category is tlog.EmptySliceWarning]
    assert "prior" in kind.options or f"{COORDS[mode][1]} of {mode}" in named[0]
    usual = {"covariates": {"dose": 100}} if kind.options.get("covariates") else {}
    others = np.delete(np.moveaxis(model.mean(**usual), axis, 0), 1, 0)

    def check_average(model):
        gaps = model.mean(**usual).take(1, axis) - others.mean(axis=0)
        assert (gaps**2).mean() < others.var(axis=0).mean() / 3

    check_average(model)
    check_thin_cells(kind, model, mode)
    for _ in range(2):  # the second time, the model's own slices are gone
        with pytest.warns(tlog.EmptySliceWarning, match=COORDS[mode][1]):
            model = saved(kind, fold(kind, kind.tensor.where(~empty), model, mode))
        check_average(model)


@law
def selection_finds_the_rank(kind):
    is_tucker = isinstance(kind.estimator, tlog.LogisticTucker)
    options = kind.penalised(tol=1e-3).get_params()
    if (bound := options.pop("bound", None)) and not is_tucker:
        options |= {"ratios": [0.9], "sparse_modes": list(bound)}
    else:
        options.pop("penalty", None)
    options = {k: v for k, v in options.items() if k not in ("rank", "ratio", "fdr")}
    ranks = [(r,) * len(options["modes"] or "abc") for r in (1, 2)] if is_tucker else [1, 2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlog.GridEdgeWarning)
        found = tlog.select_model(kind.tensor, ranks, criterion="cv", n_folds=2, **options)
    assert found.best_params["rank"] == ranks[1]


@law
def held_out_scores_agree(kind):
    """Holding out cells, and folding in new slices, both cost a little more than the fit's loss."""
    estimator, fitted = kind.penalised(tol=1e-3), tlog.metrics.log_loss(kind.tensor, kind.model)
    by_cells = tlog.cross_validate(kind.tensor, estimator, n_folds=3).test_log_loss.mean()
    by_slices = -estimator.fit(kind.tensor).score(
        kind.tensor, mode=free_mode(kind), **kind.known(free_mode(kind))
    )
    assert 0 < by_cells - fitted < 0.2
    assert 0 < by_slices - fitted < 0.1


@law
def components_are_stable(kind):
    # Half of so small a tensor can hold too little for a part, so no single split decides.
    estimator = kind.penalised(tol=1e-3)
    found = [tlog.stability(kind.tensor, estimator, n_splits=1, random_state=s) for s in range(3)]
    assert np.median([each.reproducibility[0] for each in found]) > 0.7


@law
def a_planted_component_beats_its_shuffles(kind):
    found = tlog.significance(kind.tensor, kind.penalised(tol=1e-3), 2)
    assert found.p_value.min() == 1 / 3


@law
def a_shuffle_keeps_the_labels_and_the_values(kind):
    found = tlog.shuffle(kind.tensor)
    assert found.coords.equals(kind.tensor.coords)
    assert np.array_equal(np.sort(found.data, None), np.sort(kind.tensor.data, None))


@law
def loadings_go_with_themselves(kind):
    own = kind.model.to_dataframes()["b"][0]
    found = tlog.associate(kind.model, "b", own.rename("own")[::-1])
    assert abs(found.effect[0]) == pytest.approx(1)
    assert found.q_value[0] < 0.05


@law
def ranks_missing_cells(kind):
    found = tlog.most_probable(kind.tensor, kind.model, 3, mask=MASK)
    at = {dim: found[dim] for dim in "abc"}
    expected, scores = kind.model.mean, [*found.values()][-1]
    np.testing.assert_allclose(scores, expected(at=at))
    assert scores[0] > np.quantile(means(kind.model)[~MASK], 0.9)
    for_each = tlog.most_probable(kind.tensor, kind.model, 1, mask=MASK, per="c")
    assert [*for_each.values()][-1].max() == pytest.approx(scores[0], rel=kind.fold_slack)


@law
def similarity_is_mutual(kind):
    mode = free_mode(kind)
    model = fold(kind, kind.tensor.isel({mode: [0, 1, 2, 3]}), kind.model)
    found = tlog.similar(model, mode, k=3)
    assert (np.diff(found.scores) <= 0).all()
    assert [sorted([k, *row]) for k, row in enumerate(found.indices)] == [[0, 1, 2, 3]] * 4
    pairs = {
        (k, other): s
        for k, row in enumerate(zip(found.indices, found.scores, strict=True))
        for other, s in zip(*row, strict=True)
    }
    assert all(score == pytest.approx(pairs[b, a]) for (a, b), score in pairs.items())


@law
def the_best_prediction_ranks_first(kind):
    best = means(kind.model) == means(kind.model).max(axis=1, keepdims=True)
    test = np.where(best, kind.tensor.max().item(), np.nan)
    assert tlog.metrics.ranking(test, kind.model, "b", k=1).ndcg[1] > 0.99 - 2 * kind.fold_slack


@law
def products_act_on_the_predictor(kind):
    model, vector = copy.deepcopy(kind.model), np.linspace(-1, 2, 6)
    whole = model.to_tensor() + model.offset
    whole = whole + (tl.cp_to_tensor(model.background) if kind.family == "noisy-or" else 0)
    whole = whole + sum(
        np.expand_dims(e, tuple({0, 1, 2} - {m})) for m, e in model.main_effects.items()
    )
    for other, keep_dim in ((vector, False), (vector, True), (np.ones((2, 6)), False)):
        expected = tl.tenalg.mode_dot(whole, np.atleast_2d(other) if keep_dim else other, 2)
        np.testing.assert_allclose(
            model.mode_dot(other, "c", keep_dim).to_tensor(), expected, atol=1e-8
        )
    assert model.norm() == pytest.approx(np.linalg.norm(model.to_tensor()))
    np.testing.assert_allclose(means(model.normalize(inplace=False)), means(kind.model))


@law
def draws_average_to_the_prediction(kind):
    drawn = np.asarray(kind.model.sample(40, random_state=0))
    assert drawn.shape == (40, *kind.tensor.shape)
    assert np.isfinite(tlog.log_likelihood(kind.tensor.copy(data=drawn[0]), kind.model))
    errors = drawn / (30 if kind.family == "multinomial" else 1) - means(kind.model)
    # Without a bias, the errors' mean over 40 draws has a fortieth of their mean square.
    assert np.mean(errors.mean(axis=0) ** 2) < 1.4 * np.mean(errors**2) / 40


def check(name, kind):
    if message := kind.refuses.get(name):
        with pytest.raises((TypeError, ValueError), match=message):
            LAWS[name](kind)
    else:
        LAWS[name](kind)


# Each of these makes several fits.
COSTLY = (
    *("held_out_scores_agree", "components_are_stable", "selection_finds_the_rank"),
    *("labels_and_containers_are_immaterial", "order_of_slices_is_immaterial"),
    *("data_have_no_unit", "weights_have_no_unit", "masked_values_are_immaterial"),
    *("an_empty_slice_is_an_average_one", "weight_two_is_the_cell_twice"),
    *("a_planted_component_beats_its_shuffles", "a_shuffle_keeps_the_labels_and_the_values"),
    *("loadings_go_with_themselves", "a_graph_is_its_edge_list"),
)


def _pairs():
    """Give each kind every sixth costly law. ``make laws`` runs the others too."""
    for name in LAWS:
        for number, kind in enumerate(KINDS):
            is_costly = name in COSTLY and name not in KINDS[kind].refuses
            waits = is_costly and (number + COSTLY.index(name)) % 6 > 0
            yield pytest.param(name, kind, marks=[pytest.mark.exhaustive] * waits)


@pytest.mark.parametrize(("name", "kind"), list(_pairs()))
def test_law(name, kind):
    check(name, KINDS[kind])


ON_PATHS = [(path, kind) for path in PATHS for kind in PATHS[path].names]


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        pytest.param(*pair, marks=[pytest.mark.exhaustive] * (k % 3 > 0))
        for k, pair in enumerate(ON_PATHS)
    ],
)
def test_the_default_takes_each_path_and_predicts(path, kind):
    with PATHS[path].taken() as calls:
        the_default_predicts(PATHS[path].kind(kind))
    assert any(calls)


def _in_turn():
    """Give every third pair of a path and a kind one more law. ``make laws`` runs the rest."""
    for number, (path, kind) in enumerate(ON_PATHS):
        for place, name in enumerate(LAWS):
            marks = [] if number % (3 * len(LAWS)) == 3 * place else [pytest.mark.exhaustive]
            yield pytest.param(name, path, kind, marks=marks)


@pytest.mark.parametrize(("name", "path", "kind"), list(_in_turn()))
def test_law_on_a_path(name, path, kind):
    with PATHS[path].taken():
        check(name, PATHS[path].kind(kind))
