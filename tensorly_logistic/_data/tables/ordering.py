"""Notice text labels that are in order only because they were sorted alphabetically."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

_DIGITS = re.compile(r"([0-9]+)")


def _rises(values: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(values))


def _reads_as_rising(texts: list[str]) -> bool:
    """Tell whether the labels are numbers, or one pattern around numbers, that rise."""
    try:
        return _rises([float(text) for text in texts])
    except ValueError:
        pieces = [_DIGITS.split(text) for text in texts]
    if len({tuple(piece[::2]) for piece in pieces}) > 1:
        return False
    rows, first = [tuple(map(int, piece[1::2])) for piece in pieces], pieces[0]
    if all(map(_rises, zip(*rows, strict=True))):  # right whichever number counts most
        return True
    # In a date that does not begin with its year, the first number does not count most.
    is_date = 4 in map(len, first[1::2]) or bool(set(first[2:-1:2]) & set("/.-"))
    return _rises(rows) and (len(first[1]) == 4 or not is_date)


def is_only_alphabetical(labels: Sequence[Any]) -> bool:
    """Tell whether labels go as week1, week10, week2, as 01/02/2024, 02/01/2024, or Apr, Aug."""
    if len(labels) < 3 or not all(isinstance(label, str) for label in labels):
        return False
    texts = list(labels)
    is_sorted = _rises(texts) or _rises([text.casefold() for text in texts])
    are_letters = all(len(text) == 1 for text in texts)
    return is_sorted and not are_letters and not _reads_as_rising(texts)
