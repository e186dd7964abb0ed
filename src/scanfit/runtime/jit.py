"""The one place that sets Numba's options and chooses the cache folder."""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCE_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (scanfit[\w.]+) import (\w*)", re.MULTILINE)
# Without "nnan" and "ninf", which would remove tests for NaN and infinity.
_FASTMATH = {"contract", "reassoc", "nsz"}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(_compile(function, _nrt=True), function)


def driver(function: Function) -> Function:
    """Compile a `kernel` with a `prange` loop. See `tasks` for the only one."""
    # OpenMP's threads would spin between loops, which is ruinous when two runs share the cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    return _cached(_compile(function, _nrt=True, parallel=True), function)


def c_function(function: Callable[..., Any], signature: Any, allocates: bool) -> Any:
    """Compile, or load from the cache, a function that is called by its address."""
    options = {"error_model": "numpy", "fastmath": _FASTMATH, "_nrt": allocates, "forceinline": False}
    compiled = _cached(CFunc(function, (signature.args, signature.return_type), {}, options), function)
    compiled.compile()
    return compiled


def uncached_c_function(function: Callable[..., Any], signature: Any) -> Any:
    """As `c_function`, for a closure over a user's code, which Numba cannot cache."""
    return numba.cfunc(signature, error_model="numpy", _nrt=True)(function)


def routine(function: Function) -> Function:
    """Compile a function that kernels call and that allocates."""
    return cast(Function, _compile(function, _nrt=True, no_cpython_wrapper=True))


def leaf(function: Function) -> Function:
    """Compile a function that kernels call and that neither allocates nor returns arrays.

    It keeps no reference counts: those are atomic, and would cost more than a small fit does.
    """
    return cast(Function, _compile(function, _nrt=False, no_cpython_wrapper=True))


def inline(function: Function) -> Function:
    """Compile a `leaf` that is always merged into its caller."""
    return cast(Function, _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True))


class _FirstCompilation(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            print(
                "Compiling for this machine. That takes up to a minute, and only the first run needs it.",
                file=sys.stderr,
            )

    def on_end(self, _: Any) -> None:
        pass


@cache
def announce_compiling() -> None:
    """Say so on stderr, once, if a kernel has to be compiled."""
    event.register("numba:run_pass", _FirstCompilation())


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options.setdefault("forceinline", False)  # Numba would otherwise hand a caller's setting down
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=_FASTMATH, no_cfunc_wrapper=True, **options)(
        function
    )
    if hasattr(compiled, "get_call_template"):  # or Numba would compile it again for each constant that it is passed
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, keywords: template(tuple(map(numba.types.unliteral, args)), keywords)
    return compiled


def _cached(dispatcher: Any, function: Callable[..., Any]) -> Any:
    """Cache in a folder named for all that the module imports, or not at all if none is writable.

    Numba's own check looks at one file, and would miss a change to a callee in another.
    """
    users_choice = numba.config.CACHE_DIR
    with suppress(OSError, RuntimeError):
        folder = cache_root() / _fingerprint(function.__code__.co_filename)
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            numba.config.CACHE_DIR = str(folder)
            dispatcher.enable_caching()
    numba.config.CACHE_DIR = users_choice
    return dispatcher


def cache_root() -> Path:
    if chosen := os.environ.get("SCANFIT_CACHE_DIR"):
        return Path(chosen)
    base = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "scanfit"


@cache
def _fingerprint(file: str) -> str:
    sources: dict[Path, str] = {}
    pending = [Path(file)]
    while pending:
        path = pending.pop()
        if path not in sources and path.is_file():
            sources[path] = path.read_text(encoding="utf-8")
            for module, name in _IMPORT.findall(sources[path]):
                folder = _SOURCE_ROOT.joinpath(*module.split("."))
                pending += [folder.with_suffix(".py"), folder / f"{name}.py"]
    return hashlib.sha256(repr(sorted(sources.values())).encode()).hexdigest()[:16]
