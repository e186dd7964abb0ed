"""Less code for scanfit's named tuples, in which kernels get their dozens of arrays.

Numba takes a tuple apart word by word at every call, and again to count references. That made over half
of all the instructions that it wrote for us. Other people's named tuples are left as they are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import types
from numba.core.datamodel import models
from numba.extending import register_model


class _Whole:
    fe_type: Any
    get_value_type: Callable[[], Any]
    _dmm: Any

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value

    def traverse(self, builder: Any) -> list[tuple[Any, Any]]:
        """The members whose references are counted. Of an array, that is its owner alone."""
        counted = []
        for place, kind in enumerate(self.fe_type):
            model = self._dmm[kind]
            if isinstance(kind, types.Array):
                owner = model.get_field_position("meminfo")
                counted.append((model.get_type(owner), partial(builder.extract_value, idx=[place, owner])))
            elif model.contains_nrt_meminfo():
                counted.append((kind, partial(builder.extract_value, idx=place)))
        return counted


class _MixedTuple(_Whole, models.TupleModel):  # type: ignore[misc]
    pass


class _UniformTuple(_Whole, models.UniTupleModel):  # type: ignore[misc]
    pass


def keep_tuples_whole() -> None:
    register_model(types.NamedTuple)(partial(_choose, _MixedTuple, models.TupleModel))
    register_model(types.NamedUniTuple)(partial(_choose, _UniformTuple, models.UniTupleModel))


def _choose(ours: Any, usual: Any, manager: Any, kind: Any) -> Any:
    return (ours if kind.instance_class.__module__.startswith("scanfit.") else usual)(manager, kind)
