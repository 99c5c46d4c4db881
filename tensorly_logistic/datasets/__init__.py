"""These are binary tensors to learn from and to test on."""

from ._real import (
    fetch_aucs,
    fetch_codex_s,
    fetch_hangzhou,
    fetch_kinship,
    fetch_nations,
    fetch_umls,
    fetch_wn18rr,
    fetch_zoo,
    load_serology,
)
from ._simulate import baseline_weight, simulate

__all__ = [
    "baseline_weight",
    "fetch_aucs",
    "fetch_codex_s",
    "fetch_hangzhou",
    "fetch_kinship",
    "fetch_nations",
    "fetch_umls",
    "fetch_wn18rr",
    "fetch_zoo",
    "load_serology",
    "simulate",
]
