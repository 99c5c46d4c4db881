"""These are binary tensors to learn from and to test on."""

from ._graphs import fetch_codex_s, fetch_wn18rr
from ._real import fetch_hangzhou, fetch_kinship, fetch_nations, fetch_umls, load_serology
from ._simulate import baseline_weight, simulate
from ._tables import fetch_aucs, fetch_zoo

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
