"""What scanfit does with Numba's private parts. This is the whole list, and a test keeps it so.

Each use is covered by the upper pin on Numba in `pyproject.toml`. To raise the pin, run the tests
and `scripts/benchmarks/startup.py` with the new release.

========================================  ====================================================================
File                                      What it leans on
========================================  ====================================================================
`runtime/compiler/pipeline.py`            the compiler's passes, `JITCodeLibrary`, `get_call_template`
`runtime/compiler/tuples.py`              the data models of tuples and arrays
`runtime/compiler/store.py`               a dispatcher's `_cache`, `CFunc`, `CompileResult._reduce`, `rtsys`
`runtime/compiler/forks.py`               the compiler's lock, and `omppool.launch_threads`
`runtime/pointers.py`                     `cgutils`, and how arrays and tuples lie in memory
`runtime/references.py`                   `cgutils`, `AttributeTemplate`, and the data model of arrays
`curve/functions.py`                      `to_fixed_tuple`
`runtime/lanes.py`                        `cgutils`
========================================  ====================================================================
"""
