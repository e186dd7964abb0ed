"""Numba's compiler, with the work that our kernels do not need left out.

Numba optimises every function and makes machine code for it, and does both again in each caller up
the chain. Here a function that only kernels call is merely tidied, and the kernel at the top is
optimised once, as a whole program.
"""

import gc
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import codegen, compiler

_OWN_PASSES = hasattr(codegen.CPUCodegen, "_pass_builder") and numba.version_info.short >= (0, 62)


class _Tidied(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Variables go into registers, which shrinks the code severalfold, and reference counts cancel."""
        if not _OWN_PASSES:
            return super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())


class _CalleeLibrary(_Tidied):
    codegen = SimpleNamespace(set_env=lambda *_: None)  # only Python objects would need an environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(_Tidied):
    def _optimize_final_module(self) -> None:
        """Callees become private, so that LLVM can drop the many fields of a named tuple that they do not use."""
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        if not _OWN_PASSES:
            return super()._optimize_final_module()
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = False
        tuning.loop_unrolling = False  # it doubles the time to make machine code, and our loops are short
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        """The compiler makes millions of objects, and would spend a tenth of its time seeking garbage among them."""
        self.state.library = self._library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class CalleeCompiler(_Compiler):
    """For a function that only kernels call. It gets no machine code of its own."""

    _library = _CalleeLibrary


class KernelCompiler(_Compiler):
    """For a function that is called from Python, or by its address."""

    _library = _KernelLibrary


def ignore_literals(dispatcher: Any) -> None:
    """Numba would otherwise compile a function again for each constant that it is passed."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template(tuple(map(numba.types.unliteral, args)), keywords)
