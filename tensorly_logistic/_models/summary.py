"""Give a readable account of a model."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._forms.parameters import Parameters
from .._labels.axes import Axes
from .._labels.keys import label_text
from .._util.checks import check_integer
from .table import PLAIN_TEXT, Table

_SHOWN = ("solver", "l2_reg", "penalty", "ratio", "fdr", "evidence_bound", "n_iter", "converged")


@dataclass(frozen=True, repr=False)
class Summary:
    heading: list[str]
    table: Table  # a row for each term of the model

    def __repr__(self) -> str:
        lines = list(self.heading)
        for term, *members in zip(*self.table.values(), strict=True):
            lines.append(term)
            texts = [
                f"  {name}: {text}"
                for name, text in zip(list(self.table)[1:], members, strict=True)
                if text
            ]
            lines += [textwrap.fill(text, 88, subsequent_indent=" " * 6) for text in texts]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self.heading))
        return f'<p class="{PLAIN_TEXT}">{heading}</p>{self.table._repr_html_()}'


def _strongest(values: np.ndarray, labels: np.ndarray, count: int) -> str:
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return ", ".join(
        f"{label_text(labels[row])} ({values[row]:+.2f})" for row in order if values[row]
    )


def summarise(
    title: str,
    terms: dict[str, list[np.ndarray]],
    point: Parameters,
    axes: Axes,
    info: Mapping[str, Any],
    count: int,
) -> Summary:
    count, modes = check_integer("n_members", count, 1), range(len(axes.shape))
    facts = {"offset": point.offset} | {
        key: info[key] for key in _SHOWN if info.get(key) is not None
    }
    heading = [
        f"{title} of " + " x ".join(f"{axes.shape[m]} ({axes.name(m)})" for m in modes),
        ", ".join(
            f"{key} {value:.5g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in facts.items()
        ),
        *["The residual still holds a clear term: try a higher rank."]
        * bool(info.get("rank_too_low")),
        *["The slices' means are still in the residual: try main_effects=True."]
        * bool(info.get("main_effects_would_help")),
        *["Fitted to a sample of the zeros."] * bool(info.get("is_estimate")),
    ]
    if point.effects:
        terms["Main effects"] = [point.effects.get(mode, np.zeros(1)) for mode in modes]
    rows = [
        {"": term} | {axes.name(m): _strongest(values[m], axes.ticks(m), count) for m in modes}
        for term, values in terms.items()
    ]
    return Summary(heading, Table.from_rows(rows))
