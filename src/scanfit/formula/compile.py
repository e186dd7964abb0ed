"""Formulas as compiled functions of many points at once, cached across processes.

Each set of formulas becomes a module in the cache folder, named by the hash of its structure. A
second process finds the module and its machine code there, and compiles nothing.
"""

import linecache
import pickle
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from numba import types

from scanfit.formula.generate import generate
from scanfit.formula.parse import Term
from scanfit.runtime import cache as disk
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.fingerprints import digest, module_fingerprint
from scanfit.runtime.jit import c_function, inline, kernel
from scanfit.runtime.pointers import call

_GENERATOR = module_fingerprint(generate.__code__.co_filename)
_POINTER = types.CPointer(types.float64)
SIGNATURE = types.float64(
    types.voidptr, _POINTER, types.intp, types.intp, types.intp, _POINTER, _POINTER, _POINTER, types.intp
)


class Pointwise(NamedTuple):
    """A compiled function as kernels see it. Variables are numbered inputs first, and then parameters.

    The derivatives of output i are the slopes `first[i]` to `first[i + 1]`, by those `variables`.
    """

    address: int
    first: Ints
    variables: Ints

    def __reduce__(self) -> tuple[Any, ...]:
        """An address means nothing in another process."""
        return getattr, (_BY_ADDRESS[self.address], "pointwise")


_BY_ADDRESS: "WeakValueDictionary[int, Compiled]" = WeakValueDictionary()


@inline
def evaluate(
    function: Pointwise,
    inputs: Floats,
    start: int,
    stop: int,
    parameters: Floats,
    values: Floats,
    slopes: Floats,
    order: int,
) -> None:
    """Fill columns `start` to `stop` of `values` and, if `order` is 1, of `slopes`.

    All three arrays are equally wide.
    """
    call(
        function.address,
        0,
        (inputs, inputs.shape[1], np.intp(start), np.intp(stop), parameters, values, slopes, np.intp(order)),
    )


@kernel
def evaluate_all(address: int, inputs: Floats, parameters: Floats, values: Floats, slopes: Floats) -> None:
    call(
        address,
        0,
        (
            inputs,
            inputs.shape[1],
            np.intp(0),
            inputs.shape[1],
            parameters,
            values,
            slopes,
            np.intp(len(slopes) > 0),
        ),
    )


@dataclass(frozen=True)
class Compiled:
    pointwise: Pointwise
    code: Any  # keeps the machine code alive
    recipe: tuple[Any, ...] | None  # the call that makes it again, in another process

    def __reduce__(self) -> tuple[Any, ...]:
        if self.recipe is None:
            raise pickle.PicklingError("the model must be a formula, or a function that Numba can compile.")
        return self.recipe

    def __call__(self, inputs: Floats, parameters: Floats) -> Floats:
        """The outputs for inputs of shape (inputs, points)."""
        values = np.empty((len(self.pointwise.first) - 1, inputs.shape[1]))
        evaluate_all(
            self.pointwise.address,
            np.ascontiguousarray(inputs, float),
            np.array(parameters, float),
            values,
            np.empty((0, 0)),
        )
        return values

    def slopes(self, inputs: Floats, parameters: Floats) -> Floats:
        """The derivatives, with shape (outputs, variables, points)."""
        address, first, variables = self.pointwise
        values, slopes = (
            np.empty((len(first) - 1, inputs.shape[1])),
            np.zeros((max(len(variables), 1), inputs.shape[1])),
        )
        evaluate_all(address, np.ascontiguousarray(inputs, float), np.array(parameters, float), values, slopes)
        dense = np.zeros((len(values), len(inputs) + len(parameters), inputs.shape[1]))
        dense[np.repeat(np.arange(len(values)), np.diff(first)), variables] = slopes[: len(variables)]
        return dense


def pointwise(code: Any, n_outputs: int, pattern: Sequence[tuple[int, int]], recipe: Any = None) -> Compiled:
    rows, variables = np.array(pattern, np.int64).reshape(-1, 2).T
    function = Pointwise(int(code.address), np.searchsorted(rows, np.arange(n_outputs + 1)), variables.copy())
    compiled = _BY_ADDRESS[function.address] = Compiled(function, code, recipe)
    return compiled


def compile_formulas(
    outputs: Sequence[Term], inputs: Sequence[str], parameters: Sequence[str], varying: Sequence[str]
) -> Compiled:
    """A function of `inputs`, which differ between points, and `parameters`; with its derivatives by `varying`."""
    slots = {name: slot for slot, name in enumerate([*inputs, *parameters])}
    numbered = tuple(
        term.substitute({name: Term("name", value=slot) for name, slot in slots.items()}) for term in outputs
    )
    return _compile(numbered, len(inputs), len(parameters), tuple(sorted(slots[name] for name in varying)))


@cache
def _compile(outputs: tuple[Term, ...], n_inputs: int, n_parameters: int, varying: tuple[int, ...]) -> Compiled:
    structure = (
        [[(part.kind, part.value) for part in term.walk()] for term in outputs],
        n_inputs,
        n_parameters,
        varying,
    )
    name = f"scanfit_formula_{digest(structure, _GENERATOR)}"
    source = disk.read(f"formulas/{name}")
    if source is None:
        source = generate(outputs, n_inputs, n_parameters, varying).encode()
        disk.write(f"formulas/{name}", source)
    module = _as_module(name, source.decode())
    recipe = _compile, (outputs, n_inputs, n_parameters, varying)
    return pointwise(c_function(module.evaluate, SIGNATURE, allocates=False), len(outputs), module.PATTERN, recipe)


def _as_module(name: str, source: str) -> ModuleType:
    """The source is our own generated text. Its machine code is cached under the hash of what `linecache` holds."""
    file = f"{name}.py"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, file, "exec"), vars(module))
    return module
