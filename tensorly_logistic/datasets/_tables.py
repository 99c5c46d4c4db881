"""Fetch real tables whose groups are known."""

from __future__ import annotations

import io

from .._util.checks import optional_import
from .._util.record import Record
from ._download import DataHome, cached_file


def fetch_aucs(data_home: DataHome = None) -> Record:
    """Fetch five kinds of tie among the 61 people of a university department.

    Collected by Magnani, Micenkova and Rossi (2013). It needs pandas.

    Parameters
    ----------
    data_home : path, optional
        As in :func:`fetch_nations`.

    Returns
    -------
    dict
        ``ties`` is a table with the columns ``person``, ``other`` and ``kind``, which names each
        tie once. ``people`` has each person's research ``group`` and ``role``. There are also
        ``reference`` and ``DESC``, and all are attributes too.

    Examples
    --------
    >>> tlog.datasets.fetch_aucs().ties.shape
    (620, 3)
    """
    pandas, text = (
        optional_import("pandas", "labels"),
        cached_file("aucs.mpx", data_home).read_text(),
    )
    actors, edges = map(io.StringIO, text.partition("#ACTORS")[2].split("#EDGES"))
    ties = pandas.read_csv(edges, names=["person", "other", "kind"])
    return Record(
        ties=ties[ties.person < ties.other].reset_index(drop=True),  # the file has both directions
        people=pandas.read_csv(actors, names=["person", "group", "role"], index_col="person"),
        reference="Magnani, Micenkova and Rossi (2013), as in the R package multinet.",
        DESC="Who works, writes, lunches, spends leisure or is a Facebook friend with whom.",
    )


def fetch_zoo(data_home: DataHome = None) -> Record:
    """Fetch Forsyth's 101 animals, with 15 yes-or-no traits, their legs and their class.

    The file is from the R package mlbench, under the GPL-2. Reading it needs the ``data`` extra.

    Parameters
    ----------
    data_home : path, optional
        As in :func:`fetch_nations`.

    Returns
    -------
    dict
        ``traits`` is a pandas table of animals by Boolean traits. ``legs`` and ``classes`` are
        Series over the same animals. There are also ``reference`` and ``DESC``, and all are
        attributes too.

    Examples
    --------
    >>> tlog.datasets.fetch_zoo().traits.shape
    (101, 15)
    """
    path = cached_file("Zoo.rda", data_home)
    table = optional_import("rdata", "data").read_rda(path)["Zoo"]
    table = table.rename(index=str, columns=str).rename_axis(index="animal", columns="trait")
    return Record(
        traits=table.drop(columns=["legs", "type"]).astype(bool),
        legs=table["legs"].astype(int),
        classes=table["type"].rename("class"),
        reference="Forsyth's Zoo data, as in the R package mlbench.",
        DESC="Which animal has which trait, and the class to which it belongs.",
    )
