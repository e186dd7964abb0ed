"""The one HDF5 store: frozen dataclasses to and from plain, versioned HDF5.

A field that holds an array or a tuple becomes a dataset, a nested dataclass a group, and a number
or a text an attribute. A field that is None is left out. Field names are thus the file format:
see docs/files.md before you rename one.
"""

import dataclasses
import io
import json
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from scanfit._version import __version__
from scanfit.io.hdf5 import is_hdf5 as is_hdf5
from scanfit.io.hdf5 import open_hdf5
from scanfit.io.output import PathLike, plain, replacing
from scanfit.runtime.errors import InputError

if TYPE_CHECKING:
    import h5py

FORMAT_NAME = "scanfit"
FORMAT_VERSION = 1
OLDEST_VERSION = 1

Record = TypeVar("Record")


@dataclasses.dataclass(frozen=True)
class Provenance:
    """How a result was made. `options` and `inputs` (file name to SHA-256) are JSON texts."""

    options: str = "{}"
    inputs: str = "{}"
    seed: int | None = None
    created: str = dataclasses.field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    scanfit_version: str = __version__


def provenance(options: Mapping[str, Any], inputs: str, seed: int | None = None) -> Provenance:
    def describe(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}
        if isinstance(value, Mapping):
            return {str(key): describe(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [describe(item) for item in value]
        return plain(value) if value is None or np.isscalar(value) else f"<{type(value).__name__}>"

    return Provenance(json.dumps({name: describe(value) for name, value in options.items()}), inputs, seed)


def axes(*dimensions: str, units: str | None = None, optional: bool = False) -> Any:
    """A dataclass field whose dataset carries these dimension labels and units. If `optional`, its default is None."""
    metadata = {"dimensions": dimensions, "units": units}
    return dataclasses.field(default=None, metadata=metadata) if optional else dataclasses.field(metadata=metadata)


def label(dataset: "h5py.Dataset", dimensions: tuple[str, ...], units: str | None = None) -> "h5py.Dataset":
    for dimension, name in zip(dataset.dims, dimensions, strict=False):
        dimension.label = name
    if units:
        dataset.attrs["units"] = units
    return dataset


class _Patient(io.FileIO):
    """Keeps a failure to write, such as a full disk, from the HDF5 library, which would later crash on it."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        left = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def creating(path: PathLike, kind: str) -> Iterator["h5py.File"]:
    """A new file, which replaces any at `path` only once the block has ended well."""
    import platform
    from importlib.metadata import version

    import h5py

    with replacing(path) as draft, _Patient(draft, "w+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs.update(format=FORMAT_NAME, format_version=FORMAT_VERSION, kind=kind)
            packages = {name: version(name) for name in ("numpy", "scipy", "numba", "h5py")}
            file.attrs["versions"] = json.dumps({"python": platform.python_version(), **packages})
            yield file
        if raw.failure:
            raise raw.failure


@contextmanager
def opening(path: PathLike) -> Iterator["h5py.File"]:
    """One of our files, checked for its format and version."""
    with open_hdf5(path) as file:
        if str(file.attrs.get("format")) != FORMAT_NAME:
            raise InputError(f"{path} is an HDF5 file that scanfit did not write.")
        found = file.attrs["format_version"]
        if found > FORMAT_VERSION:
            raise InputError(f"{path} has format version {found}, which is too new. Upgrade scanfit.")
        if found < OLDEST_VERSION:
            raise InputError(f"{path} has format version {found}, which is too old for any release.")
        yield file


def write_record(group: "h5py.Group", record: Any) -> None:
    import h5py

    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if value is None or field.name in group:
            continue
        if dataclasses.is_dataclass(value):
            write_record(group.create_group(field.name), value)
        elif isinstance(value, np.ndarray | tuple):
            data = np.asarray(value)
            if data.dtype.kind in "UOT" or (isinstance(value, tuple) and not value):
                dataset = group.create_dataset(field.name, data=data.astype(object), dtype=h5py.string_dtype())
            else:
                dataset = group.create_dataset(field.name, data=data)
            label(dataset, field.metadata.get("dimensions", ()), field.metadata.get("units"))
        else:
            group.attrs[field.name] = value


def mapped(path: PathLike, names: Sequence[str]) -> dict[str, Any]:
    """Some of a file's plain datasets, as arrays that are read only where they are used."""
    with opening(path) as file:
        return {
            name: np.memmap(path, file[name].dtype, "r", file[name].id.get_offset(), file[name].shape) for name in names
        }


def read_record(group: "h5py.Group", record_type: type[Record]) -> Record:
    import h5py

    values: dict[str, Any] = {}
    for name, hint in typing.get_type_hints(record_type).items():
        if typing.get_origin(hint) is typing.ClassVar:
            continue
        union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        options = typing.get_args(hint) if union else (hint,)
        if name in group.attrs:
            value = group.attrs[name]
            values[name] = value.item() if isinstance(value, np.generic) else value
        elif name not in group and type(None) in options:
            values[name] = None
        elif isinstance(node := group[name], h5py.Group):
            values[name] = read_record(node, options[0])
        else:
            data = node.asstr()[()] if h5py.check_string_dtype(node.dtype) else node[()]
            values[name] = tuple(data.tolist()) if typing.get_origin(options[0]) is tuple else data
    return record_type(**values)
