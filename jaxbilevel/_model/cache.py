"""What is derived from a model's structure alone, and so is kept from call to call."""

from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Cache:
    """It lives as long as the reading of its problem, so no entry can be stale."""

    def __init__(self) -> None:
        self._entries: dict[object, Any] = {}

    def kept(self, key: object, derive: Callable[[], Value]) -> Value:
        """Return the entry, derived at its first use. The key holds all else that it rests on."""
        if key not in self._entries:
            self._entries[key] = derive()
        return self._entries[key]
