"""The decorators that compile kernels, and a cache for them that is safe to share.

numba's own cache misses edits to a kernel's helpers in other files, writes beside the source,
can mix up two signatures saved at once, raises on a full disk, and runs damaged machine code.
This one does none of those.
"""

import fcntl
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from platformdirs import user_cache_path

from carsurv.numerics.source import source_digest

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: sums keep their order and NaN keeps its meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def cache_folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("carsurv"))


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


class _SharedCache(FunctionCache):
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
                return super().load_overload(sig, target_context)
        except Exception:  # Unpickling what another version wrote can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._locked():
            self._discard_if_damaged()
            super().save_overload(sig, data)
            self._record.write_bytes(self._checksums())


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code between runs."""
    compiled = numba.njit(**_OPTIONS)(function)
    folder = cache_folder() / source_digest(function.__module__)
    # The digest cannot see edits to a kernel outside carsurv, so that one is not cached.
    if function.__module__.startswith("carsurv.") and is_writable(folder):
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled._cache = _SharedCache(function)
        finally:
            numba.config.CACHE_DIR = usual
    return compiled


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: F) -> F:
    """Compile a small function into the loop that calls it."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
