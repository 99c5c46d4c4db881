"""Binary tensors to learn from and to test on."""

from ._real import fetch_kinship, fetch_nations, fetch_umls, load_serology

__all__ = ["fetch_kinship", "fetch_nations", "fetch_umls", "load_serology"]
