"""The curves of a batch, some at a time: from a long table, or from arrays with a row for each."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.curve.kernel import Points
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise
from scanfit.curve.sample import read_columns, response_of, weighted
from scanfit.io.arrays import REAL_KINDS, as_floats, is_vector, unmasked
from scanfit.io.frame import file_hash
from scanfit.io.hdf5 import is_dataset, is_hdf5, open_hdf5
from scanfit.io.output import PathLike
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, unknown

_POINTS_AT_ONCE = 2_000_000  # 16 MB for each array: little beside any memory, and enough to keep all threads busy


def holds_curves(path: PathLike, dataset: str | None) -> bool:
    """Whether a file has arrays with a row for each curve, and not a table."""
    if not is_hdf5(path):
        return False
    from scanfit.io.datasets import why_unreadable

    with open_hdf5(path) as file:
        items = _datasets(file, dataset).values()
        shapes = [item.shape or () for item in items if "columns" not in item.attrs and not why_unreadable(item)]
        from_matlab = file.userblock_size > 0 or any("MATLAB_class" in item.attrs for item in items)
    matrices: list[tuple[int, ...]] = [shape for shape in shapes if len(shape) == 2]
    if any(min(shape) > 1 for shape in matrices):
        return True
    if any(shape[0] == 1 < shape[1] for shape in matrices) and not from_matlab:  # a batch of one
        return True
    # With no table to be made of the rest, a stack was meant as curves, and is best refused as such.
    return any(len(shape) > 2 for shape in shapes) and sum(map(is_vector, shapes)) < 2


def _datasets(file: Any, dataset: str | None) -> dict[str, Any]:
    """Those of the named group, or of the one group that it holds. A table, and a data frame, have none."""
    from scanfit.io.datasets import members
    from scanfit.io.hdf5_table import find_node
    from scanfit.io.pandas_hdf5 import is_pandas

    node = find_node(file, dataset)
    if is_dataset(node) and node != file[dataset or "/"]:
        node = node.parent
    if is_dataset(node) or is_pandas(node):
        return {}
    return {name: item for name, item in members(node).items() if is_dataset(item)}


def _numbers(name: str, values: Any) -> Any:
    """An array of numbers, or a dataset that gives them where it is indexed."""
    if is_dataset(values):
        from scanfit.io.datasets import Stored

        values = Stored(values)
    elif values.dtype == object:
        values = as_floats(values, f"'{name}'")
    if values.dtype.kind not in REAL_KINDS:
        raise InputError(f"'{name}' must hold numbers, and not values of the type {values.dtype}.")
    return values


def _runs_down(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a vector has a value for each row of a matrix, and is not meant for its columns."""
    if shape[0] == shape[1]:
        return own == (shape[0], 1)
    return is_vector(own) and max(own) == shape[0]


def _runs_across(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Likewise, for each column."""
    return own in (shape[1:], (1, shape[1])) or (own == (shape[1], 1) and shape[0] != shape[1])


class TableSource:
    """`identity` stands for the data in a checkpoint, and `most` is how many curves to hold at a time."""

    def __init__(self, data: Any, dataset: str | None, by: Sequence[str], notes: Notes) -> None:
        self.columns = read_columns(data, dataset, notes)
        labels, self._codes = self.columns.frame.groups(by, notes)
        self.inputs, self.groups = self.columns.frame.inputs, np.array(labels, object)
        self.count = self.most = len(labels)

    def prepare(self, model: CurveModel, noise: Noise) -> None:
        order = np.argsort(self._codes, kind="stable")
        y, weights = weighted(response_of(model, self.columns), noise, self.columns)
        inputs = np.array([self.columns[name][order] for name in model.predictors]).reshape(-1, len(y))
        first = np.append(0, np.cumsum(np.bincount(self._codes)))
        self._all = Points(first, inputs, np.zeros(len(inputs), np.int64), y[order], weights[order[: len(weights)]])
        self.identity: Any = self._all

    def points(self, span: range) -> Points:
        first, inputs, shared, y, weights = self._all
        own = slice(first[span.start], first[span.stop])
        inputs = np.ascontiguousarray(inputs[:, own])
        return Points(first[span.start : span.stop + 1] - own.start, inputs, shared, y[own], weights[own])


class ArraySource:
    """Likewise. An HDF5 file stays open until the stack is closed."""

    def __init__(self, data: Any, dataset: str | None, stack: ExitStack) -> None:
        self.columns: dict[str, Any] = {}
        hashes = {}
        if isinstance(data, Mapping):
            self.columns = {
                name: item if is_dataset(item) else unmasked(item)
                for name, item in data.items()
                if not isinstance(item, Mapping)
            }
        elif isinstance(data, str | os.PathLike) and is_hdf5(data):
            self.columns = _datasets(stack.enter_context(open_hdf5(data)), dataset)
            hashes = file_hash(Path(data))
        if not any(item.ndim >= 2 and "columns" not in getattr(item, "attrs", ()) for item in self.columns.values()):
            raise InputError(
                "To fit many curves, name the column that tells them apart with --by, or give arrays with a "
                "row for each curve."
            )
        self.groups = np.empty((0, 0), object)
        self.inputs = json.dumps(hashes)
        self._stored = [*hashes.values(), dataset] if hashes else None

    def prepare(self, model: CurveModel, noise: Noise) -> None:
        self._model = model
        self._noise = noise
        names = [*model.response.names, *model.predictors, *filter(None, [noise.trials, noise.sigma, noise.weights])]
        for name in names:
            if name not in self.columns:
                raise unknown("array", name, self.columns)
        self._arrays = {name: _numbers(name, self.columns[name]) for name in names}
        shape = self._arrays[names[0]].shape
        if len(shape) != 2 or not shape[0]:
            raise InputError(
                f"The response must have a row for each curve, but '{names[0]}' has shape {shape}. Reshape it to "
                "(curves, points)."
            )
        self._shared = {name for name, array in self._arrays.items() if array.shape != shape}
        # MATLAB and R store a matrix transposed. That shows in what the curves share, which then fits the first axis.
        self._transposed = bool(self._stored and self._shared) and all(
            _runs_down(self._arrays[name].shape, shape) for name in self._shared
        )
        self.count, points = shape[::-1] if self._transposed else shape
        for name in self._shared:
            own = self._arrays[name].shape
            if not self._transposed and not _runs_across(own, shape):
                raise InputError(f"'{name}' must hold numbers, with shape {shape} or {shape[1:]}, and not {own}.")
        self.most = max(_POINTS_AT_ONCE // max(points, 1), 1)

    @property
    def identity(self) -> Any:
        return self._stored or [self.columns[name] for name in self._arrays]

    def _read(self, name: str, span: range) -> Floats:
        array = self._arrays[name]
        curves = slice(span.start, span.stop)
        if name in self._shared:
            return np.asarray(array[()], float).ravel()
        return np.asarray(array[:, curves].T if self._transposed else array[curves], float)

    def points(self, span: range) -> Points:
        model = self._model
        own = {name: self._read(name, span) for name in self._arrays}
        y, weights = weighted(response_of(model, own), self._noise, own)
        inputs = np.zeros((len(model.predictors), max((own[name].size for name in model.predictors), default=0)))
        for row, name in zip(inputs, model.predictors, strict=True):
            row[: own[name].size] = own[name].ravel()
        shared = np.array([own[name].ndim == 1 for name in model.predictors], np.int64)
        first = y.shape[1] * np.arange(len(y) + 1)
        return Points(first, inputs, shared, np.require(y.ravel(), requirements="W"), weights.ravel())
