"""All plots share this style."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.long_tables import reads_as_rising, typed
from .._model.base import LowRankModel, spec_of
from .._util.checks import optional_import
from .._util.labels import Axes, label_kind, label_text

Ax = Any  # matplotlib.axes.Axes

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#999999"
INCHES_PER_LABEL = 0.16
MOST_LABELS = 60
_LONGEST_LABEL = 40
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_YEARS = 1800, 2100
_SCALES = (
    *("time", "timepoint", "date", "decade", "year", "season", "quarter", "month", "week", "day"),
    *("hour", "minute", "second", "slot", "period", "step", "lag", "age", "visit", "wave", "round"),
    *("dose", "depth", "distance", "position", "frequency", "wavelength", "temperature"),
)


def axes_or_new(ax: Ax, width: float = 5.5, height: float = 3.6) -> Ax:
    if ax is not None:
        return ax
    pyplot = optional_import("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def sign_colours(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, ORANGE, BLUE)


def sign_scale() -> Any:
    """Return the colour map that runs through white between the two signs' colours."""
    colours = optional_import("matplotlib.colors", "plot")
    return colours.LinearSegmentedColormap.from_list("sign", [ORANGE, "white", BLUE], 255)


def rise(labels: np.ndarray | None) -> bool:
    """Tell whether labels are rising numbers or times, or one text around rising numbers."""
    if labels is None or len(labels) < 3:
        return False
    if all(isinstance(label, str) for label in labels):
        return reads_as_rising(labels.tolist()) and len(set(labels)) == len(labels)
    values = typed(labels)
    is_time = label_kind(labels[0]).startswith(("dates", "Period"))
    return (is_time or values.dtype.kind in "iufMm") and bool(np.all(values[1:] > values[:-1]))


def is_ordered(model: LowRankModel, axes: Axes, mode: int) -> bool:
    """Tell whether a mode's slices lie along a scale. Whole numbers may as well be ids."""
    spec, labels = spec_of(model), axes.labels_of(mode)
    if mode in dict(spec.fused):
        return True
    if labels is None or not rise(labels) or any(mode in group for group in spec.ties):
        return False
    kind = label_kind(labels[0])
    if kind not in ("numbers", "text") or (kind == "numbers" and np.any(labels % 1 != 0)):
        return True
    if axes.dims is None and kind == "numbers":
        return bool(_YEARS[0] <= labels[0] and labels[-1] <= _YEARS[1])
    words = {word.lower() for word in _WORD.findall(f"{axes.name(mode)} {labels[0]}")}
    return "id" not in words and any(word.removesuffix("s") in _SCALES for word in words)


def order_for(model: LowRankModel, axes: Axes, mode: int, values: np.ndarray) -> np.ndarray:
    """Return the slices by rising value, or in their own order if that has a meaning."""
    is_kept = is_ordered(model, axes, mode)
    return np.arange(len(values)) if is_kept else np.argsort(values, kind="stable")


def room_for(labels: Sequence[Any] | np.ndarray) -> tuple[float, float]:
    """Return the inches that tick labels need along their axis, and across it."""
    longest = min(max(len(label_text(label)) for label in labels), _LONGEST_LABEL)
    along = INCHES_PER_LABEL * len(labels) if len(labels) <= MOST_LABELS else 5.0
    return along, 0.07 * longest


def checked_labels(labels: Any, default: np.ndarray, what: str) -> np.ndarray:
    if labels is None:
        return default
    if len(labels) != len(default):
        raise ValueError(f"labels has {len(labels)} entries, but there are {len(default)} {what}.")
    return np.fromiter(labels, object, len(labels))


def shortened(label: Any, length: int = _LONGEST_LABEL) -> str:
    text, half = label_text(label), max(length // 2, 2)
    return text if len(text) <= length else f"{text[: half - 1]}…{text[-half:]}"


def label_ticks(
    ax: Ax, which: str, labels: Sequence[Any] | np.ndarray, title: str, is_whole: bool = False
) -> None:
    """Label positions 0, 1, ... with as many labels as fit, or with all if room was made."""
    box = ax.get_position(original=True)
    inches = (
        box.width * ax.figure.get_figwidth()
        if which == "x"
        else box.height * ax.figure.get_figheight()
    )
    n_fitting = max(2, int(inches / (0.7 * INCHES_PER_LABEL)))
    step = 1 if is_whole or len(labels) <= n_fitting else int(np.ceil(2 * len(labels) / n_fitting))
    texts = [shortened(label) for label in labels[::step]]
    upright = which == "y" or 0.09 * max(map(len, texts)) * len(texts) < inches
    axis = getattr(ax, f"{which}axis")
    axis.set_ticks(
        range(0, len(labels), step),
        texts,
        parse_math=False,
        fontsize=8,
        rotation=0 if upright else 90,
    )
    axis.set_label_text(title, parse_math=False)


def tidy(ax: Ax, **texts: str) -> Ax:
    ax.set(**texts)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
