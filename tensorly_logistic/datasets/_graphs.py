"""Fetch standard knowledge graphs, with their published splits."""

from __future__ import annotations

import tarfile
from collections.abc import Mapping

import numpy as np

from .._data.cells.listed import ListedTensor, Listing
from .._families.codings import SIGNS
from .._labels.axes import Axes
from .._labels.keys import label_array
from .._util.record import Record
from ._download import DataHome, cached_file
from ._record import Dataset

_DIMS = ("head", "relation", "tail")
_SPLITS = ("train", "valid", "test")


def _graph(texts: Mapping[str, str], **notes: str) -> Record:
    """Return a tensor for each text of tab-separated triples, over the labels of them all."""
    triples = {
        name: np.array([line.split("\t") for line in text.splitlines() if line]).T
        for name, text in texts.items()
    }
    everything = np.hstack(list(triples.values()))
    entities, relations = np.unique(everything[::2]), np.unique(everything[1])
    names = (entities, relations, entities)
    axes = Axes(tuple(map(len, names)), _DIMS, tuple(map(label_array, names)))

    def listed(columns: np.ndarray) -> ListedTensor:
        keys = np.unique(
            np.ravel_multi_index(tuple(map(np.searchsorted, names, columns)), axes.shape)
        )
        codes = np.full(len(keys), SIGNS.code_of(1))
        return ListedTensor(Listing.of(axes, keys, codes, SIGNS.code_of(0), shared=(0, 2)))

    tensors = {name: listed(columns) for name, columns in triples.items()}
    ticks = [labels.tolist() for labels in names]
    return Dataset(tensor=tensors["train"], **tensors, dims=list(_DIMS), ticks=ticks, **notes)


def fetch_codex_s(data_home: DataHome = None) -> Record:
    """Fetch CoDEx-S, drawn from Wikidata by Safavi and Koutra: 2034 entities, 42 relations.

    See :func:`fetch_nations` for the parameter.

    Returns
    -------
    dict
        ``train``, ``valid`` and ``test`` are tensors of facts over head, relation and tail, and
        ``tensor`` is ``train``. ``valid_negatives`` and ``test_negatives`` list, as ones, triples
        that the authors' annotators judged false. The rest is as in :func:`load_serology`.

    Examples
    --------
    >>> tlog.datasets.fetch_codex_s().train.shape
    (2034, 42, 2034)
    """
    names = (*_SPLITS, "valid_negatives", "test_negatives")
    return _graph(
        {name: cached_file(f"codex-s/{name}.txt", data_home).read_text("utf-8") for name in names},
        reference="Safavi and Koutra (2020). CoDEx: a comprehensive knowledge graph "
        "completion benchmark.",
        DESC="Facts from Wikidata, by their identifiers.",
    )


def fetch_wn18rr(data_home: DataHome = None) -> Record:
    """Fetch WN18RR, drawn from WordNet by Dettmers et al.: 40,943 entities, 11 relations.

    The result is as in :func:`fetch_codex_s`, without false triples. Some test facts name an
    entity that has no fact in ``train``.

    Examples
    --------
    >>> tlog.datasets.fetch_wn18rr().train.shape
    (40943, 11, 40943)
    """
    with tarfile.open(cached_file("WN18RR.tar.gz", data_home)) as archive:
        members = {
            member.name.rpartition("/")[2]: archive.extractfile(member) for member in archive
        }
        texts = {name: file.read().decode() for name in _SPLITS if (file := members[f"{name}.txt"])}
    return _graph(
        texts,
        reference="Dettmers et al. (2018). Convolutional 2D knowledge graph embeddings.",
        DESC="Relations between WordNet's sets of synonyms, by their offsets.",
    )
