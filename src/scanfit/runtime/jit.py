"""The one place that sets Numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from scanfit.runtime.compiler.forks import fork_between_compilations
from scanfit.runtime.compiler.pipeline import CalleeCompiler, KernelCompiler, ignore_literals
from scanfit.runtime.compiler.store import cached, cached_c_function
from scanfit.runtime.compiler.tuples import keep_tuples_whole
from scanfit.runtime.lazy import require_jit

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "error_model": "numpy",  # a division by zero gives infinity: an exception in a parallel loop can vanish
    "fastmath": {"contract", "reassoc", "nsz"},  # not "nnan" or "ninf", which would remove tests for NaN and infinity
    "forceinline": False,  # Numba would otherwise hand a caller's setting down
}
_CALLEE = {"no_cpython_wrapper": True, "pipeline_class": CalleeCompiler}

require_jit(numba.config.DISABLE_JIT)
fork_between_compilations()
keep_tuples_whole()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return cached(_compile(function, _nrt=True, pipeline_class=KernelCompiler), function)


def driver(function: Function) -> Function:
    """Compile a `kernel` with a `prange` loop. See `tasks` for the only one."""
    return cached(_compile(function, _nrt=True, parallel=True), function)


def c_function(function: Callable[..., Any], signature: Any, allocates: bool) -> Any:
    """Compile, or load from the cache, a function that is called by its address."""
    return cached_c_function(function, signature, _OPTIONS | {"_nrt": allocates})


def uncached_c_function(function: Callable[..., Any], signature: Any) -> Any:
    """As `c_function`, for a closure over a user's code, which Numba cannot cache."""
    return numba.cfunc(signature, error_model="numpy", _nrt=True)(function)


def routine(function: Function) -> Function:
    """Compile a function that kernels call and that allocates."""
    return _compile(function, _nrt=True, **_CALLEE)


def leaf(function: Function) -> Function:
    """Compile a function that kernels call and that neither allocates nor returns arrays.

    It keeps no reference counts: those are atomic, and would cost more than a small fit does.
    """
    return _compile(function, _nrt=False, **_CALLEE)


def inline(function: Function) -> Function:
    """Compile a `leaf` that is always merged into its caller."""
    return _compile(function, _nrt=False, forceinline=True, **_CALLEE)


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS | options)(function)
    ignore_literals(compiled)
    return cast(Function, compiled)
