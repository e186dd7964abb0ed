"""A Numba pipeline for functions that only kernels call.

Numba optimises every function and makes machine code for it, and does both again in each caller up
the chain. This leaves them to the kernel at the top, which halves the time to compile. It leans on
Numba's internals, so it is used only with the releases that it is known to suit.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler


class _LinkOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    codegen = SimpleNamespace(set_env=lambda *_: None)  # only Python objects would need an environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


LINK_ONLY = {"pipeline_class": _Pipeline} if (0, 61) <= numba.version_info.short <= (0, 68) else {}
