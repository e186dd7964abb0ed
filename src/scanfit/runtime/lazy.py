"""A package's public names, each imported when it is first used, so that a small run starts quickly."""

import ast
import inspect
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

from scanfit.runtime.errors import InputError


def lazy_names(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for a package whose `__init__.py` lists its imports under `if TYPE_CHECKING:`."""
    require_jit(os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"))
    module = sys.modules[package]
    homes = {
        name.name: node.module
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom) and node.module
        for name in node.names
    }

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        value = getattr(import_module(homes[name]), name)
        setattr(module, name, value)
        return value

    return find, lambda: sorted({*vars(module), *module.__all__})


def require_jit(disabled: object) -> None:
    if disabled:
        raise InputError("scanfit needs Numba's JIT compiler, which NUMBA_DISABLE_JIT turns off. Unset that variable.")
