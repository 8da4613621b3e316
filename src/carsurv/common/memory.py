"""Doing a piece of work once, for as long as the data that it is about live."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

from carsurv.common.errors import unknown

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


class OnDemand(Mapping[str, T]):
    """Each value is worked out when it is first asked for."""

    def __init__(self, kind: str, names: Iterable[str], compute: Callable[[str], T]) -> None:
        self._kind, self._names, self._compute = kind, list(names), compute
        self.found: dict[str, T] = {}

    def __getitem__(self, name: str) -> T:
        if name not in self._names:
            raise KeyError(unknown(self._kind, str(name), self._names))
        if name not in self.found:
            self.found[name] = self._compute(name)
        return self.found[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def changed(self, change: Callable[[T], Any]) -> "OnDemand[Any]":
        return OnDemand(self._kind, self._names, lambda name: change(self[name]))
