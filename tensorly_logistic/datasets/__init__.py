"""Binary tensors to learn from and to test on."""

from ._real import fetch_kinship, fetch_nations, fetch_umls, load_serology
from ._simulate import baseline_weight, simulate

__all__ = [
    "baseline_weight",
    "fetch_kinship",
    "fetch_nations",
    "fetch_umls",
    "load_serology",
    "simulate",
]
