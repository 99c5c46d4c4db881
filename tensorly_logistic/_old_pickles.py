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
    "_api.estimators": ["_decomposition.estimators"],
    "_data.cells.listed": ["_observations.listed"],
    "_data.cells.fibres": ["_observations.fibres"],
    "_evaluation.coclusters": ["_clustering", "_analysis.clustering"],
    "_evaluation.criteria": ["_criteria", "_analysis.criteria"],
    "_evaluation.ranking": ["_analysis.rank_metrics"],
    "_evaluation.selection": ["_selection.search"],
    "_evaluation.stability": ["_selection.stability"],
    "_families.custom": ["_core.families.custom"],
    "_families.multinomial": ["_core.families.multinomial"],
    "_families.ordinal": ["_core.families.ordinal"],
    "_families.registry": ["_core.families.continuous", "_core.families.counts"],
    "_families.codings": ["_core.families.reals", "_core.likelihoods.signs"],
    "_forms.uncertainty": ["_core.forms.uncertainty"],
    "_labels.axes": ["_core.axes"],
    "_models.bayesian": ["_core.bayesian_model"],
    "_models.cp": ["_core.model"],
    "_models.generalized": ["_core.generalized_model"],
    "_models.summary": ["_core.summary", "_core.display.summary"],
    "_models.table": ["_core.table", "_core.display.table"],
    "_models.tucker": ["_core.tucker_model"],
    "_util.record": ["_core.record", "_core.display.record"],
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
