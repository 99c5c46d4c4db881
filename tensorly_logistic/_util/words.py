"""Read values that were typed as text. Every option's text goes through this one parser."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .labels import is_missing

_ANSWERS = {
    **dict.fromkeys(("true", "t", "yes", "y", "present", "positive"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "absent", "negative"), 0.0),
}
SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]|#{2,}|err:\d+", re.IGNORECASE)
_MISSING = re.compile(
    r"|na|n/a|n\.a\.?|#n/a|<na>|nan|null|missing|\?+|unknown|refused|skipped|dk|does not apply|"
    r"not (applicable|available|stated|answered|asked)|no (answer|response|data)|"
    rf"(i )?(do not|don.?t) know\.?|prefer not to \w+|{SPREADSHEET_ERROR.pattern}"
)
# These may be a point on a scale, or no answer at all.
_NON_ANSWER = re.compile(r"[-.\N{EN DASH}\N{EM DASH}]+|unsure|not sure|no opinion")
_WITH_SEPARATOR = re.compile(r"[-+]?\d[\d.]*([,'_\s][\d.]+)+")
_SYMBOLS = re.compile(r"[$€£¥%]|(?<=\d)['\s](?=\d{3})")  # and what only ever groups thousands
# By decimal mark, a number that may have the other mark between its thousands.
_GROUPED = {
    ".": re.compile(r"[-+]?([1-9]\d{0,2}(,\d\d)*(,\d{3})+|\d+)(\.\d*)?(e[-+]?\d+)?"),
    ",": re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?(e[-+]?\d+)?"),
}
_NUMBER_IN_TEXT = re.compile(r"((?:(?<![^\s_=(])-)?\d+(?:\.\d+(?![.\d]))?)")


def _word(item: Any) -> str | None:
    item = item.decode(errors="replace") if isinstance(item, bytes) else item
    return item.strip().lower() if isinstance(item, str) else None


def plain_spelling(text: str) -> str:
    """Return a text without what people vary by accident: case, spaces and a final full stop."""
    plain = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return plain.removesuffix(".").rstrip() or plain


def natural_key(text: str) -> tuple[Any, ...]:
    """Return a key that sorts texts alphabetically, and the numbers in them by their size."""
    pieces = _NUMBER_IN_TEXT.split(text)
    return [float(piece) if k % 2 else piece for k, piece in enumerate(pieces)], text


def means_missing(item: Any) -> bool:
    """Tell whether a value is empty, or a word for a missing one."""
    word = _word(item)
    return is_missing(item) if word is None else bool(_MISSING.fullmatch(word))


def may_mean_missing(item: Any) -> bool:
    """Tell whether a category may as well be a refusal to answer."""
    return bool(_NON_ANSWER.fullmatch(_word(item) or ""))


def _plain_number(item: Any) -> float | None:
    if means_missing(item):
        return math.nan
    try:
        return None if "_" in (_word(item) or "") else float(item)
    except (TypeError, ValueError):
        return None


def _bare(item: Any) -> str:
    return _SYMBOLS.sub("", _word(item) or "").replace("\N{MINUS SIGN}", "-").strip()


def is_formatted_number(item: Any) -> bool:
    """Tell whether a text is a number in some notation, with any separators and symbols."""
    return any(form.fullmatch(_bare(item)) for form in _GROUPED.values())


def _with_mark(texts: Sequence[str], mark: str) -> list[float] | None:
    if not all(map(_GROUPED[mark].fullmatch, texts)):
        return None
    return [
        float(text.replace("," if mark == "." else ".", "").replace(",", ".")) for text in texts
    ]


def _formatted_numbers(items: Sequence[Any]) -> list[float] | None:
    """Return numbers that all have one notation, unless another would read them differently.

    A decimal comma counts only if each has one, as in a spreadsheet's formatted column.
    """
    texts = list(map(_bare, items))
    by_point, by_comma = _with_mark(texts, "."), _with_mark(texts, ",")
    if len({"%" in str(item) for item in items}) > 1:
        return None
    if not any("," in text for text in texts) or by_comma is None:
        return by_point
    return by_comma if by_point is None and all("," in text for text in texts) else None


def numbers_from(items: Sequence[Any]) -> list[float | None]:
    """Return the number that each value of a column stands for: NaN if missing, None if unknown.

    Words such as "no" are 0 and 1 only where no other number is among them.
    """
    numbers = list(map(_plain_number, items))
    if any(n is None and is_formatted_number(x) for n, x in zip(numbers, items, strict=True)):
        places = [k for k, item in enumerate(items) if is_formatted_number(item)]
        for k, number in zip(places, _formatted_numbers([items[k] for k in places]) or ()):  # noqa: B905
            numbers[k] = number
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
    if "%" in str(item) and is_formatted_number(item):
        return "Only some of these numbers are in percent, or their notations differ. Use one."
    if _WITH_SEPARATOR.fullmatch(_bare(item)) or is_formatted_number(item):
        return (
            "A comma or other separator in a number may mark decimals or thousands. Say which "
            "when you read the file, as with read_csv's decimal= or thousands=."
        )
    return (
        "Use 0 or 1, true or false, yes or no, T or F, Y or N, or present or absent; for other "
        "families, numbers or ordered categories. Leave it empty or NA if it is missing."
    )


def parsed(values: np.ndarray, name: str) -> np.ndarray:
    """Return an array of texts or objects as floats, or refuse its first unreadable value."""
    items = values.ravel().tolist()  # a masked cell becomes None
    numbers = numbers_from(items)
    if None in numbers:
        first = numbers.index(None)
        index = tuple(map(int, np.unravel_index(first, values.shape)))
        raise ValueError(f"{name} has {items[first]!r} at index {index}. {advice_on(items[first])}")
    return np.reshape(np.array(numbers, float), values.shape)


def as_floats(values: Any, name: str) -> np.ndarray:
    """Return anything that NumPy can hold as floats, with text read by `parsed`."""
    array = np.asarray(values)
    return parsed(array, name) if array.dtype.kind in "OUST" else array.astype(float)
