"""Named tuples that kernels pass by their address.

Numba passes a named tuple by value, word by word, and a `System` or a workspace has hundreds of words. Most of
the time to compile then goes on code that copies them. A reference is one word, and its fields are read as the
tuple's are, so a kernel is written alike for both. A field that is itself a named tuple gives another reference.

An array that is read through a reference has no owner: the tuple that it came from must outlive it.
"""

import hashlib
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model, typeof_impl


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, record: Any) -> None:
        self.record = record
        # The name becomes part of every symbol, and the record's own runs to thousands of letters.
        digest = hashlib.sha256(record.name.encode()).hexdigest()[:12]
        super().__init__(f"{record.instance_class.__name__}_at_{digest}")

    @property
    def key(self) -> Any:
        return self.record


class Referred(NamedTuple):
    """Stands for a reference to `record` in an example of a kernel's data, of which only the types matter."""

    record: tuple[Any, ...]


register_model(_Reference)(models.OpaqueModel)
typeof_impl.register(Referred)(lambda value, _: _Reference(numba.typeof(value.record)))


@intrinsic
def pointed_at(_: Any, pointer: Any) -> Any:
    """A reference to a callback's data, in place of the copy `data[0]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], cgutils.voidptr_t)

    return _Reference(pointer.dtype)(pointer), generate


@intrinsic
def refer_to(_: Any, record: Any) -> Any:
    """A reference to a copy of `record` on the caller's stack. Follow its last use with `keep(record)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slot = cgutils.alloca_once(builder, context.get_data_type(record))
        context.pack_value(builder, record, args[0], slot)
        return builder.call(_barrier(builder.module), [builder.bitcast(slot, cgutils.voidptr_t)])

    return _Reference(record)(record), generate


def _barrier(module: Any) -> Any:
    """A function that returns its pointer, unseen by LLVM, which might else read a field before it is written."""
    prototype = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(module, prototype, "scanfit_barrier")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        function.attributes.add("optnone")
        ir.IRBuilder(function.append_basic_block()).ret(function.args[0])
    return function


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        if name not in reference.record.fields:
            return None
        field = reference.record[reference.record.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    index = reference.record.fields.index(name)
    field = reference.record[index]
    record = builder.bitcast(address, context.get_data_type(reference.record).as_pointer())
    place = cgutils.gep_inbounds(builder, record, 0, index)
    if isinstance(field, types.BaseNamedTuple):
        return builder.bitcast(place, cgutils.voidptr_t)
    model = context.data_model_manager[field]
    if not isinstance(field, types.Array):
        return model.from_data(builder, _load_constant(builder, place))
    array = ir.Constant(model.get_value_type(), None)
    paths = [[model.get_field_position(part)] for part in ("nitems", "itemsize", "data")]
    paths += [[model.get_field_position(part), axis] for part in ("shape", "strides") for axis in range(field.ndim)]
    for path in paths:
        word = _load_constant(builder, cgutils.gep_inbounds(builder, place, 0, *path))
        array = builder.insert_value(array, word, path)
    return array


def _load_constant(builder: Any, place: Any) -> Any:
    """A tuple never changes. Told so, LLVM lifts the load out of loops that write to arrays."""
    word = builder.load(place)
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word
