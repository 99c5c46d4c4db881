"""Load real tensors, tables and knowledge graphs, or fetch pinned files of them into a cache."""

from __future__ import annotations

import io
import os
import tarfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl

from .._cells.listing import ListedTensor, Listing
from .._families.base import SIGNS
from .._util.backend import to_host
from .._util.checks import optional_import
from .._util.labels import Axes, label_array
from .._util.results import Record

SOURCE = (
    "https://raw.githubusercontent.com/probcomp/hierarchical-irm/"
    "b84686071dc6c4e19a261c23422dbc16c279a718/examples/datasets/"
)
SHA256 = {
    "aucs.mpx": "9deedf656b79d4ee7367976f896e483f5a221600b1c3dea1bbc2536e1aef532c",
    "Zoo.rda": "43d6f7a85197e3f5f5e7ae92091b72fc730fe48de0bd1a4973fba953a3696255",
    "dnations.mat": "c8317e39bdf831957a3b3748c8b9135ea44f4d5afad2f735e0d61bef9fd7f5ab",
    "alyawarradata.mat": "0e3b39e139291e4efd5e62faa55896ca96c70cd0c925da0d0a3b92d330883cb0",
    "hangzhou.mat": "55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d",
    "uml.mat": "451db269162875d0f6ca00e0ffddee2e26f4781770cd98fdfcea5210756bb5f6",
    "codex-s/test.txt": "27127fcb34688c4778e88a39ef3c9b540807da846021e9d9685660ac1838aca1",
    "codex-s/test_negatives.txt": (
        "d3fb32c41f3be26d09484ace571965806f1ade0ca712551b0de684c283cdbb22"
    ),
    "codex-s/train.txt": "64f93b7f314f3936a6f65739721429db3f6a7c8f5a1e1104ec3bb544f7434f59",
    "codex-s/valid.txt": "3831c0e57daef03c3a18cdd1a72e370b496f696c5218883d35c7d2ab8a6a772c",
    "codex-s/valid_negatives.txt": (
        "c1d84860d6ee786419f1f118d0e9479c6614283b3e267afc158734389036901f"
    ),
    "WN18RR.tar.gz": "1eb9152f804c140d163462c0d49f65e5a0b30ab5fbb375c5e3353c11a6249060",
}
# Files from elsewhere, by how their names begin. Each address is pinned to a commit.
_OTHER_SOURCES = {
    "aucs": "https://raw.githubusercontent.com/cran/multinet/"
    "8b5fea840ac559cb1281d1e9bf5e6dc9a18a1e9d/inst/extdata/",
    "Zoo": "https://raw.githubusercontent.com/cran/mlbench/"
    "a6ad5ce6cccb46dcaa5df2a6e184aaae97077817/data/",
    "codex-s/": "https://raw.githubusercontent.com/tsafavi/codex/"
    "3132e426c2a6b643b70bad679905a3a6270be440/data/triples/",
    "WN18RR": "https://raw.githubusercontent.com/TimDettmers/ConvE/"
    "f3c0eb286025410fa5b4c04696c918264163d0ca/",
}
# Files whose name in the cache is not that at their source.
_ADDRESSES = {
    "hangzhou.mat": "https://raw.githubusercontent.com/xinychen/transdim/"
    "99a31275f12504f59b0c3d3debd50fea92b2e973/datasets/Hangzhou-data-set/tensor.mat"
}
_TIMEOUT = 30  # seconds
_RETRIES = 2

DataHome = str | os.PathLike[str] | None

_KEMP = (
    "Kemp, Tenenbaum, Griffiths, Yamada and Ueda (2006). Learning systems of concepts with an "
    "infinite relational model. AAAI."
)

_DIMS = ("head", "relation", "tail")
_SPLITS = ("train", "valid", "test")


def _address(name: str) -> str:
    source = next((s for start, s in _OTHER_SOURCES.items() if name.startswith(start)), SOURCE)
    return _ADDRESSES.get(name, source + name)


def cached_file(name: str, data_home: DataHome) -> Path:
    """Return the path of a verified copy, which is downloaded if there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in a notebook, its progress bar would ask for widgets
        import pooch

    folder = data_home or os.environ.get("TENSORLY_LOGISTIC_DATA")
    folder = Path(folder or pooch.os_cache("tensorly-logistic")).expanduser()
    files = pooch.Pooch(folder, "", {name: SHA256[name]}, {name: _address(name)}, _RETRIES)
    try:
        return Path(files.fetch(name, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT)))
    except (OSError, ValueError) as error:  # the latter is a wrong checksum
        raise OSError(
            f"Could not fetch {name} ({error}). Download {_address(name)} and save it as "
            f"{folder / name}, or point data_home= or TENSORLY_LOGISTIC_DATA at a folder that "
            "holds it."
        ) from error


class Dataset(Record):
    @property
    def labelled(self) -> Any:
        """This is the tensor with its names and labels: a DataArray, or a graph's list of facts.

        Ticks that repeat cannot name slices, so they become a further coordinate, and the slices
        are numbered as "#0", "#1" and so on.
        """
        if isinstance(self.tensor, ListedTensor):
            return self.tensor
        dims = self.get("dims") or [f"mode {mode}" for mode in range(len(self.tensor.shape))]
        coords = {}
        for dim, ticks in zip(dims, self.get("ticks", ()), strict=False):
            if len(set(ticks)) < len(ticks):
                coords[f"{dim}_group"], ticks = (
                    (dim, list(ticks)),
                    [f"#{k}" for k in range(len(ticks))],
                )
            coords[dim] = dim, list(ticks)
        return optional_import("xarray", "labels").DataArray(
            to_host(self.tensor, None), coords, dims
        )

    def __dir__(self) -> list[str]:
        return [*self, "labelled"]


def load_serology() -> Record:
    """Load COVID-19 antibody measurements: 438 samples x 6 antigens x 11 receptors.

    This is TensorLy's bundled serology tensor (Tan et al., 2021; Zohar et al., 2020).
    A cell is 1 where the sample lies above the mean of that antigen and receptor.

    Returns
    -------
    dict
        With ``tensor`` on the active backend, ``dims``, ``ticks`` (labels by mode; for
        samples, the patient's status), ``reference`` and ``DESC``, also as attributes.
        The attribute ``labelled`` is the tensor as a DataArray, in which that status is the
        coordinate ``samples_group``.

    Examples
    --------
    >>> tlog.datasets.load_serology().tensor.shape
    (438, 6, 11)
    """
    from tensorly.datasets import load_covid19_serology

    source = load_covid19_serology()
    levels = to_host(source.tensor)
    return Dataset(
        source,
        tensor=tl.tensor((levels > levels.mean(axis=0)).astype(float)),
        DESC="COVID-19 serology: whether a sample lies above the mean of each measurement.",
    )


def _read(name: str, data_home: DataHome) -> dict[str, Any]:
    from scipy.io import loadmat

    return dict(loadmat(cached_file(name, data_home), squeeze_me=True))


def _relations(values: np.ndarray, dims: list[str], items: Any, kinds: Any, **notes: str) -> Record:
    return Dataset(
        tensor=tl.tensor(np.ascontiguousarray(values, float)),
        dims=dims,
        ticks=[[str(label) for label in labels] for labels in (items, items, kinds)],
        **notes,
    )


def fetch_nations(data_home: DataHome = None) -> Record:
    """Fetch relations between states, 1950 to 1965: 14 nations x 14 nations x 56 relations.

    Collected by Rummel, and binarised by Kemp et al. (2006). Missing cells, among them
    the diagonal, are NaN.

    Parameters
    ----------
    data_home : path, optional
        The cache folder. The default is ``$TENSORLY_LOGISTIC_DATA``, or else
        ``tensorly-logistic`` in the platform's cache folder. The file is downloaded only if no
        sound copy is there.

    Returns
    -------
    dict
        As :func:`load_serology` does.

    Examples
    --------
    >>> tlog.datasets.fetch_nations().ticks[0][:3]
    ['Brazil', 'Burma', 'China']
    """
    file = _read("dnations.mat", data_home)
    return _relations(
        file["R"],
        ["actor", "target", "relation"],
        file["countrynames"],
        file["relnnames"],
        reference=f"Rummel, The Dimensionality of Nations project. {_KEMP}",
        DESC="Whether one nation stands in a political relation to another.",
    )


def fetch_kinship(data_home: DataHome = None) -> Record:
    """Fetch Denham's Alyawarra kinship: 104 speakers x 104 relatives x 26 terms.

    The ticks are numbers, as the source has no names. See :func:`fetch_nations` for
    the parameter and the result.

    Examples
    --------
    >>> tlog.datasets.fetch_kinship().tensor.shape
    (104, 104, 26)
    """
    values = _read("alyawarradata.mat", data_home)["Rs"]
    return _relations(
        values,
        ["speaker", "relative", "term"],
        range(values.shape[0]),
        range(values.shape[2]),
        reference=f"Denham, Alyawarra kinship terms. {_KEMP}",
        DESC="Whether one person uses a kinship term for another.",
    )


def fetch_umls(data_home: DataHome = None) -> Record:
    """Fetch the UMLS medical ontology of McCray et al.: 135 x 135 concepts x 49 relations.

    See :func:`fetch_nations` for the parameter and the result.

    Examples
    --------
    >>> tlog.datasets.fetch_umls().dims
    ['subject', 'object', 'relation']
    """
    file = _read("uml.mat", data_home)
    return _relations(
        file["Rs"],
        ["subject", "object", "relation"],
        file["names"],
        file["relnames"],
        reference=f"McCray et al., the UMLS ontology. {_KEMP}",
        DESC="Whether one biomedical concept stands in a relation to another.",
    )


def fetch_hangzhou(data_home: DataHome = None) -> Record:
    """Fetch passengers of the Hangzhou metro: 80 stations x 25 days x 108 time slots.

    The stations have no names. See :func:`fetch_nations` for the parameter and the result.

    Examples
    --------
    >>> tlog.datasets.fetch_hangzhou().tensor.shape
    (80, 25, 108)
    """
    counts = _read("hangzhou.mat", data_home)["tensor"]
    return Dataset(
        tensor=tl.tensor(np.ascontiguousarray(counts, float)),
        dims=["station", "day", "slot"],
        ticks=[[f"station {k}" for k in range(80)], list(range(25)), list(range(108))],
        reference="Hangzhou metro passenger data, doi:10.5281/zenodo.3145403, as a tensor by "
        "Xinyu Chen.",
        DESC="The number of passengers at a station in each time slot of 25 days.",
    )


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
