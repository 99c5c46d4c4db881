"""Results come as dictionaries whose items are also attributes."""

from __future__ import annotations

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
