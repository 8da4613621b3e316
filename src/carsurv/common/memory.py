"""Doing a piece of work once, for as long as the data that it is about live."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")


class Remembering:
    @cached_property
    def _memory(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Neither the key nor the result may refer to `self`: a cycle would keep it in memory."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def remembered(self) -> Iterable[tuple[Hashable, Any]]:
        return self._memory.items()

    def remember(self, key: Hashable, value: Any) -> None:
        self._memory[key] = value
