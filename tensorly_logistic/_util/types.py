"""These are the types of public arguments."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, ParamSpec, Protocol, TypeVar, cast, overload

from numpy.typing import ArrayLike
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor


class HasShape(Protocol):
    """This is an array or a table of any library, or a ListedTensor."""

    @property
    def shape(self) -> Sequence[int]: ...


TensorLike = HasShape | ArrayLike | Sequence[HasShape]
ModelLike = CPTensor | TuckerTensor | tuple[ArrayLike | None, Sequence[HasShape]]
Mode = Hashable  # a position or a name
Modes = Mode | Iterable[Mode] | Iterable[Iterable[Mode]]
Labels = Sequence[Hashable] | HasShape
ByComponent = float | Sequence[float] | None
Limits = float | Sequence[ByComponent] | Mapping[Any, ByComponent] | None

Arguments = ParamSpec("Arguments")
Model = TypeVar("Model")


class FitFunction(Protocol[Arguments, Model]):  # type: ignore[misc]
    """This tells editors that a fit returns a pair only with ``return_errors=True``."""

    @overload
    def __call__(
        self, *args: Any, return_errors: Literal[True], **kwargs: Any
    ) -> tuple[Model, list[float]]: ...
    @overload
    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Model: ...


@dataclass
class Returning(Generic[Model]):
    """This decorator only gives a fitting function its type."""

    kind: type[Model]

    def __call__(self, function: Callable[Arguments, object]) -> FitFunction[Arguments, Model]:
        return cast("FitFunction[Arguments, Model]", function)
