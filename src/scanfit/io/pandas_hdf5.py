"""The columns of what pandas' `to_hdf` wrote, in its fixed or its table format. Nothing is unpickled."""

import pickletools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from scanfit.io.arrays import as_text, with_gaps
from scanfit.io.datasets import Found, attempt, attribute, read_dataset, why_unreadable
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError

_PICKLED_NONE = "N."
_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE", "GET")  # of protocol 0, which PyTables writes


def is_pandas(node: Any) -> bool:
    return "pandas_type" in node.attrs


def pandas_columns(group: h5py.Group) -> Found:
    """With the index among them, if it has a name."""
    kind = attribute(group, "pandas_type")
    if kind.endswith("_table"):
        return _table(group)
    if kind == "series":
        return _index(group, "index") | {_name(group) or "values": attempt(_fixed_values, group["values"])}
    if kind != "frame" or attribute(group, "axis0_variety") != "regular":
        raise _unsupported(group)
    columns: Found = {}
    for block in range(group.attrs["nblocks"]):
        dataset = group[f"block{block}_values"]
        names = [as_text(name) for name in read_dataset(group[f"block{block}_items"])]
        if cause := why_unreadable(dataset):
            file = Path(group.file.filename).name
            columns |= {name: InputError(f"{file}: pandas stored the column '{name}' {cause}.") for name in names}
        elif isinstance(values := attempt(_fixed_values, dataset), InputError):
            columns |= dict.fromkeys(names, values)
        else:
            columns |= zip(names, values.T if dataset.attrs.get("transposed") else values, strict=True)
    return _index(group, "axis1") | {name: columns[name] for name in map(as_text, read_dataset(group["axis0"]))}


def _unsupported(group: h5py.Group) -> InputError:
    return InputError(
        f"{Path(group.file.filename).name}: {group.name} was written by pandas, but its columns have no plain names. "
        "Give each column one name, or save it as CSV."
    )


def _name(node: Any) -> str:
    name = attribute(node, "name")
    return "" if name == _PICKLED_NONE else name


def _values(dataset: h5py.Dataset, field: str | None, kind: str, gap: str) -> Array:
    """`kind` is pandas' word for the type, and `gap` its text for a missing one."""
    values = read_dataset(dataset, field)
    if kind.startswith(("datetime64", "timedelta64")):  # as text, since the stored counts have a unit of their own
        unit = kind.partition("[")[2].rstrip("]").partition(",")[0] or "ns"
        times = (dataset.fields(field) if field else dataset)[()].astype(f"{kind.partition('[')[0]}[{unit}]")
        return with_gaps(times.astype(str), np.isnat(times))
    return with_gaps(values, values == gap.encode()) if values.dtype.kind == "S" else values


def _fixed_values(dataset: h5py.Dataset) -> Array:
    if "shape" in dataset.attrs:  # of an empty array, for which pandas stores one arbitrary value
        raise InputError(f"{Path(dataset.file.filename).name} holds a data frame with no rows.")
    kind = attribute(dataset, "value_type") or attribute(dataset, "kind")
    return _values(dataset, None, kind, attribute(dataset, "nan_rep") or "nan")


def _index(group: h5py.Group, key: str) -> Found:
    if attribute(group, f"{key}_variety") != "multi":
        return {name: attempt(_fixed_values, group[key])} if (name := _name(group[key])) else {}
    columns: Found = {}
    for number in range(group.attrs[f"{key}_nlevels"]):
        level = group[f"{key}_level{number}"]
        values = attempt(_fixed_values, level)
        if not isinstance(values, InputError):
            values = _by_code(values, group[f"{key}_label{number}"][()])
        columns[_name(level) or f"level_{number}"] = values
    return columns


def _by_code(levels: Array, codes: Array) -> Array:
    return with_gaps(levels[codes], codes < 0) if len(levels) else np.full(codes.shape, np.nan)


def _literals(node: Any, name: str) -> list[str]:
    """The texts and numbers that a pickled attribute spells out. Its instructions are listed, and never run."""
    steps = pickletools.genops(bytes(node.attrs.get(name, _PICKLED_NONE.encode())))
    return ["" if step.name == "GET" else as_text(value) for step, value, _ in steps if step.name in _LITERALS]


def _table(group: h5py.Group) -> Found:
    table = group["table"]
    columns: Found = {}
    for field in table.dtype.names:
        names = [_index_name(group)] if field == "index" else _literals(table, f"{field}_kind")
        if len(names) != np.prod(table.dtype[field].shape):
            raise _unsupported(group)
        if isinstance(values := attempt(_field, group, field), InputError):
            columns |= dict.fromkeys(names, values)
        else:
            columns |= zip(names, values.reshape(len(table), len(names)).T, strict=True)
    order = [_index_name(group), *_literals(group, "non_index_axes")[1:]]  # which begins with the number of the axis
    return {name: columns[name] for name in order if name in columns} | columns


def _index_name(group: h5py.Group) -> str:
    words = _literals(group, "info")
    return (words[words.index("index_name") + 1] if "index_name" in words else "") or "index"


def _field(group: h5py.Group, field: str) -> Array:
    table = group["table"]
    kind = attribute(table, "index_kind" if field == "index" else f"{field}_dtype")
    gap = attribute(table, f"{field}_nan_rep") or attribute(group, "nan_rep")
    values = _values(table, field, kind, "nan" if gap in ("", _PICKLED_NONE) else gap)
    if attribute(table, f"{field}_meta") == "category":
        levels = group.get(f"meta/{field}/meta")
        return _by_code(np.empty(0) if levels is None else _field(levels, "values"), values)
    return values
