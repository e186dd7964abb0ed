"""Hints from a kernel to LLVM."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def keep_compact(_: Any) -> Any:
    """Do not unroll or vectorise the loops of the calling function, or of those that are merged into it.

    For bookkeeping whose loops run a few times, such as over the sides of a box. Widening those
    gains nothing, and is most of the time that LLVM takes over them.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), generate
