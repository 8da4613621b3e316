"""The decorators that compile kernels, and a cache of compiled kernels that is safe to share.

numba's own cache misses edits to a kernel's helpers in other files, writes beside the source,
compiles again for each installation, numbers its files so that two writers can mix them up, raises
on a full disk, and runs damaged machine code. This one does none of those.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import numba
from filelock import FileLock
from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from carsurv.common.digests import digest
from carsurv.common.errors import InputError
from carsurv.common.files import replacing
from carsurv.numerics.cache_folder import folders_of, is_writable

# No kernel takes this long to compile, so its process must have been stopped.
_LONGEST_WAIT = 60
_CHECKSUM_BYTES = 32
F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: sums keep their order and NaN keeps its meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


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


class _Aligned(JITCodeLibrary):
    """Code whose stack starts on a cache line.

    Lanes that do not fit in registers are kept on the stack. The system aligns that to 16 bytes
    only, at random, so in half of all processes they would straddle cache lines and be slower.
    """

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.alignstack = 64
                # llvmlite writes that only beside a named attribute. numba's code never throws.
                function.attributes.add("nounwind")
        super().add_ir_module(module)


class _OnlyLinked(_Aligned):
    """Code that is optimized and assembled only as a part of each kernel that calls it."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                self._shared_module.get_function(function.name).linkage = "linkonce_odr"
                function.linkage = "available_externally"


class _KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _Aligned(self.state.targetctx.codegen(), name)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _HelperCompiler(Compiler):
    """numba would optimize and assemble a helper by itself, and again in each of its callers."""

    def define_pipelines(self) -> Any:
        name = self.state.func_id.func_qualname
        self.state.library = _OnlyLinked(self.state.targetctx.codegen(), name)
        return super().define_pipelines()


class _NoCompiler(InputError, ImportError):
    """A module with a kernel cannot be imported. The fork server passes over that in silence."""


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code between runs."""
    if numba.config.DISABLE_JIT:
        raise _NoCompiler(
            "NUMBA_DISABLE_JIT is set, but carsurv's kernels use vector instructions and cannot "
            "run as plain Python; unset it"
        )
    compiled = numba.njit(pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    load_or_compile, cache = compiled.compile, cache_for(function)

    def in_turn(signature: Any) -> Any:
        with cache.alone_with(signature) if cache else nullcontext():
            return load_or_compile(signature)

    compiled.compile, compiled._cache = in_turn, cache or compiled._cache
    return compiled


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return numba.njit(pipeline_class=_HelperCompiler, no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: F) -> F:
    """Compile a small function into the loop that calls it."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(pipeline_class=_HelperCompiler, **options)(function)


def in_any_order(function: F) -> F:
    """As `inline`, for a sum that may be taken in several parts at once, as BLAS takes it."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "fastmath": {"contract", "reassoc"}}
    return numba.njit(pipeline_class=_HelperCompiler, forceinline=True, **options)(function)
