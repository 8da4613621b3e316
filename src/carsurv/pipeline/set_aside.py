"""Copies of the files that a run would replace or delete, unless they are known to be ours."""

import shutil
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from carsurv.common.errors import listing
from carsurv.common.files import replacing
from carsurv.pipeline.layout import STATE
from carsurv.pipeline.receipts import checksum, recorded_checksums

_FOLDER = STATE / "altered"
_MOST_LISTED = 12


def _copy(path: Path, its_checksum: str) -> Path:
    """An earlier copy with other contents stays."""
    names = (f"{path.stem}-{k}{path.suffix}" if k > 1 else path.name for k in count(1))
    places = (_FOLDER / path.with_name(name) for name in names)
    copy = next(place for place in places if checksum(place) in (None, its_checksum))
    copy.parent.mkdir(parents=True, exist_ok=True)
    if not copy.exists():
        with replacing(copy) as temporary:
            temporary.touch(0o600)
            shutil.copyfile(path, temporary)
            shutil.copymode(path, temporary)
    return copy


class SetAside:
    def __init__(self) -> None:
        self._recorded, self._folder = recorded_checksums(), Path.cwd()
        self._untold: dict[Path, Path] = {}

    def keep(self, paths: Iterable[Path]) -> None:
        for path in paths:
            found = checksum(path)
            if found and found not in self._recorded.get(path, []) and path.stat().st_size:
                self._untold[path] = _copy(path, found)

    def news(self) -> Iterator[str]:
        """Of the copies that were made since it was last asked."""
        copies, self._untold = self._untold, {}
        for path in copies.keys() & self._recorded.keys():
            yield (
                f"{path} has changed since it was written, and a run makes it again. Its copy is "
                f"{self._folder / copies.pop(path)}."
            )
        if copies:
            yield (
                f"A run replaces or removes {listing(copies, _MOST_LISTED)}, which carsurv has no "
                f"record of writing here. Copies are in {self._folder / _FOLDER}."
            )
