"""Every kind of model, with data drawn from it. A new kind joins the laws by a line in KINDS.

A law holds for a kind unless its line says with which message it is refused.
``python -m tests.laws`` prints that table.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, ndtr, softmax
from sklearn.base import clone

import tensorly_logistic as tlog
from tests.helpers import Rayleigh

SHAPE = {"a": 16, "b": 16, "c": 6}
COORDS = {
    dim: [f"{'e' if dim != 'c' else 'c'}{k:02}" for k in range(n)] for dim, n in SHAPE.items()
}
SIZES = xr.DataArray(1.0 + np.arange(16) % 4, {"a": COORDS["a"]})
CUTS = np.array([-1.5, 0, 0.7, 2])


def planted_factors():
    rng = np.random.default_rng(0)
    sizes = SHAPE.values()
    return rng, [rng.uniform(0.6, 1.4, (n, 2)) * rng.choice([-1, 1], (n, 2)) for n in sizes]


# Both have a further entity, "new", which is the last one again.
NAMES, AGAIN = [*COORDS["a"], "new"], [*range(16), 15]
DOSES = np.random.default_rng(1).normal(100, 20, (16, 16))[AGAIN][:, AGAIN]
DOSES = xr.DataArray(DOSES, {"a": NAMES, "b": NAMES})
DOSE = DOSES[:16, :16]
SIGNS = pd.DataFrame(np.where(planted_factors()[1][0] > 0, "up", "down")[AGAIN], NAMES)
COVARIATES, FEATURES = {"covariates": {"dose": DOSES}}, {"features": {"a": SIGNS}}

# From a generator, the predictor and the trials or exposure to the cells.
DRAWS = {
    "logit": lambda rng, x, n: rng.random(x.shape) < expit(2 * x),
    "probit": lambda rng, x, n: rng.random(x.shape) < ndtr(x),
    "poisson": lambda rng, x, n: rng.poisson(n * np.exp(x / 2)),
    "negative_binomial": lambda rng, x, n: rng.poisson(
        n * np.exp(x / 2) * rng.gamma(8, 1 / 8, x.shape)
    ),
    "binomial": lambda rng, x, n: rng.binomial(n.astype(int), expit(x)),
    "ordinal": lambda rng, x, n: 1 + np.searchsorted(CUTS, 2 * x + rng.logistic(size=x.shape)),
    "multinomial": lambda rng, x, n: rng.multinomial(30, softmax(x / 2, axis=-1)),
    "gaussian": lambda rng, x, n: 50 + 20 * (x + rng.normal(size=x.shape)),
    "gamma": lambda rng, x, n: np.exp(x / 2) * rng.gamma(4, 1 / 4, x.shape),
    "rayleigh": lambda rng, x, n: rng.rayleigh(np.exp(x / 2)),
}
MIX = ["bernoulli", "poisson", "negative_binomial", "gaussian", "gamma", "ordinal"]
ALL_DRAWS = DRAWS | {
    "noisy-or": lambda rng, x, n: rng.poisson(2 * x + 0.66) > 0,
    "mixed": lambda rng, x, n: np.stack(
        [DRAWS.get(name, DRAWS["logit"])(rng, x[..., k], 1) for k, name in enumerate(MIX)], axis=-1
    ),
}
SIZED_BY = {"poisson": "exposure", "negative_binomial": "exposure", "binomial": "trials"}


@dataclass(eq=False)
class Kind:
    estimator: object
    refuses: dict = field(default_factory=dict)  # by law, a part of the message
    slack: float = 0.01  # between two fits, as a share of the predictions' spread
    fold_slack: float = 0.01  # between a slice's row in the fit and in a fold-in, likewise

    @cached_property
    def options(self):
        return self.estimator.get_params()

    @cached_property
    def family(self):
        family = self.options.get("family") or self.options.get("link", "logit")
        family = "mixed" if family == MIX else "logit" if family == "bernoulli" else family
        return "noisy-or" if "background" in self.options else getattr(family, "name", family)

    @cached_property
    def is_tied(self):
        return bool(self.options.get("shared_modes") or self.options["symmetric_modes"])

    @cached_property
    def tensor(self):
        """Of rank 2, with the same factor twice if the kind ties its modes."""
        rng, (a, b, c) = planted_factors()
        b = a[:, ::-1] if self.options.get("shared_modes") else a if self.is_tied else b
        a = np.abs(a) if self.options.get("non_negative") else a
        if self.family == "noisy-or":
            a, b, c = a > 0, b > 0, np.abs(c)
        predictor = np.einsum("ir,jr,kr->ijk", a, b, c * [1, 0.7]) - 0.3
        predictor += 0.02 * DOSE.data[..., None] - 2 if self.options.get("covariates") else 0
        values = ALL_DRAWS[self.family](rng, predictor, SIZES.data[:, None, None])
        if self.options["symmetric_modes"]:
            values = np.where(np.tri(16, dtype=bool)[..., None], values, values.swapaxes(0, 1))
        return xr.DataArray(1.0 * values, COORDS)

    @property
    def sizes(self):
        return {SIZED_BY[self.family]: SIZES} if self.family in SIZED_BY else {}

    def known(self, mode):
        """What a fold-in along a mode is told, besides the cells."""
        given = COVARIATES if self.options.get("covariates") else {}
        return (
            self.sizes | given | (FEATURES if self.options.get("features") and mode == "a" else {})
        )

    def by_default(self, **changes):
        return clone(self.estimator).set_params(**self.sizes | changes)

    def penalised(self, **changes):
        """At a given penalty, and fitted closely enough to compare two fits."""
        if self.options.get("solver") == "stochastic":
            return self.by_default(l2_reg=0.1, **changes)
        return self.by_default(
            **({"l2_reg": 1, "tol": 1e-8} if "l2_reg" in self.options else {"tol": 1e-6}) | changes
        )

    @cached_property
    def model(self):
        return self.penalised().fit_transform(self.tensor)


def family(name, **options):
    return tlog.GeneralizedCP(2, name, **options)


def refused(message, *laws):
    return dict.fromkeys(laws, message)


TUCKER = refused("no rank-one components", "null_explains_nothing", "components_are_stable")
UNWEIGHTED = ("weight_two_is_the_cell_twice", "weights_have_no_unit")
BAYESIAN = refused("takes no cell_weights", *UNWEIGHTED) | refused(
    "finds its own rank", "selection_finds_the_rank"
)
NOT_LOW_RANK = refused("no low-rank tensor", "products_act_on_the_predictor")
STOCHASTIC = refused("does not support cell_weights", *UNWEIGHTED)
BOOLEAN = refused("takes no cell_weights", *UNWEIGHTED) | refused(
    "background", "selection_finds_the_rank"
)

KINDS = {
    "logit": Kind(tlog.LogisticCP(2)),
    "probit, main effects": Kind(tlog.LogisticCP(2, link="probit", main_effects=True)),
    "non-negative": Kind(tlog.LogisticCP(2, non_negative=["a"])),
    "fused": Kind(tlog.LogisticCP(2, fused={"c": 0.05})),
    "symmetric": Kind(tlog.LogisticCP(2, symmetric_modes=(0, 1), main_effects=True)),
    "shared": Kind(tlog.LogisticCP(2, shared_modes=(0, 1), main_effects=True)),
    "stochastic": Kind(
        tlog.LogisticCP(2, 24, solver="stochastic", tol=None), STOCHASTIC, 0.03, 0.03
    ),
    "sparse": Kind(tlog.SparseLogisticCP(2, bound={"c": 5})),
    "sparse by evidence": Kind(tlog.SparseLogisticCP(2), fold_slack=0.09),
    "sparse counts": Kind(family("poisson", ratio="auto", n_init=1)),
    "Bayesian": Kind(tlog.BayesianLogisticCP(3), BAYESIAN, fold_slack=0.05),
    "spike and slab": Kind(
        tlog.BayesianLogisticCP(3, prior="spike_slab", n_init=1), BAYESIAN, fold_slack=0.05
    ),
    "Boolean": Kind(tlog.BooleanCP(2), BOOLEAN, fold_slack=0.05),
    "symmetric Boolean": Kind(tlog.BooleanCP(2, symmetric_modes=(0, 1)), BOOLEAN, fold_slack=0.05),
    "shared Boolean": Kind(tlog.BooleanCP(2, shared_modes=(0, 1)), BOOLEAN, fold_slack=0.05),
    "Tucker": Kind(tlog.LogisticTucker(2), TUCKER),
    "RESCAL": Kind(tlog.LogisticTucker(2, modes=(0, 1), shared_modes=(0, 1)), TUCKER),
    "symmetric Tucker": Kind(tlog.LogisticTucker(2, modes=(0, 1), symmetric_modes=(0, 1)), TUCKER),
    "bernoulli": Kind(family("bernoulli")),
    "Poisson": Kind(family("poisson", main_effects=True)),
    "shared Poisson": Kind(family("poisson", shared_modes=(0, 1))),
    "negative binomial": Kind(family("negative_binomial")),
    "binomial": Kind(family("binomial")),
    "ordinal": Kind(family("ordinal", main_effects=["b"])),
    "multinomial": Kind(family("multinomial", along=2)),
    "Gaussian": Kind(family("gaussian", main_effects=True)),
    "gamma": Kind(family("gamma")),
    "covariates": Kind(tlog.LogisticCP(2, **COVARIATES), NOT_LOW_RANK),
    "Tucker, covariates": Kind(tlog.LogisticTucker(2, **COVARIATES), TUCKER | NOT_LOW_RANK),
    "features": Kind(tlog.BayesianLogisticCP(3, **FEATURES), BAYESIAN, fold_slack=0.05),
    "Bayesian counts": Kind(tlog.BayesianCP(3, "poisson"), BAYESIAN, fold_slack=0.05),
    "Bayesian reals, all known": Kind(
        tlog.BayesianCP(3, "gaussian", main_effects=True, **FEATURES, **COVARIATES),
        BAYESIAN | NOT_LOW_RANK,
        fold_slack=0.06,
    ),
    "mixed": Kind(family(MIX, along=2)),
    "Bayesian mixed": Kind(tlog.BayesianCP(3, MIX, along=2), BAYESIAN, fold_slack=0.05),
    "varying": Kind(tlog.LogisticCP(2, **COVARIATES, varying={"dose": 2}), NOT_LOW_RANK),
    "own family": Kind(family(Rayleigh())),
}
