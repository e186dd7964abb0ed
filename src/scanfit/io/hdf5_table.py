"""Finding a table in an HDF5 file: a dataset with named fields, a matrix, a group of columns, or a data frame."""

from collections.abc import Sequence
from pathlib import Path
from statistics import multimode
from typing import Any, NamedTuple

import h5py
import numpy as np

from scanfit.io.arrays import as_text, is_vector
from scanfit.io.datasets import Found, attempt, members, read_dataset, why_unreadable
from scanfit.io.hdf5 import open_hdf5
from scanfit.io.pandas_hdf5 import is_pandas, pandas_columns
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, listing, unknown
from scanfit.runtime.memory import require_memory

_COPIES = 3  # of the data: as stored, as doubles, and as a job holds them


class Contents(NamedTuple):
    """`others` says, for what lies beside the columns, why it is not one."""

    columns: Found
    others: dict[str, str]


def find_node(file: h5py.File, dataset: str | None) -> Any:
    """The group or the dataset of that name; or what it holds, if that is one thing."""
    if dataset is not None and dataset not in file:
        raise InputError(f"{Path(file.filename).name}: {unknown('dataset', dataset, members(file))}")
    node = file[dataset or "/"]
    while isinstance(node, h5py.Group) and not is_pandas(node) and len(inside := members(node)) == 1:
        [node] = inside.values()
    return node.parent if is_pandas(node.parent) else node


def read_table(path: Path, dataset: str | None, names: Sequence[str], axes: Sequence[str]) -> Contents:
    """The arguments are those of `read_frame`."""
    with open_hdf5(path) as file:
        node = find_node(file, dataset)
        if axes and isinstance(node, h5py.Dataset) and all(name in node.parent for name in axes):
            node = node.parent
        if cause := why_unreadable(node):
            raise InputError(f"{path.name}: '{node.name.lstrip('/')}' is {cause}.")
        if is_pandas(node):
            _require_memory(path, list(members(node).values()))
            return Contents(pandas_columns(node), {})
        if isinstance(node, h5py.Group):
            return _group(path, node, axes)
        _require_memory(path, [node])
        if node.dtype.names:
            return Contents({name: attempt(read_dataset, node, name) for name in node.dtype.names}, {})
        return Contents(_matrix(path, node, names), {})


def _require_memory(path: Path, items: Sequence[Any]) -> None:
    size = sum(item.nbytes for item in items if isinstance(item, h5py.Dataset) and item.shape)
    require_memory(_COPIES * size, f"Reading {path.name}", "Name a smaller table in it with --dataset.")


def _matrix(path: Path, dataset: h5py.Dataset, names: Sequence[str]) -> Found:
    labels = list(names) or [as_text(label) for label in np.ravel(dataset.attrs.get("columns", []))]
    if dataset.ndim != 2 or len(labels) not in dataset.shape:
        raise InputError(
            f"{path.name}: {dataset.name} has shape {dataset.shape}, and needs a name for each column, as "
            "in an attribute 'columns'."
        )
    values = _oriented(dataset, ())
    # R's matrices are stored transposed too, but only their shape shows it.
    return dict(zip(labels, values.T if values.shape[1] == len(labels) else values, strict=True))


def _oriented(dataset: h5py.Dataset, axes: Sequence[str]) -> Array:
    """A vector with one dimension; a matrix with its rows as its labels say, or else as its writer saw them."""
    values = read_dataset(dataset)
    if is_vector(values.shape):
        return values.ravel()
    if "MATLAB_class" in dataset.attrs or [each.label for each in dataset.dims][::-1] == list(axes):
        return values.T
    return values


def _column_lengths(shapes: Sequence[tuple[int, ...]]) -> set[int]:
    """Those of the arrays of one dimension; or, as MATLAB has none, the commonest among a workspace's vectors."""
    plain = {shape[0] for shape in shapes if len(shape) == 1}
    return plain or set(multimode(max(shape) for shape in shapes if is_vector(shape)))


def _group(path: Path, group: h5py.Group, axes: Sequence[str]) -> Contents:
    arrays, others = {}, {}
    for name, item in members(group).items():
        if cause := why_unreadable(item):
            others[name] = f"{path.name}: '{name}' is {cause}."
        elif isinstance(item, h5py.Dataset) and item.shape and not item.dtype.names:
            arrays[name] = item
    lengths = _column_lengths([item.shape for item in arrays.values()])
    chosen = {}
    for name, item in arrays.items():
        fits = is_vector(item.shape) and item.size in lengths
        if item.ndim == 1 or fits or (item.ndim == len(axes) and item.size > 1):
            chosen[name] = item
        elif item.size > 1:  # a single number may well be named like a parameter
            others[name] = f"{path.name}: '{name}' has shape {item.shape}, and so is not a column of a table."
    if not chosen:
        raise InputError(
            " ".join([f"{path.name}: name the dataset to read, one of {listing(members(group))}.", *others.values()])
        )
    _require_memory(path, list(chosen.values()))
    return Contents({name: attempt(_oriented, item, axes) for name, item in chosen.items()}, others)
