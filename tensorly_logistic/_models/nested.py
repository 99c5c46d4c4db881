"""Split nested records into plain values for a file's header, and named arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from .._labels.keys import label_array
from .covariates import Covariates
from .side.bases import Basis
from .side.features import Feature
from .side.priors import ColumnFits, Reading, SidePrior

# A file can name only these, so that reading one never runs other code.
_KINDS = {
    kind.__name__: kind for kind in (Covariates, Basis, Feature, ColumnFits, Reading, SidePrior)
}


def taken_apart(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return a pair of a tag and plain content. Arrays go to ``arrays``, under dotted names."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "labels", list(value)
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return "array", name
    if isinstance(value, tuple):
        return "tuple", [taken_apart(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    if _KINDS.get(kind := type(value).__name__) is type(value):
        parts = ((each.name, getattr(value, each.name)) for each in fields(value))
        return kind, {key: taken_apart(item, f"{name}.{key}", arrays) for key, item in parts}
    return "plain", value


def put_together(pair: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    tag, content = pair
    if tag in _KINDS:
        return _KINDS[tag](**{key: put_together(item, arrays) for key, item in content.items()})
    if tag == "tuple":
        return tuple(put_together(item, arrays) for item in content)
    return (
        arrays[content] if tag == "array" else label_array(content) if tag == "labels" else content
    )
