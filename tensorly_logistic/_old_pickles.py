"""Pickles name the module of each class, so the modules of earlier releases keep their names."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType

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


def register() -> None:
    """Make each former module, and the packages above it, importable."""
    for current, former in _FORMER_NAMES.items():
        module = import_module(f".{current}", __package__)
        for name in (f"{__package__}.{each}" for each in former):
            sys.modules[name] = module
            while (name := name.rpartition(".")[0]) not in sys.modules:
                sys.modules[name] = ModuleType(name)
