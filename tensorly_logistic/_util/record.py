"""Results come as dictionaries whose items are also attributes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any


class Record(dict[str, Any]):
    """The items of this dictionary are also attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"No {name!r} here. Available: {', '.join(self)}.") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return list(self)


class WrittenThrough(dict[Any, Any]):
    """This dict hands itself to its owner whenever an item is set. Its copies are plain."""

    def __init__(self, items: Mapping[Any, Any], write: Callable[[dict[Any, Any]], None]) -> None:
        super().__init__(items)
        self._write = write

    def __setitem__(self, key: Any, value: Any) -> None:
        self._write({**self, key: value})
        super().__setitem__(key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
