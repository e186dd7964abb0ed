"""The one place that sets Numba's options and chooses the cache folder."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc

from scanfit.runtime.linking import LINK_ONLY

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
    return cast(Function, _compile(function, _nrt=True, no_cpython_wrapper=True, **LINK_ONLY))


def leaf(function: Function) -> Function:
    """Compile a function that kernels call and that neither allocates nor returns arrays.

    It keeps no reference counts: those are atomic, and would cost more than a small fit does.
    """
    return cast(Function, _compile(function, _nrt=False, no_cpython_wrapper=True, **LINK_ONLY))


def inline(function: Function) -> Function:
    """Compile a `leaf` that is always merged into its caller."""
    return cast(Function, _compile(function, _nrt=False, no_cpython_wrapper=True, **LINK_ONLY, forceinline=True))


class _FirstCompilation(event.Listener):
    """Logs once that a kernel is being compiled. A user's formula takes only a moment, and does not count."""

    def on_start(self, started: Any) -> None:
        if (started.data["module"], started.data["qualname"]) in _slow_to_compile and not getattr(self, "done", False):
            self.done = True
            logging.getLogger("scanfit.compiling").warning(
                "Compiling for this machine. That takes up to a minute, and only the first run needs it."
            )

    def on_end(self, _: Any) -> None:
        pass


_slow_to_compile: set[tuple[str, str]] = set()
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
    if function.__module__.startswith("scanfit."):
        _slow_to_compile.add((function.__module__, function.__qualname__))
    users_choice = numba.config.CACHE_DIR
    with suppress(OSError, RuntimeError):
        folder = cache_root() / _fingerprint(function.__code__.co_filename)
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            numba.config.CACHE_DIR = str(folder)
            dispatcher.enable_caching()
    numba.config.CACHE_DIR = users_choice
    return dispatcher


@cache
def cache_root() -> Path:
    """Where the home cannot be written, a private temporary folder serves."""
    if chosen := os.environ.get("SCANFIT_CACHE_DIR"):
        return Path(chosen)
    with suppress(OSError, RuntimeError):
        root = Path(numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "scanfit")
        root.mkdir(parents=True, exist_ok=True)
        if os.access(root, os.W_OK):
            return root
    user = os.getuid() if hasattr(os, "getuid") else 0
    (root := Path(tempfile.gettempdir(), f"scanfit-cache-{user}")).mkdir(0o700, exist_ok=True)
    if (found := root.lstat()).st_uid != user or (os.name == "posix" and found.st_mode & 0o077):
        raise OSError(f"{root} is not private, so the code in it cannot be trusted.")
    return root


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
