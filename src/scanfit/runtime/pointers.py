"""Calls through function pointers inside kernels.

A compiled function that is passed as an argument defeats Numba's cache, and one that is called by
name is optimised again in every caller up the chain. A `Callback` is compiled once and called by its
address, with a pointer to a named tuple that holds its data. Numba cannot read a bool through such
a pointer, so flags in these tuples are integers.
"""

import struct
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from scanfit.runtime.fingerprints import module_fingerprint
from scanfit.runtime.jit import c_function


class Callback:
    """A function `f(data, *arguments)` that finds its named tuple at `data[0]`."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], allocates: bool) -> None:
        self._function, self._arguments, self._allocates = function, arguments, allocates
        self._compiled: dict[Any, Any] = {}
        module_fingerprint(function.__code__.co_filename)

    def address(self, example: tuple[Any, ...]) -> int:
        """The address of the code for data that has the types of `example`. It returns a float."""
        key = _outline(example)
        if key not in self._compiled:
            signature = types.float64(types.CPointer(numba.typeof(example)), *self._arguments)
            self._compiled[key] = c_function(self._function, signature, self._allocates)
        return int(self._compiled[key].address)


def _outline(value: Any) -> Any:
    """All that decides a value's Numba type, found far faster than the type itself."""
    if isinstance(value, np.ndarray):
        return (
            value.dtype,
            value.ndim,
            value.flags.c_contiguous,
            value.flags.writeable,
        )
    return (type(value), *map(_outline, value)) if isinstance(value, tuple) else type(value)


class Packed:
    """A named tuple of arrays, integers and floats, laid out in memory as kernels hold it.

    So Python can hand any job to one compiled driver. The arrays have no owner on the compiled side,
    which makes counting references to them free; this object keeps them alive.
    """

    def __init__(self, value: tuple[Any, ...]) -> None:
        self.value, self._words = value, np.array(_words(value), np.int64)
        self.address = int(self._words.ctypes.data)


def _words(value: Any) -> list[int]:
    if isinstance(value, np.ndarray):  # Numba's arystruct: owner, parent, size, item size, data, shape, strides
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
    if isinstance(value, tuple):
        return [word for item in value for word in _words(item)]
    if isinstance(value, float):
        return [struct.unpack("q", struct.pack("d", value))[0]]
    if type(value) not in (int, np.int64):
        raise TypeError(f"Cannot pack a {type(value).__name__}.")
    return [int(value)]


@intrinsic
def pointer_to(_: Any, value: Any) -> Any:
    """The address of a copy of `value` on the caller's stack. Follow its last use with `keep(value)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slot = cgutils.alloca_once(builder, context.get_data_type(value))
        context.pack_value(builder, value, args[0], slot)
        return builder.ptrtoint(slot, context.get_value_type(types.intp))

    return types.intp(value), generate


@intrinsic
def keep(_: Any, value: Any) -> Any:
    """Use a value, so that its arrays are not freed before this point."""
    return types.none(value), lambda context, *_: context.get_dummy_value()


@intrinsic
def call(_: Any, address: Any, data: Any, arguments: Any) -> Any:
    """Call a callback with a tuple of integers, floats and arrays.

    An array is passed as its first element's address.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.inttoptr(args[1], cgutils.voidptr_t)]
        for value, kind in zip(cgutils.unpack_tuple(builder, args[2]), arguments, strict=True):
            values.append(
                context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            )
        prototype = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)

    return types.float64(types.intp, types.intp, arguments), generate


@intrinsic
def view(_: Any, pointer: Any, size: Any) -> Any:
    """The vector at a pointer. Unlike `numba.carray`, this works where references are not counted."""
    kind = types.Array(pointer.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, item = (
            context.make_array(kind)(context, builder),
            context.get_constant(types.intp, pointer.dtype.bitwidth // 8),
        )
        context.populate_array(array, data=args[0], shape=[args[1]], strides=[item], itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(pointer, types.intp), generate
