"""Every kind of model passes gradients in PyTorch and in JAX, and moves between backends."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import sparse
import tensorly as tl
import torch
from torch.autograd import forward_ad

import tensorly_logistic as tlog
from tensorly_logistic._evaluation import tracked_scores
from tensorly_logistic._model.scoring import as_scored, read_pair
from tests.laws.kinds import KINDS
from tests.laws.test_laws import MASK, means

# One of each family and form. ``make laws`` adds the other kinds.
CORE = (
    *("probit, main effects", "Poisson", "negative binomial", "binomial", "ordinal", "multinomial"),
    *("Gaussian", "gamma", "Tucker, covariates", "Boolean", "mixed", "varying"),
)
POINTS = [
    pytest.param(name, marks=[] if name in CORE else [pytest.mark.exhaustive])
    for name, kind in KINDS.items()
    if "prior" not in kind.options and name != "own family"
]
CELLS = ([3, 0, 15], [1, 1, 7], [5, 2, 0])


def rebuilt(model, leaves):
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def with_gradients(model):
    leaves = jax.tree.leaves(model.to("pytorch"))
    return rebuilt(
        model, [torch.as_tensor(x, dtype=torch.float64).requires_grad_() for x in leaves]
    )


def total(tensor, model):
    """A number that depends on the scores, and on the predictions in all cells and in some."""
    predict = model.mean
    scores = tlog.log_likelihood(tensor, model, MASK) + 0.3 * tlog.deviance(tensor, model)
    return (
        scores + (predict() ** 2).mean() + (predict(CELLS) ** 2).sum() + model.to_tensor()[1, 2, 3]
    )


@pytest.mark.parametrize("name", POINTS)
@pytest.mark.sampled(2)
def test_gradients_match_finite_differences(name):
    model, rng = KINDS[name].model.to("numpy"), np.random.default_rng(0)
    tensor, leaves = KINDS[name].tensor.where(rng.random(MASK.shape) < 0.9), jax.tree.leaves(model)
    # Relative steps keep a Boolean model's zeros, beyond which it is not defined.
    steps = [
        x * rng.normal(size=np.shape(x)) * 1e-6 + (x == 0) * (np.ndim(x) == 0) * 1e-6
        for x in leaves
    ]
    ends = [
        total(tensor, rebuilt(model, [x + sign * d for x, d in zip(leaves, steps, strict=True)]))
        for sign in (1, -1)
    ]
    value = total(tensor, tracked := with_gradients(model))
    value.backward()
    with jax.enable_x64():
        traced, gradient = jax.jit(jax.value_and_grad(lambda m: total(tensor, m)))(model)
    by_torch = [leaf.grad for leaf in jax.tree.leaves(tracked)]
    for found, slopes in ((value.item(), by_torch), (float(traced), jax.tree.leaves(gradient))):
        assert found == pytest.approx(total(tensor, model), rel=1e-9)
        change = sum(np.vdot(np.asarray(g), d) for g, d in zip(slopes, steps, strict=True))
        assert change == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)


@pytest.mark.parametrize("name", POINTS)
def test_gradients_match_the_fits_own(name):
    kind = KINDS[name]
    tracked = with_gradients(kind.model)
    tlog.log_likelihood(kind.tensor, tracked, MASK).backward()
    problem, point = as_scored(*read_pair(kind.tensor, kind.model, MASK))
    own = problem.loss_and_gradient(point)[1].factors[1] * point.factors[1]  # free of any scale
    found = tracked.factors[1].grad.numpy() * kind.model.factors[1]
    np.testing.assert_allclose(-found, own, atol=1e-7)


@pytest.mark.parametrize("name", ["probit, main effects", "Poisson", "ordinal", "Boolean"])
def test_data_masks_and_indices_can_be_traced(name):
    kind = KINDS[name]
    values = np.where(MASK[::-1], kind.tensor, np.nan)

    def both(model, tensor, mask, cells):
        predict = model.mean
        return tlog.log_likelihood(tensor, model, mask), predict(cells)

    given = kind.model, values, MASK, tuple(map(np.array, CELLS))
    for found, expected in zip(jax.jit(both)(*given), both(*given), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_gradients_stay_finite_far_out(link):
    factors = [np.array([[1.0], [-1]], "float32"), np.ones((3, 1), "float32")]
    model = tlog.LogisticCPTensor(([100.0], factors), link=link)
    tensor = np.array([[0, 1, np.nan], [0, 1, 1]])

    def loss(m):
        return tlog.deviance(tensor, m) / 2 + m.probabilities().sum()

    loss(tracked := with_gradients(model)).backward()
    for slope in (tracked.weights.grad, jax.grad(loss)(model).weights):
        assert float(slope[0]) == pytest.approx(3 if link == "logit" else 300, rel=1e-2)


def test_listed_and_reordered_cells_are_scored_alike():
    kind = KINDS["Poisson"]
    part = kind.tensor.isel(a=[5, 2, 9]).transpose("c", "a", "b")
    rows = part.to_dataframe("n").reset_index()[::3]
    for tensor in (part, tlog.from_table(rows, list("bca"), "n"), sparse.COO(kind.tensor.data)):
        found = tlog.log_likelihood(tensor, with_gradients(kind.model))
        assert found.item() == pytest.approx(tlog.log_likelihood(tensor, kind.model))


def test_a_vast_model_is_differentiated_at_its_listed_cells():
    factors = [torch.full((10**5, 1), 0.5, requires_grad=True) for _ in range(3)]
    cells = sparse.COO([[1, 7], [2, 8], [3, 9]], [1.0, 0.0], (10**5,) * 3, fill_value=np.nan)
    tlog.log_likelihood(cells, (torch.zeros(1) + 1e-9, factors)).backward()
    assert factors[0].grad.nonzero()[:, 0].tolist() == [1, 7]


def test_a_batch_of_models_is_mapped_and_a_step_keeps_the_labels():
    model = KINDS["logit"].model.to("jax")
    batch = jax.tree.map(lambda x: jax.numpy.stack([x, 2 * x]), model)
    found = jax.vmap(lambda m: m.to_tensor())(batch)
    np.testing.assert_allclose(found[1], 16 * model.to_tensor(), rtol=1e-4, atol=1e-5)
    same = jax.jit(lambda m: m)
    for given in (model, KINDS["symmetric"].model, KINDS["non-negative"].model):
        assert repr(same(given).summary(1)) == repr(given.to("jax").summary(1))


def test_coefficients_can_be_set_and_are_saved(tmp_path):
    kind = KINDS["covariates"]
    model = kind.model.to("pytorch")
    model.coefficients["dose"] = dose = torch.tensor(0.01, requires_grad=True)
    model.logits(CELLS).sum().backward()
    doses = kind.options["covariates"]["dose"].data
    assert dose.grad.item() == pytest.approx(doses[CELLS[0], CELLS[1]].sum())
    tlog.save(model, tmp_path / "model", with_data=True)
    np.testing.assert_allclose(
        tlog.load(tmp_path / "model").logits(), model.logits().detach(), 1e-6
    )


@pytest.mark.parametrize("name", ["sparse by evidence", "spike and slab", "RESCAL", "Boolean"])
def test_a_model_moves_with_all_that_it_knows(name):
    model = KINDS[name].model
    moved = model.to("pytorch", dtype=torch.float32, device="cpu")
    assert moved.factors[0].dtype == torch.float32
    assert isinstance(moved.to("jax").factors[0], jax.Array)
    back = moved.to("jax").to("numpy", dtype="float64")
    np.testing.assert_allclose(means(back), means(model), atol=1e-5)
    assert back.dims == model.dims
    assert back.summary().findings == model.summary().findings
    if hasattr(model, "covariances"):
        np.testing.assert_allclose(back.logit_std(), model.logit_std(), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "torch"}, "pytorch"),
        ({"dtype": "int32"}, "float32"),
        ({"device": "cuda"}, "takes no device"),
        ({"backend": "jax", "dtype": "float64"}, "jax_enable_x64"),
    ],
)
def test_an_impossible_move_is_refused(options, message):
    with jax.enable_x64(False), pytest.raises(ValueError, match=message):
        KINDS["logit"].model.to(**options)


def test_what_is_not_differentiable_says_so():
    tensor, model = KINDS["logit"].tensor.data, with_gradients(KINDS["logit"].model)
    with tl.backend_context("pytorch"), pytest.raises(TypeError, match="A fit is not differ"):
        tlog.logistic_parafac(torch.tensor(tensor, requires_grad=True), 1, l2_reg=1)
    with tl.backend_context("jax"), pytest.raises(TypeError, match="a fit cannot"):
        jax.jit(lambda x: tlog.logistic_parafac(x, 1).weights)(tensor)
    with tl.backend_context("pytorch"), pytest.raises(TypeError, match="loop over the data"):
        torch.vmap(lambda x: tlog.deviance(x, model))(torch.tensor(tensor[None]))
    tracked_data = torch.tensor(tensor, requires_grad=True)
    for call in (
        model.to_cp,
        model.normalize,
        lambda: tlog.deviance(tensor, model, per=0),
        lambda: tlog.deviance(tracked_data, model),
        lambda: tlog.fold_in(tensor, model),
    ):
        with pytest.raises(TypeError, match="no gradient can pass"):
            call()
    assert (
        torch.autograd.grad(model.norm(), model.weights)[0] @ model.weights
    ).item() == pytest.approx(KINDS["logit"].model.norm())
    with torch.no_grad():
        assert isinstance(tlog.deviance(tensor, model), float)
    bayesian = KINDS["Bayesian"].model.to("pytorch")
    bayesian.weights.requires_grad_()
    assert bayesian.logits().requires_grad
    with pytest.raises(TypeError, match="posterior mean"):
        bayesian.probabilities()


def test_importing_the_package_imports_no_framework():
    code = "import sys, tensorly_logistic; assert not {'jax', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # which PyTorch's forward mode calls
@pytest.mark.parametrize("mask", [None, MASK])
@pytest.mark.parametrize("name", ["logit", "Poisson", "ordinal", "gamma"])
def test_pytorch_gives_every_kind_of_derivative(name, mask, monkeypatch):
    monkeypatch.setattr(tracked_scores, "box_cells", lambda *_: 1000)  # so there are several boxes
    model, values = KINDS[name].model.to("pytorch"), KINDS[name].tensor.data
    tensor, weights = torch.tensor(values), model.weights.clone().requires_grad_()

    def score(weights, tensor=tensor):
        model.weights = weights
        return tlog.log_likelihood(tensor, model, mask)

    expected = tlog.log_likelihood(values, KINDS[name].model, mask)
    mask = None if mask is None else torch.tensor(mask)
    with tl.backend_context("pytorch"):
        found = score(weights)
        assert found.item() == pytest.approx(expected)
        slope = torch.autograd.grad(found, weights)[0]
        assert torch.autograd.gradcheck(score, weights, fast_mode=True)
        assert torch.autograd.gradgradcheck(score, weights, fast_mode=True)
        for given in ((), (tensor,)):
            found = torch.func.grad(score)(weights.detach(), *given)
            np.testing.assert_allclose(found, slope, atol=1e-9)
        with forward_ad.dual_level():
            ahead = score(forward_ad.make_dual(weights, torch.ones_like(weights)))
            assert forward_ad.unpack_dual(ahead).tangent.item() == pytest.approx(slope.sum().item())


@pytest.mark.parametrize("value", [-1, 0.5, np.inf])
def test_a_tracked_score_refuses_a_bad_value(value):
    tensor = torch.tensor(KINDS["Poisson"].tensor.data, dtype=torch.float64)
    tensor[3, 2, 1] = value
    with tl.backend_context("pytorch"), pytest.raises(ValueError, match=r"index \(3, 2, 1\)"):
        tlog.deviance(tensor, with_gradients(KINDS["Poisson"].model))


@pytest.mark.filterwarnings("ignore:.*Dynamo")
def test_compiling_keeps_the_gradient():
    model = with_gradients(KINDS["logit"].model)

    def mean():
        return model.probabilities().mean()

    slopes = [
        torch.autograd.grad(each(), model.weights)[0]
        for each in (mean, torch.compile(mean, backend="eager"))
    ]
    np.testing.assert_allclose(*slopes)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", ["logit", "Poisson"])
def test_forward_mode_needs_no_backward_one_and_combines_with_it(name):
    model, tensor = KINDS[name].model.to("pytorch"), KINDS[name].tensor.data
    weights, step = model.weights.clone(), torch.ones(2, dtype=torch.float64)

    def score(weights):
        model.weights = weights
        return tlog.deviance(tensor, model)

    slope = torch.autograd.functional.jacobian(score, weights)
    bend = torch.autograd.functional.hvp(score, weights, step)[1]
    with forward_ad.dual_level():
        ahead = forward_ad.unpack_dual(score(forward_ad.make_dual(weights, step))).tangent
        dual = forward_ad.make_dual(weights.requires_grad_(), step)
        both = forward_ad.unpack_dual(torch.autograd.grad(score(dual), dual)[0]).tangent
    np.testing.assert_allclose([ahead, *both.detach()], [slope.sum(), *bend], rtol=1e-6)


def test_coefficients_are_a_dict_that_any_transform_can_fill():
    kind = KINDS["varying"]
    model = kind.model.to("pytorch")
    assert tlog.deviance(kind.tensor, model) == pytest.approx(
        tlog.deviance(kind.tensor, kind.model)
    )

    def logits(slopes):
        model.coefficients.update(dose=slopes)
        return model.logits(CELLS)

    none, one = torch.vmap(logits)(torch.tensor([[0.0] * 6, [1.0] * 6]))
    doses = kind.options["covariates"]["dose"].data
    np.testing.assert_allclose(one - none, doses[CELLS[0], CELLS[1]])
    plain = kind.model.cp_copy()
    plain.coefficients["dose"][:] = 0
    np.testing.assert_allclose(plain.logits(CELLS), none)


@pytest.mark.parametrize(
    ("family", "parameters", "level"),
    [
        ("negative_binomial", {"dispersion": 1e-7}, 1.0),
        ("negative_binomial", {"dispersion": 0.01}, 9.0),
        ("poisson", {}, 9.0),
        ("gamma", {"dispersion": 1e-3}, 20.0),
        ("gaussian", {"dispersion": 1.0}, 1e3),
    ],
)
def test_tracked_scores_in_single_precision_match_the_plain_ones(family, parameters, level):
    factors = [np.linspace(0.5, 1, n, dtype="float32")[:, None] for n in (30, 20)]
    model = tlog.GeneralizedCPTensor((None, factors), level, family=family, parameters=parameters)
    tensor, tracked = model.sample(random_state=0), model.to("pytorch")
    tracked.weights.requires_grad_()
    for score in (tlog.deviance, tlog.log_likelihood):
        with jax.enable_x64(False):
            traced = jax.jit(partial(score, tensor))(model.to("jax"))
        found = [score(tensor, tracked).item(), float(traced)]
        np.testing.assert_allclose(found, score(tensor, model), rtol=1e-3)


def test_autocast_rounds_no_prediction():
    model = KINDS["ordinal"].model.to("pytorch", dtype="float32")
    model.weights.requires_grad_()
    with torch.autocast("cpu"):
        found = model.mean()
    np.testing.assert_allclose(found.detach(), KINDS["ordinal"].model.mean(), atol=1e-4)


def test_data_follow_a_model_to_its_backend_and_device():
    tensor, model = KINDS["logit"].tensor.data, KINDS["logit"].model
    slope = jax.grad(lambda model, values: tlog.deviance(values, model))
    found, expected = (slope(model.to("jax"), x).weights for x in (jax.numpy.array(tensor), tensor))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    elsewhere = model.to("pytorch", device="meta")
    elsewhere.weights.requires_grad_()
    with tl.backend_context("pytorch"):
        assert tlog.deviance(torch.tensor(tensor), elsewhere).device.type == "meta"


def test_jax_takes_a_bayesian_model_and_sees_new_sizes():
    model = KINDS["Bayesian counts"].model.to("jax")
    np.testing.assert_allclose(
        jax.jit(lambda m: m.predictor())(model), model.predictor(), atol=1e-4
    )
    model, total = KINDS["Poisson"].model.to("jax").cp_copy(), jax.jit(lambda m: m.mean().sum())
    before = total(model)
    model.sizes *= 2
    assert total(model) == pytest.approx(2 * before)
