"""Values that were typed as text."""

from __future__ import annotations

import math
from typing import Any

from ..._core.labels import is_missing

_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "present", "positive"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "absent", "negative"), 0.0),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "null"), math.nan),
}
ADVICE = (
    "Use 0 or 1, true or false, yes or no, T or F, Y or N, or present or absent; for other "
    "families, numbers or ordered categories. Leave it empty or NA if it is missing."
)


def number_from(item: Any) -> float | None:
    """The number that a value stands for, NaN if it is missing, or None if it is unknown."""
    item = item.decode(errors="replace") if isinstance(item, bytes) else item
    if isinstance(item, str) and (word := item.strip().lower()) in _WORDS:
        return _WORDS[word]
    try:
        return math.nan if is_missing(item) else float(item)
    except (TypeError, ValueError):
        return None
