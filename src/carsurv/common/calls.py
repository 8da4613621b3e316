"""A test written as a call, such as `rmst(tau=24, variance=design)`: text in, settings out.

A value is a list in [...] or (...), text in quotes, or bare text. All values stay text, as they do
in a study file, so the settings decide what each one means.
"""

import re
from typing import Any, NamedTuple

from carsurv.common.errors import shorten

MOST_CHARACTERS = 2000
_MOST_DEPTH = 3
_NAME = re.compile(r"[^\s,()\[\]=]+(?: +[^\s,()\[\]=]+)*")
_CLOSING = {"(": ")", "[": "]"}


class WrittenCall(NamedTuple):
    text: str
    """As it was written."""
    name: str
    settings: dict[str, Any]


class _Reader:
    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(
                f"{shorten(text)!r} is past the limit of {MOST_CHARACTERS:,} characters"
            )
        self._text, self._at = text, 0

    def _expected(self, what: str) -> ValueError:
        rest = self._text[self._at :].strip()
        place = f"at {shorten(rest, 20)!r}" if rest else "at the end"
        return ValueError(f"in {shorten(self._text.strip())!r}, expected {what} {place}")

    def _next(self) -> str:
        """The next character that is not a space; empty at the end."""
        while self._text[self._at : self._at + 1].isspace():
            self._at += 1
        return self._text[self._at : self._at + 1]

    def _take(self, mark: str) -> bool:
        if found := self._next() == mark:
            self._at += 1
        return found

    def _name(self, what: str) -> str:
        self._next()
        if not (match := _NAME.match(self._text, self._at)):
            raise self._expected(what)
        self._at = match.end()
        return match[0]

    def _ends(self, closing: str) -> bool:
        """After an item: take a comma, the closing bracket or both."""
        has_comma = self._take(",")
        if self._take(closing):
            return True
        if not has_comma:
            raise self._expected(f"`,` or `{closing}`")
        return False

    def _bare(self) -> str:
        """Brackets of its own may hold commas, as in quantile_group(x, 4)."""
        start, depth = self._at, 0
        for mark in self._text[start:]:
            if not depth and mark in ",)]":
                break
            depth += (mark in "([") - (mark in ")]")
            self._at += 1
        if self._at == start:
            raise self._expected("a value")
        return self._text[start : self._at].strip()

    def _value(self, depth: int) -> Any:
        first = self._next()
        if first in ("'", '"'):
            start, end = self._at + 1, self._text.find(first, self._at + 1)
            self._at = len(self._text) if end < 0 else end + 1
            if end < 0:
                raise self._expected(f"a closing {first}")
            return self._text[start:end]
        if first not in _CLOSING:
            return self._bare()
        if depth >= _MOST_DEPTH:
            raise self._expected("a value, not a further list,")
        self._take(first)
        items, done = [], self._take(_CLOSING[first])
        while not done:
            items.append(self._value(depth + 1))
            done = self._ends(_CLOSING[first])
        return items

    def _call(self) -> WrittenCall:
        start, name, settings = self._at, self._name("a test's name"), {}
        done = not self._take("(") or self._take(")")
        while not done:
            before, key = self._at, self._name("a setting, such as tau=24,")
            if not self._take("="):
                self._at = before
                raise self._expected("a setting with its name, such as tau=24,")
            if key in settings:
                raise ValueError(
                    f"in {shorten(self._text.strip())!r}, {shorten(key)} is given twice"
                )
            settings[key] = self._value(0)
            done = self._ends(")")
        return WrittenCall(self._text[start : self._at].strip(), name, settings)

    def calls(self) -> list[WrittenCall]:
        calls = []
        while self._next():
            if not self._take(","):
                calls.append(self._call())
                if self._next() and not self._take(","):
                    raise self._expected("`,` or the end")
        return calls


def parse_calls(text: str) -> list[WrittenCall]:
    """The calls, or plain names, between commas. A mistake is a ValueError."""
    return _Reader(text).calls()
