"""Describe a model in words: what each pattern holds, and how it was fitted."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._forms.forms import Factors
from .._forms.point import peak_signs
from .._util.checks import check_integer, warn
from .._util.labels import Axes, label_text
from .._util.results import PLAIN_TEXT, Table
from ..exceptions import EmptySliceWarning

_TWO_SIDED = 0.5  # a column's sum over that of its sizes, if a quarter is on its lesser side

_SHOWN = ("solver", "l2_reg", "penalty", "ratio", "fdr", "evidence_bound", "n_iter", "converged")
_ADVICE = {  # by the key of ``info`` that calls for it
    "rank_is_full": "The fit had a use for all components, so a higher rank may find more.",
    "rank_too_low": "The residual still holds a clear term: try a higher rank.",
    "main_effects_would_help": "Slices' means remain in the residual: try main_effects=True.",
    "is_estimate": "Fitted to a sample of the zeros.",
}
_WIDTH = 88
_LEFT = '<td style="text-align: left">'  # notebooks align cells to the right, which suits numbers
_MOST_NAMED = 5
IN_NO_PART = "Each is in no part, and is predicted as an average slice."
AS_AVERAGE = "Their loadings say nothing, and each is predicted as an average slice."


def sign_carriers(factors: Factors, preferred: np.ndarray | None = None) -> np.ndarray:
    """Return for each component the mode that may have a negative peak, as one of them must.

    It is the last that has plenty of both signs, or else the least one-sided. Among equals, one
    that is ``preferred``, by mode and component, goes first.
    """
    leanings = np.array([np.abs(f.sum(axis=0)) / (np.abs(f).sum(axis=0) + 1e-300) for f in factors])
    leanings = np.maximum(leanings, _TWO_SIDED).round(6)
    is_candidate = leanings == leanings.min(axis=0)
    scores = is_candidate * (1 if preferred is None else 1 + preferred)
    return len(factors) - 1 - np.argmax(scores[::-1], axis=0)


def readable(factors: Factors, weights: np.ndarray, tied: Collection[int]) -> list[np.ndarray]:
    """Return the factors with each column's peak positive, and the weights' signs absorbed.

    If the component lowers the cells of those peaks, an untied mode keeps a negative one.
    """
    signs = np.array(list(map(peak_signs, factors)))
    is_lowering = (signs.prod(axis=0) < 0) != (weights < 0)
    modes = [m for m in range(len(factors)) if m not in tied] or list(range(len(factors)))
    carriers = np.take(modes, sign_carriers([factors[m] for m in modes], signs[modes] < 0))
    signs[carriers, np.arange(len(weights))] *= np.where(is_lowering, -1, 1)
    return [factor * flips + 0.0 for factor, flips in zip(factors, signs, strict=True)]


def _direction(columns: Factors) -> str:
    if any(column.max() > 0 > column.min() for column in columns):
        return "raises their cells where the signs multiply to a plus, and lowers the others"
    is_raised = np.prod([np.sign(column.sum()) for column in columns]) > 0
    return f"{'raises' if is_raised else 'lowers'} their cells"


def _share(mean: float) -> str:
    return f"{mean:.0%}" if mean >= 0.1 else f"{100 * mean:.2g}%"


def _rates(means: np.ndarray, is_binary: bool) -> str:
    is_contrast = not np.isnan(means[:2]).any()
    places = ("where raised", "where lowered") if is_contrast else ("inside", "inside")
    texts = [
        f"{_share(mean) if is_binary else format(mean, '.3g')} {place}"
        for mean, place in zip(means, (*places, "outside"), strict=True)
        if not np.isnan(mean)
    ]
    return f" {'Ones' if is_binary else 'Mean'}: {', '.join(texts)}." if texts else ""


def finding(
    columns: Factors, names: dict[int, str], means: np.ndarray | None, is_binary: bool
) -> str:
    """Describe one pattern in a sentence or two. ``names`` leaves out modes that repeat others."""
    counts = " x ".join(f"{np.count_nonzero(columns[m]):,} ({name})" for m, name in names.items())
    rates = "" if means is None else _rates(means, is_binary)
    return f"Members: {counts}. It {_direction(columns)}.{rates}"


class Term(NamedTuple):
    name: str
    loadings: Sequence[np.ndarray]  # by mode
    finding: str = ""


def _wrapped(text: str, indent: int, hanging: int) -> str:
    """Fill lines, without parting a label from the loading that follows it."""
    joined = text.replace(" (+", "\0(+").replace(" (-", "\0(-")
    indents: Any = {"initial_indent": " " * indent, "subsequent_indent": " " * hanging}
    return textwrap.fill(joined, _WIDTH, **indents).replace("\0", " ")


def _paragraph(lines: Sequence[str]) -> str:
    return f'<p class="{PLAIN_TEXT}">{"<br>".join(map(html.escape, lines))}</p>'


@dataclass(frozen=True, repr=False)
class Summary:
    heading: list[str]  # the title, and then findings that belong to no component
    table: Table  # a row for each term of the model
    findings: Sequence[str] = ()  # for each of those rows
    settings: str = ""

    def __repr__(self) -> str:
        lines = list(self.heading)
        for finding, term, *members in zip_longest(self.findings, *self.table.values()):
            pairs = zip(list(self.table)[1:], members, strict=True)
            lines += [term, _wrapped(finding or "", 2, 2)]
            lines += [_wrapped(f"{name}: {text}", 2, 6) for name, text in pairs if text]
        lines.append(self.settings and _wrapped(f"Settings: {self.settings}", 0, 2))
        return "\n".join(filter(None, lines))

    def _repr_html_(self) -> str:
        first, *rest = self.table.items() or [("", [])]
        found = [(" ", self.findings)] * any(self.findings)
        table = Table([first, *found, *rest])._repr_html_()
        settings = f"<details><summary>Settings</summary>{_paragraph([self.settings])}</details>"
        return _paragraph(self.heading) + table.replace("<td>", _LEFT) + settings


def _strongest(values: np.ndarray, labels: np.ndarray, count: int) -> str:
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return ", ".join(
        f"{label_text(labels[row])} ({values[row]:+.2f})" for row in order if values[row]
    )


def summarise(
    heading: list[str],
    terms: Sequence[Term],
    axes: Axes,
    names: Mapping[int, str],
    info: Mapping[str, Any],
    count: int,
) -> Summary:
    """Return the summary, which has a column for each mode in ``names``."""
    count, (title, *notes) = check_integer("n_members", count, 1), heading
    advice = [text for key, text in _ADVICE.items() if info.get(key)]
    settings = ", ".join(
        f"{key} {info[key]:.5g}" if isinstance(info[key], float) else f"{key} {info[key]}"
        for key in ("offset", *_SHOWN)
        if info.get(key) is not None
    )
    rows = [
        {"": term.name}
        | {name: _strongest(term.loadings[m], axes.ticks(m), count) for m, name in names.items()}
        for term in terms
    ]
    findings = [term.finding for term in terms]
    return Summary([title, *advice, *notes], Table.from_rows(rows), findings, settings or "none")


def prediction_for_empty(is_pooled: bool) -> str:
    advice = "With the default l2_reg and solver, each is predicted as an average slice."
    return AS_AVERAGE if is_pooled else f"Their loadings say nothing. {advice}"


def _named(axes: Axes, mode: int, slices: np.ndarray) -> str:
    names = ", ".join(map(label_text, axes.ticks(mode)[slices[:_MOST_NAMED]]))
    more = f" and {len(slices) - _MOST_NAMED} more" if len(slices) > _MOST_NAMED else ""
    return f"{names}{more} of {axes.name(mode)}"


def warn_of_empty(axes: Axes, is_empty: Mapping[int, np.ndarray], outcome: str) -> None:
    """Warn once of all slices that are marked as empty, by mode."""
    found = [_named(axes, m, np.flatnonzero(marks)) for m, marks in is_empty.items() if marks.any()]
    if found:
        message = f"These slices have no observed cell: {'; '.join(found)}. {outcome}"
        warn(message, EmptySliceWarning)
