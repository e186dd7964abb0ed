"""All that Numba freezes when it compiles a function: its code, and the values of the names that it reads."""

from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


class _Same:
    """Equal only for the very same object, which it keeps alive so that no other can take its place."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def snapshot(function: Any) -> Hashable:
    """A key that is equal for two functions only if they would compile to the same code."""
    if not isinstance(function, FunctionType):
        return _Same(function)
    names = sorted(set(_names(function.__code__)))
    read = [function.__globals__.get(name) for name in names]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return function.__code__, _frozen((*read, *enclosed, function.__defaults__), names, ())


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _frozen(value: Any, names: list[str], within: tuple[ModuleType, ...]) -> Hashable:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, int | float | complex | str | None):
        return repr(value)
    if isinstance(value, tuple):
        return type(value), *(_frozen(item, names, within) for item in value)
    if isinstance(value, ModuleType) and value not in within:  # as in `settings.RATE`
        return _frozen(tuple(map(vars(value).get, names)), names, (*within, value))
    return _Same(value)
