"""Read values that were typed as text."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from ..._labels.keys import is_missing

_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "present", "positive"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "absent", "negative"), 0.0),
}
_MISSING = ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "missing", "not applicable")
# These may be a point on a scale, or no answer at all.
_NON_ANSWER = re.compile(
    r"[-?.]+|unknown|unsure|not sure|not (available|stated|answered|asked)|refused|skipped|dk|"
    r"no (answer|response|opinion|data)|(do not|don.?t) know|prefer not to \w+|does not apply"
)
_WITH_SEPARATOR = re.compile(r"[-+]?\d[\d.]*([,'_\s][\d.]+)+")


def _word(item: Any) -> str | None:
    item = item.decode(errors="replace") if isinstance(item, bytes) else item
    return item.strip().lower() if isinstance(item, str) else None


def means_missing(item: Any) -> bool:
    """Tell whether a value is empty, or a word for a missing one."""
    return is_missing(item) or _word(item) in _MISSING


def may_mean_missing(item: Any) -> bool:
    """Tell whether a category reads like a refusal to answer."""
    return bool(_NON_ANSWER.fullmatch(_word(item) or ""))


def _number_from(item: Any) -> float | None:
    if means_missing(item):
        return math.nan
    try:
        return None if "_" in (_word(item) or "") else float(item)
    except (TypeError, ValueError):
        return None


def numbers_from(items: Sequence[Any]) -> list[float | None]:
    """Return the number that each value stands for: NaN if missing, and None if unknown.

    Words such as "no" are 0 and 1 only where no other number is among them.
    """
    numbers = list(map(_number_from, items))
    if not all(n is None or n in (0, 1) or math.isnan(n) for n in numbers):
        return numbers
    return [_ANSWERS.get(_word(item) or "", n) for item, n in zip(items, numbers, strict=True)]


def stand_for_numbers(categories: Sequence[Any]) -> bool:
    """Tell whether categories are all numbers or answers, and no two words mean the same."""
    numbers = numbers_from(categories)
    words = {_word(item) or item for item in categories}
    return None not in numbers and len(set(numbers)) == len(words)


def advice_on(item: Any) -> str:
    """Return why a value could not be read, and what to do."""
    if _word(item) in _ANSWERS:
        return (
            "That word means 0 or 1 only in yes/no data, and here there are other numbers. "
            "Replace it with its number, or with NA if it is missing."
        )
    if _WITH_SEPARATOR.fullmatch(_word(item) or ""):
        return (
            "A comma or other separator in a number may mark decimals or thousands. Say which "
            "when you read the file, as with read_csv's decimal= or thousands=."
        )
    return (
        "Use 0 or 1, true or false, yes or no, T or F, Y or N, or present or absent; for other "
        "families, numbers or ordered categories. Leave it empty or NA if it is missing."
    )
