"""Give a readable account of a model, with the findings first and the settings last."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._labels.axes import Axes
from .._labels.keys import label_text
from .._util.checks import check_integer
from .table import PLAIN_TEXT, Table

_SHOWN = ("solver", "l2_reg", "penalty", "ratio", "fdr", "evidence_bound", "n_iter", "converged")
_ADVICE = {  # by the key of ``info`` that calls for it
    "rank_is_full": "The fit had a use for all components, so a higher rank may find more.",
    "rank_too_low": "The residual still holds a clear term: try a higher rank.",
    "main_effects_would_help": "Slices' means remain in the residual: try main_effects=True.",
    "is_estimate": "Fitted to a sample of the zeros.",
}
_WIDTH = 88
_LEFT = '<td style="text-align: left">'  # notebooks align cells to the right, which suits numbers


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
