"""A cache of compiled kernels that is safe to share.

numba's own cache misses edits to a kernel's helpers in other files, writes beside the source,
compiles again for each installation, numbers its files so that two writers can mix them up, raises
on a full disk, and runs damaged machine code. This one does none of those.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numba
from filelock import FileLock
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from carsurv.common.digests import digest
from carsurv.common.files import replacing
from carsurv.numerics.cache_folder import folders_of, is_writable

# No kernel takes this long to compile, so its process must have been stopped.
_LONGEST_WAIT = 60
_CHECKSUM_BYTES = 32


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


class _Files:
    """One kernel's machine code. A file is named by all that its code depends on.

    Each is written whole and begins with its checksum, so no reader or writer needs a lock.
    """

    def __init__(self, module: str, stem: str) -> None:
        self._module, self._stem = module, stem

    @property
    def _folders(self) -> list[Path]:
        return [folder / f"numba-{numba.__version__}" for folder in folders_of(self._module)]

    def _name(self, key: Any) -> str:
        """numba's key has the signature, the processor and its features, and the bytecode."""
        return f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()}.nbc"

    def to_write(self, name: str) -> Path | None:
        return next((folder / name for folder in self._folders if is_writable(folder)), None)

    def load(self, key: Any) -> Any:
        name = self._name(key)
        for folder in self._folders:
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:_CHECKSUM_BYTES] == _checksum(name, code := stored[_CHECKSUM_BYTES:]):
                    return pickle.loads(code)
        return None

    def save(self, key: Any, data: Any) -> None:
        if path := self.to_write(self._name(key)):
            code = dumps(data)
            with suppress(OSError), replacing(path) as temporary:
                temporary.write_bytes(_checksum(path.name, code) + code)


class _Locator(_CacheLocator):
    """It only names a kernel. `_Files` knows the folders, which an edit to the source changes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._line = function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self:
        return cls(function)

    def get_disambiguator(self) -> str:
        return str(self._line)

    def get_cache_path(self) -> str:
        return ""

    def ensure_cache_path(self) -> None: ...

    def get_source_stamp(self) -> None: ...


class _ByDigest(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class SharedCache(FunctionCache):
    _impl_class = _ByDigest

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(function.__module__, self._impl.filename_base)

    @contextmanager
    def alone_with(self, signature: Any) -> Iterator[None]:
        """Wait for any other process that is compiling the same, and so find its result."""
        name = f"{self._impl.filename_base}.{digest(str(signature))}.lock"
        with ExitStack() as held:
            if path := self._cache_file.to_write(name):
                with suppress(OSError):  # Without the lock, each process compiles for itself.
                    held.enter_context(FileLock(path, _LONGEST_WAIT, fallback_to_soft=False))
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba's own method first loads the whole compiler, which machine code never needs.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling what another version wrote can raise anything.
            return None


def cache_for(function: Callable[..., Any]) -> SharedCache | None:
    # The digest cannot see edits to a kernel outside carsurv, so that one is not cached.
    return SharedCache(function) if function.__module__.startswith("carsurv.") else None
