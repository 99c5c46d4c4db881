"""Subclass ``Family`` for a loss of your own in :func:`~tensorly_logistic.generalized_parafac`."""

from ._families.custom import Family

__all__ = ["Family"]
