"""Pickles name the module of each class, so the modules of earlier releases keep their names."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from ._models.fit_record import Calibration
from ._models.row_prior import RowPrior, RowPriors

# For each of today's modules, the former ones whose classes it holds.
_FORMER_NAMES = {
    "_util.labels": ["_labels.keys", "_labels.axes", "_labels.indexing", "_core.axes"],
    "_util.checks": ["_util.limits"],
    "_util.threads": ["_util.blas"],
    "_util.results": [
        "_util.record",
        "_models.table",
        "_core.table",
        "_core.display.table",
        "_core.record",
        "_core.display.record",
    ],
    "_forms.forms": ["_forms.base", "_forms.cp", "_forms.tucker"],
    "_forms.point": [
        "_forms.parameters",
        "_forms.rates",
        "_forms.uncertainty",
        "_core.forms.uncertainty",
    ],
    "_forms.tucker": ["_forms.tucker_parameters"],
    "_families.base": ["_families.codings", "_core.families.reals", "_core.likelihoods.signs"],
    "_families.numeric": [
        "_families.poisson",
        "_families.negative_binomial",
        "_families.gaussian",
        "_families.gamma",
        "_families.scores",
    ],
    "_families.binary": [
        "_families.links",
        "_families.in_place",
        "_families.bernoulli",
        "_families.binomial",
        "_families.noisy_or",
    ],
    "_families.categorical": [
        "_families.ordinal",
        "_families.multinomial",
        "_core.families.multinomial",
        "_core.families.ordinal",
    ],
    "_families.mixed": ["_families.slice_tables"],
    "_cells.listing": ["_data.cells.listed", "_observations.listed", "_observations.fibres"],
    "_io.covariates": ["_models.covariates"],
    "_io.features": ["_models.side.features"],
    "_evaluation.validation": ["_evaluation.train_test_split", "_evaluation.cross_validation"],
    "_evaluation.criteria": ["_evaluation.predictions", "_criteria", "_analysis.criteria"],
    "_evaluation.selection": [
        "_evaluation.trials",
        "_evaluation.tucker_ranks",
        "_selection.search",
    ],
    "_evaluation.clusters": [
        "_evaluation.geometry",
        "_evaluation.k_means",
        "_evaluation.clustering",
        "_evaluation.coclusters",
        "_evaluation.similar",
        "_clustering",
        "_analysis.clustering",
    ],
    "_evaluation.top": [
        "_evaluation.cell_scores",
        "_evaluation.candidates",
        "_evaluation.top_per_query",
        "_evaluation.most_probable",
    ],
    "_evaluation.ranking": ["_evaluation.rivals", "_analysis.rank_metrics"],
    "datasets._real": ["datasets._record", "datasets._tables", "datasets._graphs"],
    "_model.membership": ["_models.membership", "_models.roles"],
    "_model.side": ["_models.side.bases", "_models.side.priors"],
    "_model.summary": [
        "_models.patterns",
        "_models.summary",
        "_core.summary",
        "_core.display.summary",
    ],
    "_api.estimators": ["_decomposition.estimators"],
    "_evaluation.stability": ["_selection.stability"],
    "_families.custom": ["_core.families.custom"],
    "_families.registry": ["_core.families.continuous", "_core.families.counts"],
    "_models.bayesian": ["_core.bayesian_model"],
    "_models.cp": ["_core.model"],
    "_models.generalized": ["_core.generalized_model"],
    "_models.tucker": ["_core.tucker_model"],
}


class _Pool:
    """This takes the fields of the pool of release 0.3.0, which are now part of `RowPrior`."""


class _RowPriors:
    """This turns the lists by mode of release 0.3.0 into today's `RowPriors`."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        by_mode = [
            RowPrior(
                ridge,
                basis,
                power=old["power"] or 2,
                grows_with_ones=bool(old["power"]),
                slabs=old["slabs"].get(mode),
            ).with_pool_of(old["pools"].get(mode))
            for mode, (ridge, basis) in enumerate(zip(old["ridges"], old["bases"], strict=True))
        ]
        vars(self).update(vars(RowPriors(by_mode, old["factors"], old["symmetric_core"])))
        self.__class__ = RowPriors  # type: ignore[assignment]


# Former modules whose classes have since been replaced or parted.
_FORMER_CLASSES: dict[str, dict[str, type]] = {
    "_models.pool": {"Pool": _Pool},
    "_models.row_priors": {"RowPriors": _RowPriors, "Calibration": Calibration},
}


def register() -> None:
    """Make each former module, and the packages above it, importable."""
    modules = {
        name: import_module(f".{current}", __package__)
        for current, former in _FORMER_NAMES.items()
        for name in former
    }
    for name, classes in _FORMER_CLASSES.items():
        vars(modules.setdefault(name, ModuleType(f"{__package__}.{name}"))).update(classes)
    for name, module in modules.items():
        sys.modules[name := f"{__package__}.{name}"] = module
        while (name := name.rpartition(".")[0]) not in sys.modules:
            sys.modules[name] = ModuleType(name)
