"""Save models as .npz files, and load them."""

from __future__ import annotations

import io
import json
import os
import shutil
import stat
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._families import custom
from .._io.align import cell_numbers, read_sizes
from .._io.covariates import read_covariates
from .._model.base import (
    LowRankModel,
    axes_of,
    offset_of,
    record_of,
    spec_of,
    with_record,
    with_spec,
)
from .._model.gradients import mapped
from .._model.kinds import as_model
from .._model.side import SidePrior
from .._rows.prior import with_all_pools
from .._util.backend import Placement, active_ops, result_dtype
from .._util.checks import check_flag
from .._util.listed_numbers import CellNumbers, Withheld, typical_weight
from .._util.types import ModelLike, TensorLike
from .migrations import file_state
from .schema import FORMAT, VERSION, State, check_shapes, decoded, encoded, model_from, state_of

_ON_THE_BACKEND = ("weights", "core", "factors", "main_effects", "background_weights", "background")


def save(model: ModelLike, path: str | os.PathLike[str], *, with_data: bool = False) -> None:
    """Write a model to ``path``, exactly as named, as an .npz file without pickles.

    Offset, labels, settings and any posterior are included. If writing fails, a file
    already at ``path`` stays as it was. It keeps its permissions, and a link is followed.

    Parameters
    ----------
    model : a CP or Tucker model
    path : path
    with_data : bool
        Whether to include each cell's covariates, weight, trials and exposure. Without them a file
        is fit to share, and the loaded model asks for them by name where it needs them.

    Examples
    --------
    >>> tlog.save((np.ones(1), [np.ones((2, 1)), np.ones((3, 1))]), "model.npz")
    """
    fitted, target = as_model(model), Path(path).expanduser()
    state = state_of(fitted if check_flag("with_data", with_data) else _without_data(fitted))
    state["offset"] = offset_of(fitted)
    if isinstance(state.get("family"), custom.Family):  # a file holds no code
        state["family"] = None
    arrays: dict[str, Any] = {}
    header = {key: encoded(v, None if key == "info" else key, arrays) for key, v in state.items()}
    arrays["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    if not (folder := Path(os.path.realpath(target)).parent).is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    with _atomic_write(target) as stream:
        np.savez_compressed(stream, **arrays)


def load(
    path: str | os.PathLike[str],
    *,
    family: custom.Family | None = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    cell_weights: TensorLike | None = None,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
) -> Any:
    """Read a model that :func:`save` wrote, onto the active backend.

    Parameters
    ----------
    path : path
    family : families.Family, optional
        A file holds no code, so a model of your own ``Family`` needs it again.
    covariates, cell_weights, trials, exposure : optional
        Those of the fit, for a model that was saved without them.

    Examples
    --------
    >>> tlog.save((np.ones(1), [np.ones((2, 1)), np.ones((3, 1))]), "model.npz")
    >>> tlog.load("model.npz").shape
    (2, 3)
    """
    header, arrays = _contents(path)
    if (needs_family := header.get("family", "") is None) != isinstance(family, custom.Family):
        verb = "needs" if needs_family else "does not take"
        raise ValueError(f"The model in {path} {verb} your own Family as load's family=.")
    with _damage_reported(path):
        model = _model_in(header, arrays, family)
    return _with_data(model, covariates, cell_weights, trials, exposure)


def _withheld(numbers: CellNumbers, name: str) -> CellNumbers:
    """Return a stand-in for numbers by cell. One number for all cells is merely a setting."""
    if numbers is None or isinstance(numbers, Withheld) or numbers.size == 1:
        return numbers
    return Withheld(numbers.shape, name, typical_weight(numbers) if name == "cell_weights" else 1.0)


def _without_entities(prior: SidePrior) -> SidePrior:
    bases = [
        replace(each, landmarks=Withheld(each.landmarks.shape, f"entities' {each.source}"))
        if each.are_entities
        else each
        for each in prior.bases
    ]
    return replace(prior, bases=tuple(bases))


def _without_data(model: LowRankModel) -> LowRankModel:
    """Return the model without anything from which a cell's or an entity's record can be read."""
    spec, record = spec_of(model), record_of(model)
    sizes = _withheld(spec.sizes, spec.family.sized_by or "trials and exposure")
    weights, covariates = _withheld(spec.cell_weights, "cell_weights"), spec.covariates
    if covariates is not None:
        names = (f"covariates[{name!r}]" for name in covariates.names)
        covariates = replace(covariates, values=tuple(map(_withheld, covariates.values, names)))
    are_counted = weights is not spec.cell_weights or (
        sizes is not spec.sizes and spec.family.sized_by != "exposure"
    )
    if are_counted and record.slice_counts and not record.is_outdated:
        # The slices' counts add up their weights and trials, so only the pools that they gave stay.
        seen = [1.0 * (counts > 0) for counts in record.slice_counts]
        record = replace(with_all_pools(model), slice_counts=seen)
    elif are_counted:
        record = replace(record, slice_counts=())
    sides = {mode: _without_entities(prior) for mode, prior in record.sides.items()}
    model = with_spec(
        model, replace(spec, sizes=sizes, cell_weights=weights, covariates=covariates)
    )
    return with_record(model, replace(record, sides=sides, fibre_totals=None))


def _with_data(
    model: LowRankModel, covariates: Any, cell_weights: Any, trials: Any, exposure: Any
) -> LowRankModel:
    spec, axes = spec_of(model), axes_of(model)

    def given_back(own: CellNumbers, given: CellNumbers, name: str) -> CellNumbers:
        if given is not None and not isinstance(own, Withheld):
            raise ValueError(f"The file lacks no {name}. Leave that out.")
        return own if given is None else given

    sizes = (
        read_sizes(spec.family, axes, trials, exposure)
        if trials is not None or exposure is not None
        else None
    )
    weights = cell_numbers(cell_weights, "cell_weights", axes)
    spec = replace(
        spec,
        sizes=given_back(spec.sizes, sizes, "trials or exposure"),
        cell_weights=given_back(spec.cell_weights, weights, "cell_weights"),
    )
    own = spec.covariates
    values = dict(zip(own.names, own.values, strict=True)) if own else {}
    for name, given in read_covariates(covariates, {}, axes).items():
        values[name] = given_back(values.get(name), given, f"covariates[{name!r}]")
    return with_spec(
        model, replace(spec, covariates=own and replace(own, values=tuple(values.values())))
    )


@contextmanager
def _damage_reported(path: Any) -> Iterator[None]:
    try:
        yield
    except ImportError:  # labels that need pandas
        raise
    except Exception as error:  # zipfile, NumPy and json raise errors of every kind
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Restore it from a copy."
        ) from error


def _contents(path: str | os.PathLike[str]) -> tuple[State, dict[str, np.ndarray]]:
    """Return the header and the other arrays of a file whose format this release knows."""
    header, arrays, is_newer = {}, {}, False
    with Path(path).expanduser().open("rb") as stream, _damage_reported(path):
        if b"PK".startswith(stream.read(2)):
            arrays = _read_archive(stream)
            header = dict(json.loads(arrays.pop("header").tobytes()) if "header" in arrays else {})
            is_newer = header.get("format") == FORMAT and header["version"] > VERSION
    if header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a model saved by tensorly_logistic.save. Check the path.")
    if is_newer:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than this release "
            f"reads ({VERSION}). Upgrade tensorly-logistic."
        )
    return header, arrays


def _model_in(header: State, arrays: dict[str, np.ndarray], family: Any) -> LowRankModel:
    state = decoded(header, arrays) if header["version"] == VERSION else file_state(header, arrays)
    if arrays:
        raise ValueError(f"arrays are misnamed: {sorted(arrays)}")
    put = Placement(active_ops(), result_dtype(state["factors"][0].dtype)).put
    state |= {key: mapped(put, state[key]) for key in _ON_THE_BACKEND if state.get(key) is not None}
    model = model_from(state if family is None else state | {"family": family})
    check_shapes(model)
    return model


def _read_archive(stream: BinaryIO) -> dict[str, np.ndarray]:
    """Read each member to its end, which verifies its checksum and its name."""
    arrays = {}
    with zipfile.ZipFile(stream) as archive:
        stream.seek(-12 - len(archive.comment), os.SEEK_END)  # the count in the closing record
        if int.from_bytes(stream.read(2), "little") != len(archive.infolist()):
            raise ValueError("its directory is incomplete")
        for member in archive.infolist():
            content = io.BytesIO(archive.read(member))
            if member.filename.endswith(".npy"):
                arrays[member.filename[:-4]] = np.lib.format.read_array(content, allow_pickle=False)
                if content.read(1):
                    raise ValueError(f"{member.filename} is longer than it declares")
    return arrays


def _copy_access(old: os.stat_result, draft: Path) -> None:
    with suppress(AttributeError, OSError):  # on Windows, or for another user's file
        os.chown(draft, -1, old.st_gid)
        os.chown(draft, old.st_uid, -1)
    draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file as ``open(path, "wb")`` does, following links and keeping permissions.

    A failure leaves the old file in place.
    """
    old = path.stat() if path.exists() else None
    if old is not None and not (stat.S_ISREG(old.st_mode) and os.access(path, os.W_OK)):
        with path.open("wb") as stream:  # a pipe or a device, or else the usual error
            yield stream
        return
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None and old.st_nlink > 1:  # replacing it would cut its hard links
            shutil.copyfile(draft, path)
            return
        if old is not None:
            _copy_access(old, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
