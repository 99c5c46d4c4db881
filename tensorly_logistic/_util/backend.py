"""Wrap the active TensorLy backend, and add the few operations that TensorLy lacks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import scipy.special
import tensorly as tl

Tensor = Any  # an array of whichever backend is active

_BACKEND_OF_PACKAGE = {
    "numpy": "numpy",
    "torch": "pytorch",
    "jax": "jax",
    "jaxlib": "jax",
    "tensorflow": "tensorflow",
    "cupy": "cupy",
    "paddle": "paddle",
}


class Ops:
    """These are one backend's operations. This base class is the fallback for any backend.

    Holding the backend, rather than calling ``tl.*``, keeps worker threads and
    NumPy-only inputs independent of which backend is active.
    """

    def __init__(self, name: str, backend: Any) -> None:
        self.name = name
        self.compiles = name == "jax"
        self.has_row_updates = name in ("numpy", "pytorch", "jax")  # `sum_rows` and `add_to_rows`
        self._backend = backend

    def __getattr__(self, operation: str) -> Any:
        function = getattr(self._backend, operation)
        setattr(self, operation, function)
        return function

    def send(self, array: np.ndarray, device: Any = None) -> Tensor:
        """Move a NumPy array to the backend, keeping its type."""
        return self._backend.tensor(array, dtype=array.dtype)

    def fetch(self, tensor: Tensor) -> np.ndarray:
        return np.asarray(self._backend.to_numpy(tensor))

    def cast(self, tensor: Tensor, dtype: str) -> Tensor:
        return tensor.astype(dtype)

    def placed(self, tensor: Tensor, dtype: str, device: Any) -> Tensor:
        """Return `cast`, on this device if the backend does not move arrays by itself."""
        return self.cast(tensor, dtype)

    def dtype(self, tensor: Tensor) -> str:
        return str(tensor.dtype.name)

    def device(self, tensor: Tensor) -> Any:
        return None

    def is_accelerator(self, device: Any) -> bool:
        return self.name == "cupy"

    def has_double(self, device: Any) -> bool:
        """Tell whether the device can hold float64."""
        return True

    def beside(self, tensor: Tensor, other: Tensor) -> Tensor:
        """Return ``tensor``, held where it can be combined with ``other`` cell by cell."""
        return tensor

    def gathered(self, tensor: Tensor) -> Tensor:
        """Return ``tensor``, whole on its `device`."""
        return tensor

    def detach(self, tensor: Tensor) -> Tensor:
        return tensor

    def is_tracked(self, tensor: Tensor) -> bool:
        """Tell whether the framework follows what is done with an array, as for its gradient."""
        return False

    def has_gradient(self, tensor: Tensor) -> bool:
        """Tell whether an array has values, and also a derivative that NumPy would drop."""
        return False

    def is_traced(self, tensor: Tensor) -> bool:
        """Tell whether an array stands for values that are not known yet."""
        return False

    def eagerly(self) -> AbstractContextManager[Any]:
        """Return a context in which known arrays give known results, even during a trace."""
        return nullcontext()

    def on_host(self, function: Callable[..., np.ndarray], size: int, *tensors: Tensor) -> Tensor:
        """Return a vector from a NumPy function of some arrays, which has no gradient."""
        return self.send(function(*map(self.fetch, tensors)))

    def summed(self, total: Callable[[Tensor], Tensor], with_slope: Any, x: Tensor) -> Tensor:
        """Return ``total(x)``. A backend may take it and its gradient from ``with_slope(x)``."""
        return total(x)

    def find_device(self, device: Any) -> Any:
        """Return the device that a user has named."""
        if device not in (None, "cpu"):
            raise ValueError(f"The {self.name} backend takes no device. Leave it out.")
        return None

    def moved(self, tensor: Tensor, dtype: str, device: Any) -> Tensor:
        """Return a copy in another float type or on another device, with any gradient."""
        return self.send(self.fetch(tensor).astype(dtype), device)

    def softplus(self, x: Tensor) -> Tensor:
        return self.log1p(self.exp(-self.abs(x))) + self.clip(x, 0, None)

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def special(self, name: str, x: Tensor) -> Tensor:
        """Apply the function that ``scipy.special`` knows by this name."""
        return self.send(getattr(scipy.special, name)(self.fetch(x)))

    def log1p(self, x: Tensor) -> Tensor:
        return self.log(1 + x)

    def expm1(self, x: Tensor) -> Tensor:
        return self.special("expm1", x)

    def look_up(self, table: np.ndarray, places: Tensor) -> Tensor:
        """Return the entries of a vector on the host, at integer places on the device."""
        return self.send(table.take(self.fetch(places)))

    def padded_size(self, size: int) -> int:
        """Return the size to which arrays of varying size should be padded."""
        return size

    def sum_rows(self, values: Tensor, places: Tensor, count: int) -> Tensor:
        """Return ``count`` rows, each the sum of the rows of ``values`` with that place."""
        from scipy.sparse import csc_matrix

        entries = (np.ones(len(values), values.dtype), places, np.arange(len(values) + 1))
        return csc_matrix(entries, (count, len(values))) @ values

    def add_to_rows(self, table: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        """Return the table with values added to distinct rows. The old one becomes invalid."""
        table[rows] += values
        return table


class _NumPyOps(Ops):
    def send(self, array: np.ndarray, device: Any = None) -> Tensor:
        return array

    def fetch(self, tensor: Tensor) -> np.ndarray:
        return np.asarray(tensor)

    def log1p(self, x: Tensor) -> Tensor:
        """Add to the log what rounding lost. Without AVX-512, ``np.log1p`` is far slower."""
        if np.ndim(x) == 0:
            return np.log1p(x)
        lost = x.clip(-1.0, 1.0)
        whole = lost + 1
        whole -= 1
        lost -= whole
        lost += np.log(np.add(x, 1, out=whole), out=whole)
        return lost

    def cast(self, tensor: Tensor, dtype: str) -> Tensor:
        return tensor.astype(dtype, copy=False)

    def __reduce__(self) -> str:
        return "NUMPY"


class _TorchOps(Ops):
    def __init__(self, name: str, backend: Any) -> None:
        import torch

        super().__init__(name, backend)
        self._torch, self.empty_like = torch, torch.empty_like
        self._functions = import_module(".torch_functions", __package__)

    def send(self, array: np.ndarray, device: Any = None) -> Tensor:
        return self._torch.from_numpy(np.array(array, order="C")).to(device)

    def fetch(self, tensor: Tensor) -> np.ndarray:
        if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
            tensor = tensor.float()
        tensor = tensor.detach()
        if self._is_transformed(tensor):
            return self._functions.ToNumPy.apply(tensor)
        return tensor.cpu().numpy()

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        # Autocast would round the log-odds to half precision.
        if not self._torch.amp.is_autocast_available(left.device.type):
            return left @ right
        with self._torch.autocast(left.device.type, enabled=False):
            return left @ right

    def cast(self, tensor: Tensor, dtype: str) -> Tensor:
        return tensor.to(getattr(self._torch, dtype))

    def placed(self, tensor: Tensor, dtype: str, device: Any) -> Tensor:
        return tensor.to(device, getattr(self._torch, dtype))

    def dtype(self, tensor: Tensor) -> str:
        return str(tensor.dtype).removeprefix("torch.")

    def device(self, tensor: Tensor) -> Any:
        return tensor.device

    def is_accelerator(self, device: Any) -> bool:
        return device is not None and device.type != "cpu"

    def has_double(self, device: Any) -> bool:
        return device is None or device.type != "mps"

    def beside(self, tensor: Tensor, other: Tensor) -> Tensor:
        return tensor.to(other.device)

    def detach(self, tensor: Tensor) -> Tensor:
        return tensor.detach()

    def is_tracked(self, tensor: Tensor) -> bool:
        return self._is_transformed(tensor) or self.has_gradient(tensor)

    def has_gradient(self, tensor: Tensor) -> bool:
        goes_back = tensor.requires_grad and self._torch.is_grad_enabled()
        return goes_back or self._has_tangent(tensor)

    def is_traced(self, tensor: Tensor) -> bool:
        """Tell whether torch.vmap maps over an array, which then hides an axis."""
        return bool(self._torch.func.debug_unwrap(tensor).ndim > tensor.ndim)

    def _is_transformed(self, tensor: Tensor) -> bool:
        """Tell whether torch.func has wrapped an array. What it holds is never used."""
        return self._torch.func.debug_unwrap(tensor) is not tensor

    def _has_tangent(self, tensor: Tensor) -> bool:
        return self._torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None

    def summed(self, total: Callable[[Tensor], Tensor], with_slope: Any, x: Tensor) -> Tensor:
        if self._is_transformed(x) or self._has_tangent(x):
            return total(x)
        return self._functions.KnownSlope.apply(x, total, with_slope)

    def find_device(self, device: Any) -> Any:
        return None if device is None else self._torch.device(device)

    def moved(self, tensor: Tensor, dtype: str, device: Any) -> Tensor:
        return tensor.to(device, getattr(self._torch, dtype), copy=True)

    def softplus(self, x: Tensor) -> Tensor:
        return self._torch.nn.functional.softplus(x, threshold=36)

    def special(self, name: str, x: Tensor) -> Tensor:
        return getattr(self._torch.special, name)(x)

    def log1p(self, x: Tensor) -> Tensor:
        return x.log1p()

    def look_up(self, table: np.ndarray, places: Tensor) -> Tensor:
        return self._torch.from_numpy(table).to(places.device)[places.long()]

    def sum_rows(self, values: Tensor, places: Tensor, count: int) -> Tensor:
        return values.new_zeros((count, values.shape[1])).index_add_(0, places, values)

    def add_to_rows(self, table: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        return table.index_add_(0, rows, values)


class _JaxOps(Ops):
    """These use jax.numpy, since TensorLy's JAX backend switches on x64 for the process."""

    def __init__(self) -> None:
        import jax.scipy.special

        super().__init__("jax", jax.numpy)
        self._jax = jax
        self._add_in_place = jax.jit(lambda a, rows, b: a.at[rows].add(b), donate_argnums=0)

    def send(self, array: np.ndarray, device: Any = None) -> Tensor:
        return self._jax.device_put(array, device)

    def fetch(self, tensor: Tensor) -> np.ndarray:
        check_untraced(tensor)
        array = np.asarray(tensor)
        return array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        # By default, accelerators multiply float32 in a lower precision.
        return self._backend.matmul(left, right, precision="highest")

    def device(self, tensor: Tensor) -> Any:
        return None if self.is_traced(tensor) else min(tensor.devices(), key=lambda each: each.id)

    def is_traced(self, tensor: Tensor) -> bool:
        return isinstance(tensor, self._jax.core.Tracer)

    is_tracked = is_traced

    def eagerly(self) -> AbstractContextManager[Any]:
        return self._jax.ensure_compile_time_eval()

    def on_host(self, function: Callable[..., np.ndarray], size: int, *tensors: Tensor) -> Tensor:
        result = self._jax.ShapeDtypeStruct((size,), tensors[0].dtype)
        return self._jax.pure_callback(
            lambda *arrays: function(*map(np.asarray, arrays)).astype(result.dtype),
            result,
            *map(self._jax.lax.stop_gradient, tensors),
            vmap_method="sequential",
        )

    def find_device(self, device: Any) -> Any:
        return self._jax.devices(device)[0] if isinstance(device, str) else device

    def moved(self, tensor: Tensor, dtype: str, device: Any) -> Tensor:
        return self._jax.device_put(tensor.astype(dtype), device)

    def softplus(self, x: Tensor) -> Tensor:
        return self._jax.nn.softplus(x)

    def has_double(self, device: Any) -> bool:
        return bool(self._jax.config.jax_enable_x64)

    def beside(self, tensor: Tensor, other: Tensor) -> Tensor:
        return self._jax.device_put(tensor, other.sharding)

    def gathered(self, tensor: Tensor) -> Tensor:
        return self._jax.device_put(tensor, self.device(tensor))

    def is_accelerator(self, device: Any) -> bool:
        return device is not None and device.platform != "cpu"

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return self._jax.jit(function)

    def special(self, name: str, x: Tensor) -> Tensor:
        return getattr(self._jax.scipy.special, name)(x)

    def log1p(self, x: Tensor) -> Tensor:
        return self._jax.numpy.log1p(x)

    def expm1(self, x: Tensor) -> Tensor:
        return self._jax.numpy.expm1(x)

    def look_up(self, table: np.ndarray, places: Tensor) -> Tensor:
        return self._backend.asarray(table)[places.astype("int32")]

    def padded_size(self, size: int) -> int:
        return 1 << max(size - 1, 63).bit_length()  # each new size is compiled anew

    def sum_rows(self, values: Tensor, places: Tensor, count: int) -> Tensor:
        return self._jax.ops.segment_sum(values, places, count)

    def add_to_rows(self, table: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        return self._add_in_place(table, rows, values)


NUMPY: Ops = _NumPyOps("numpy", np)


# Callers compare these by identity, and torch.compile would bypass functools.cache.
_OPS = {"numpy": NUMPY}


def _new_ops(name: str) -> Ops:
    if name == "jax":
        return _JaxOps()
    # Not through tl.backend_context: leaving one sets the default backend of every thread.
    return (_TorchOps if name == "pytorch" else Ops)(name, tl.backend.load_backend(name))


def ops_named(name: str) -> Ops:
    return _OPS.get(name) or _OPS.setdefault(name, _new_ops(name))


def active_ops() -> Ops:
    return ops_named(tl.get_backend())


def backend_of(array: Any) -> str | None:
    """Name the TensorLy backend that owns ``array``, without importing any."""
    packages = (kind.__module__.partition(".")[0] for kind in type(array).__mro__)
    return next((_BACKEND_OF_PACKAGE[p] for p in packages if p in _BACKEND_OF_PACKAGE), None)


def check_backend(array: Any, name: str, ops: Ops) -> None:
    if (owner := backend_of(array)) not in (None, ops.name):
        raise TypeError(
            f"{name} is a {owner} array, but TensorLy's backend is {tl.get_backend()!r}. Call "
            f"tensorly.set_backend({owner!r}), or convert it with tensorly.tensor."
        )


def ops_of(array: Any) -> Ops:
    return ops_named(backend_of(array) or "numpy")


def is_tracked(array: Any) -> bool:
    return backend_of(array) not in (None, "numpy") and ops_of(array).is_tracked(array)


def is_traced(array: Any) -> bool:
    return backend_of(array) == "jax" and ops_of(array).is_traced(array)


def has_values(array: Any) -> bool:
    """Tell whether an array can be copied to NumPy, as it cannot while it is traced or mapped."""
    return not ops_of(array).is_traced(array)


def check_untraced(array: Any) -> None:
    if is_traced(array):
        raise TypeError(
            "This runs in NumPy, so JAX cannot trace or differentiate it. Only a model's "
            "predictions, log_likelihood and deviance can be traced; a fit cannot. Call it "
            "outside of jax.jit, jax.grad and jax.vmap."
        )


def to_host(array: Any, dtype: Any = np.float64) -> np.ndarray:
    """Copy a factor-sized array of any backend to NumPy."""
    return np.array(ops_of(array).fetch(array), dtype=dtype, order="C")


def all_to_host(arrays: Iterable[Any]) -> list[np.ndarray]:
    return [to_host(array) for array in arrays]


@dataclass(frozen=True)
class Placement:
    """This is the backend, float type and device in which results are handed back."""

    ops: Ops
    dtype: str = "float64"
    device: Any = None

    def __post_init__(self) -> None:
        if not self.ops.has_double(self.device):
            object.__setattr__(self, "dtype", "float32")

    @classmethod
    def at_home(cls, home: tuple[str, Any] | None, dtype: str = "float64") -> Placement:
        """Return the active backend, with the device of ``home`` if that names the same backend."""
        backend, device = home or (None, None)
        return cls(active_ops(), dtype, device if backend == active_ops().name else None)

    @classmethod
    def like(cls, tensor: Tensor) -> Placement:
        ops = ops_of(tensor)
        tensor = tensor if backend_of(tensor) else np.asarray(tensor)  # such as a DataFrame
        return cls(ops, result_dtype(ops.dtype(tensor)), ops.device(tensor))

    def put(self, array: Any) -> Tensor:
        return self.ops.send(np.array(array, dtype=self.dtype), self.device)

    def adopt(self, tensor: Tensor) -> Tensor:
        """Do as `put` does, but leave an array that is already on this backend there."""
        owner = ops_of(tensor)
        stays = owner is self.ops and owner is not NUMPY
        return owner.cast(tensor, self.dtype) if stays else self.put(owner.fetch(tensor))


class Tracking(Placement):
    """Results for this placement are computed by its backend alone, so that gradients pass."""

    def put(self, array: Any) -> Tensor:
        if ops_of(array) is not self.ops:
            return super().put(to_host(array))
        return self.ops.placed(array, self.dtype, self.device)

    def adopt(self, tensor: Tensor) -> Tensor:
        return self.put(tensor)

    def index(self, positions: Any) -> Tensor:
        return (
            positions if is_traced(positions) else self.ops.send(np.asarray(positions), self.device)
        )


def result_dtype(dtype: Any) -> str:
    """Return the float type of results, which is float32 for half precision too."""
    is_narrow = str(dtype).startswith(("float32", "float16", "bfloat16", "float8"))
    return "float32" if is_narrow else "float64"


def within(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Clip without the checks of NumPy's own function, which cost more than a short array does."""
    return np.minimum(np.maximum(values, low), high)
