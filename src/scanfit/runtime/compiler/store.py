"""Machine code to and from scanfit's cache, in place of Numba's own.

Numba's cache misses a change to a callee in another file, shares one index between processors, stops
a run when it is damaged or full, is not used when it is read-only, and sets up the whole compiler, SciPy
included, before it loads anything.
"""

import logging
import pickle
import sys
from collections.abc import Callable
from functools import cache as once
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from scanfit.runtime import cache
from scanfit.runtime.compiler.pipeline import KernelCompiler
from scanfit.runtime.fingerprints import digest, module_fingerprint

compiled_here: list[str] = []  # the functions that this process did not find in the cache


def cached(compiled: Any, function: Callable[..., Any]) -> Any:
    compiled._cache = _Store(function)
    return compiled


def cached_c_function(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """As `numba.cfunc`, which would compile before its cache could be replaced."""
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options, KernelCompiler)
    cached(compiled, function).compile()
    return compiled


class _Store(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = module_fingerprint(function.__code__.co_filename)

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._entry(signature, context)
        if name and (content := cache.read(name)):
            try:
                parts = pickle.loads(content)
            except (ImportError, AttributeError):  # a named tuple among the arguments has moved
                pass
            else:
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *parts)
        if self._function.__module__.startswith("scanfit."):  # a user's formula takes only a moment
            compiled_here.append(f"{self._function.__module__}.{self._function.__qualname__}")
            _announce()
        context.refresh()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name = self._entry(signature, result.target_context)
        if name and not result.library.has_dynamic_globals:  # those are addresses in this process
            # Callees' environments serve only Python objects, and to load them imports much of Numba.
            *parts, _environments = result._reduce()
            cache.write(name, serialize.dumps((*parts, ())))

    def _entry(self, signature: Any, context: Any) -> str | None:
        function = self._function
        if self._source is None:
            return None
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = int(numba.config.OPT), numba.config.BOUNDSCHECK, numba.config.DEBUGINFO_DEFAULT
        machine = digest(context.codegen().magic_tuple(), tools, settings)
        closure = [serialize.dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        arguments = [_describe(kind) for kind in getattr(signature, "args", signature)]
        code = digest(self._source, function.__module__, function.__code__.co_firstlineno, closure, arguments)
        return f"{machine[:12]}/{function.__name__.strip('<>')}-{code}"


def _describe(kind: Any) -> Any:
    """A type's own name leaves out the names of a tuple's fields."""
    if isinstance(kind, types.CPointer):
        return "pointer", _describe(kind.dtype)
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        return owner.__module__, owner.__qualname__, kind.fields, [_describe(member) for member in kind]
    return [_describe(member) for member in kind] if isinstance(kind, types.BaseTuple) else str(kind)


@once
def _announce() -> None:
    logging.getLogger("scanfit.compiling").warning(
        "Compiling for this machine. That takes up to a minute, and only the first run needs it."
    )
