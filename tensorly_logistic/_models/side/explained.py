"""Say how much of each component the side information explains."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..._labels.axes import Axes
from ..table import Table
from .priors import Sides

MAIN_EFFECT = "main effect"


def _rows(sides: Sides, axes: Axes, effect_modes: Any) -> Iterator[dict[str, Any]]:
    rank = sides.factors[0].shape[1]
    for mode, prior in sorted(sides.by_mode.items()):
        parts: list[Any] = [(range(rank), prior.loadings)]
        parts += [([MAIN_EFFECT], prior.effect)] * (mode in effect_modes)
        for names, fits in parts:
            shares = prior.shares(fits, len(names))
            for k, name in enumerate(names):
                place = {"mode": axes.name(mode), "component": name}
                yield from (place | {"source": s, "share": v[k]} for s, v in shares.items())


def share_table(sides: Sides, axes: Axes, effect_modes: Any) -> Table:
    return Table.from_rows(list(_rows(sides, axes, effect_modes)))


def share_notes(sides: Sides, axes: Axes, effect_modes: Any) -> list[str]:
    """Return a line of the summary for each source of each mode."""
    rows, notes = list(_rows(sides, axes, effect_modes)), []
    for mode, prior in sorted(sides.by_mode.items()):
        for source in prior.reading.sources:
            own = [r for r in rows if (r["mode"], r["source"]) == (axes.name(mode), source)]
            found = ", ".join(f"{row['component']}: {row['share']:.0%}" for row in own)
            names = f" (above all {', '.join(prior.chosen[:5])})"
            names *= bool(prior.chosen) and source == "features"
            helps = any(basis.source == source for basis in prior.bases)
            verdict = f"{names}, share explained of component {found}" if helps else ": no help"
            notes.append(f"{source.capitalize()} of {axes.name(mode)}{verdict}")
    return notes
