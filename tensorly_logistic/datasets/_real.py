"""Load or fetch real tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorly as tl

from .._util.backend import to_host
from .._util.record import Record
from ._download import DataHome, cached_file
from ._record import Dataset

_KEMP = (
    "Kemp, Tenenbaum, Griffiths, Yamada and Ueda (2006). Learning systems of concepts with an "
    "infinite relational model. AAAI."
)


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
        ``~/.cache/tensorly-logistic``. The file is downloaded only if it is not there.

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
