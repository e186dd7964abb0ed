"""The curves of a batch, some at a time: from a long table, or from arrays with a row for each."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from scanfit.curve.kernel import Points
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise
from scanfit.curve.sample import read_columns, response_of, weighted
from scanfit.io.frame import file_hash
from scanfit.io.hdf5 import is_hdf5, open_hdf5
from scanfit.runtime.errors import InputError, Notes, unknown

_POINTS_AT_ONCE = 2_000_000


def holds_curves(data: Any, dataset: str | None) -> bool:
    """Whether the data are arrays with a row for each curve, and not a table."""
    if isinstance(data, str | os.PathLike) and is_hdf5(data):
        with open_hdf5(data) as file:
            group = file.get(dataset or "/")
            return isinstance(group, h5py.Group) and holds_curves(
                {name: item for name, item in group.items() if "columns" not in item.attrs}, None
            )
    return isinstance(data, Mapping) and any(
        len(getattr(item, "shape", ()) or np.shape(item)) == 2
        for item in data.values()
        if not isinstance(item, h5py.Group)
    )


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
        if not holds_curves(data, dataset):
            raise InputError(
                "To fit many curves, name the column that tells them apart with --by, or give arrays with a "
                "row for each curve."
            )
        self.groups, hashes = np.empty((0, 0), object), {} if isinstance(data, Mapping) else file_hash(Path(data))
        group = data if isinstance(data, Mapping) else stack.enter_context(open_hdf5(data))[dataset or "/"]
        self.columns = {
            name: item if isinstance(item, h5py.Dataset) else np.asarray(item)
            for name, item in group.items()
            if not isinstance(item, h5py.Group)
        }
        self.inputs, self._stored = json.dumps(hashes), [*hashes.values(), dataset] if hashes else None

    def prepare(self, model: CurveModel, noise: Noise) -> None:
        self._model, self._noise = model, noise
        self._names = [
            *model.response.names,
            *model.predictors,
            *filter(None, [noise.trials, noise.sigma, noise.weights]),
        ]
        for name in self._names:
            if name not in self.columns:
                raise unknown("array", name, self.columns)
        shape = self.columns[self._names[0]].shape
        if len(shape) != 2 or not shape[0]:
            raise InputError(f"The response must have a row for each curve, but has shape {shape}.")
        for name in self._names:
            if self.columns[name].shape not in (shape, shape[1:]) or self.columns[name].dtype.kind not in "fiub":
                raise InputError(
                    f"'{name}' must hold numbers, with shape {shape} or {shape[1:]}, and not "
                    f"{self.columns[name].shape}."
                )
        self.count, self.most = shape[0], max(_POINTS_AT_ONCE // max(shape[1], 1), 1)

    @property
    def identity(self) -> Any:
        return self._stored or [self.columns[name] for name in self._names]

    def points(self, span: range) -> Points:
        model, rows = self._model, slice(span.start, span.stop)
        own = {
            name: np.asarray(self.columns[name][rows if self.columns[name].ndim == 2 else ()], float)
            for name in self._names
        }
        y, weights = weighted(response_of(model, own), self._noise, own)
        inputs = np.zeros((len(model.predictors), max((own[name].size for name in model.predictors), default=0)))
        for row, name in zip(inputs, model.predictors, strict=True):
            row[: own[name].size] = own[name].ravel()
        shared = np.array([own[name].ndim == 1 for name in model.predictors], np.int64)
        first = y.shape[1] * np.arange(len(y) + 1)
        return Points(first, inputs, shared, np.require(y.ravel(), requirements="W"), weights.ravel())
