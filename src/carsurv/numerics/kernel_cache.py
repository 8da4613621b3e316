"""A cache of compiled kernels that is safe to share.

numba's own cache misses edits to a kernel's helpers in other files, writes beside the source,
compiles again for each installation, can mix up two signatures saved at once, raises on a full
disk, and runs damaged machine code. This one does none of those.
"""

import fcntl
import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.runtime import rtsys

from carsurv.common.digests import digest
from carsurv.numerics.cache_folder import folder_of, is_writable

# No kernel takes this long to compile, so its process must have been stopped.
_LONGEST_WAIT = 60


def _wait_for(lock: IO[str]) -> None:
    deadline = time.monotonic() + _LONGEST_WAIT
    while time.monotonic() < deadline:
        try:
            return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.01)


class _Locator(_CacheLocator):
    """Finds a kernel by its source's digest, wherever and whenever that was installed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._folder = folder_of(function.__module__) / f"numba-{numba.__version__}"
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self:
        return cls(function)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> None:
        """An edit changes the folder, so nothing in it goes stale."""

    def get_disambiguator(self) -> str:
        return str(self._line)


class _ByDigest(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class SharedCache(FunctionCache):
    _impl_class = _ByDigest

    @contextmanager
    def alone_with(self, signature: Any) -> Iterator[None]:
        """Wait for any other process that is compiling the same, and so find its result."""
        name = f"{self._impl.filename_base}.{digest(str(signature))}.lock"
        with ExitStack() as held:
            with suppress(OSError):
                _wait_for(held.enter_context(Path(self.cache_path, name).open("a")))
            yield

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with Path(self.cache_path, "lock").open("a") as lock:
            with suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _files(self) -> list[Path]:
        """The kernel's index and the machine code of each signature."""
        return sorted(Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"))

    def _checksums(self) -> bytes:
        return b"".join(hashlib.sha256(path.read_bytes()).digest() for path in self._files())

    @property
    def _record(self) -> Path:
        return Path(self.cache_path, f"{self._impl.filename_base}.sha256")

    def _discard_if_damaged(self) -> None:
        if not self._record.exists() or self._record.read_bytes() != self._checksums():
            for path in self._files():
                path.unlink()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            with self._locked():
                self._discard_if_damaged()
                # numba's own method first loads the whole compiler, which machine code never needs.
                rtsys.initialize(target_context)
                return self._load_overload(sig, target_context)
        except Exception:  # Unpickling what another version wrote can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._locked():
            self._discard_if_damaged()
            super().save_overload(sig, data)
            self._record.write_bytes(self._checksums())


def cache_for(function: Callable[..., Any]) -> SharedCache | None:
    # The digest cannot see edits to a kernel outside carsurv, so that one is not cached.
    if not function.__module__.startswith("carsurv."):
        return None
    cache = SharedCache(function)
    return cache if is_writable(Path(cache.cache_path)) else None
