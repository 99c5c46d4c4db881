"""Reading and writing the sparse arrays of SciPy, pydata sparse and PyTorch."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.axes import Axes, check_shape
from .._core.backend import NUMPY, backend_of, to_host
from .._core.checks import package_of
from .base import Indices
from .listed import ListedTensor, read_absent
from .signs import to_signs


def is_sparse(array: Any) -> bool:
    if backend_of(array) == "pytorch":
        return "sparse" in str(array.layout)
    return package_of(array) in ("scipy", "sparse") and hasattr(array, "nnz")


def _entries(array: Any) -> tuple[Indices, np.ndarray, Any]:
    """Coordinates, values and the fill value. Repeated cells are not yet merged."""
    if backend_of(array) == "pytorch":
        merged = array.detach().to_sparse_coo().coalesce()
        if merged.dense_dim():
            raise ValueError("Hybrid sparse tensors are not supported. Make every mode sparse.")
        return list(to_host(merged.indices(), np.int64)), to_host(merged.values()), 0
    if package_of(array) == "sparse":
        listed = array.asformat("coo")
        return list(listed.coords), listed.data, listed.fill_value
    listed = array.tocoo()
    return getattr(listed, "coords", None) or (listed.row, listed.col), listed.data, 0


def from_sparse(
    array: Any, *, absent: Any = None, zero_samples: int | str = "auto"
) -> ListedTensor:
    """Say how to read a sparse array. Without these options it can be passed as it is.

    Parameters
    ----------
    array : SciPy sparse array, pydata sparse array or sparse torch tensor
        Stored values are 0, 1 or NaN. Repeated cells add up, as in those libraries.
    absent : {"zero", "missing"}, optional
        What cells that are not stored are. By default they have the array's fill value,
        usually zero. With "missing", stored zeros are the observed zeros.
    zero_samples : "auto", "all" or int
        Where absent cells are zeros: "all" makes every sum exact, at a cost in proportion
        to all cells. A number uses the ones and a weighted sample of that many zeros.
        "auto" is "all" up to 100 million cells, and beyond that twice the number of
        ones, or a million if that is more.

    Returns
    -------
    ListedTensor

    Examples
    --------
    >>> from scipy.sparse import coo_matrix
    >>> tlog.from_sparse(coo_matrix(([1, 0], ([0, 1], [0, 2]))), absent="missing")
    ListedTensor of 2 (mode 0) x 3 (mode 1): 1 ones, 1 zeros, 4 missing
    """
    if not is_sparse(array):
        raise TypeError(
            f"from_sparse needs a sparse array, not {type(array).__name__}. "
            f"Pass dense arrays to the fit as they are."
        )
    shape = tuple(map(int, array.shape))
    check_shape(shape)
    indices, values, fill = _entries(array)
    if values.dtype.kind not in "biuf" or not (fill in (0, 1) or np.isnan(fill)):
        raise ValueError(
            f"A sparse array must hold 0, 1 or NaN, "
            f"but has {values.dtype} values and the fill value {fill}."
        )
    keys, cell = np.unique(np.ravel_multi_index(tuple(indices), shape), return_inverse=True)
    totals: np.ndarray = np.bincount(cell, values, len(keys))
    totals = totals > 0 if values.dtype == bool else totals
    signs = to_signs(
        NUMPY, totals, None, lambda at: tuple(map(int, np.unravel_index(keys[at], shape)))
    )
    default = int(fill == 0) - int(fill == 1)
    return ListedTensor._of(Axes(shape), keys, signs, read_absent(absent, default), zero_samples)


def sparse_like(original: Any, indices: Indices, values: np.ndarray) -> Any:
    """An array of the original's library and shape, with zeros elsewhere."""
    shape = tuple(original.shape)
    if backend_of(original) == "pytorch":
        import torch

        tensor = torch.sparse_coo_tensor(np.array(indices), values, shape, check_invariants=False)
        return tensor.to(original.device).coalesce()
    if package_of(original) == "sparse":
        import sparse

        return sparse.COO(np.array(indices), values, shape).asformat(original.format)
    return type(original.tocoo())((values, tuple(indices)), shape=shape).asformat(original.format)
