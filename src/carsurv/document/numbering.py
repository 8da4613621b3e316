"""Numbers for a document's tables and figures, and how its text cites them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from carsurv.common.text import joined
from carsurv.document.blocks import Block, Picture
from carsurv.document.table import Table


class Numbering:
    def __init__(self, prefix: str = "") -> None:
        """An appendix has a `prefix`, as in Table A1."""
        self._prefix, self._counts = prefix, Counter[str]()

    def _next(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind} {self._prefix}{self._counts[kind]}"

    def _numbered(self, block: Block) -> Block:
        if isinstance(block, Table):
            return replace(block, number=self._next("Table"))
        return block._replace(number=self._next("Figure")) if isinstance(block, Picture) else block

    def __call__(self, blocks: Iterable[Block]) -> list[Block]:
        return list(map(self._numbered, blocks))


def cited(blocks: Sequence[Block]) -> str:
    return joined(each.number for each in blocks if isinstance(each, Table | Picture))
