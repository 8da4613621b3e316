"""The decorators that compile kernels."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from carsurv.common.errors import InputError
from carsurv.numerics.kernel_cache import cache_for

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: sums keep their order and NaN keeps its meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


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


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code between runs."""
    if numba.config.DISABLE_JIT:
        raise InputError(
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
