"""The values of an HDF5 dataset that another program wrote, as that program meant them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from scanfit.io.arrays import REAL_KINDS, as_text, with_gaps
from scanfit.io.hdf5 import damaged
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError
from scanfit.runtime.properties import cached_property

Found: TypeAlias = dict[str, Array | InputError]  # columns, or why they cannot be read

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_LOGICAL = {"FALSE": 0.0, "TRUE": 1.0, "NA": np.nan}  # the enumeration that hdf5r writes
_R_INTEGER_BYTES = 4  # R's NA is the least integer of this size; that of its package bit64, of twice the size


def members(group: h5py.Group) -> dict[str, Any]:
    """Without broken links, and without the groups in which MATLAB keeps the insides of its objects."""
    return {name: item for name, item in group.items() if item is not None and name not in ("#refs#", "#subsystem#")}


def attempt(read: Callable[..., Array], *arguments: Any) -> Array | InputError:
    """So that a column which cannot be read stops only a run that needs it."""
    try:
        return read(*arguments)
    except InputError as error:
        return error


def attribute(node: Any, name: str) -> str:
    """An attribute of a group or a dataset as text, or "" if there is none."""
    value = node.attrs.get(name)
    if value is None or isinstance(value, h5py.Empty) or np.size(value) != 1:
        return ""
    return as_text(np.ravel(value)[0])


def why_unreadable(node: Any) -> str | None:
    """What a dataset or a group is, if what it stores is not the values that it stands for."""
    kind = attribute(node, "MATLAB_class")
    if "MATLAB_sparse" in node.attrs:
        return "a sparse MATLAB matrix. Save full() of it"
    if "MATLAB_empty" in node.attrs:
        return "an empty MATLAB array"
    if kind and kind != "struct" and not kind.startswith(_MATLAB_NUMBERS):
        return f"of MATLAB's class '{kind}'. Save numeric arrays, or write a CSV file with writetable"
    if kind and getattr(getattr(node, "dtype", None), "names", None):
        return "complex. Save its real part, or its modulus"
    if attribute(node, "PSEUDOATOM") == "object":
        return "pickled, and unpickling can run any code. Save it with to_hdf(..., format='table'), or as CSV"
    return None


class Stored:
    """A dataset that is read where it is indexed, with whole numbers and slices.

    What is missing comes as NaN, or as None among text. Packed numbers are unpacked, and a factor gives its levels.
    Thus the values may be floats although `dtype`, which is the stored type or else `object`, is an integer's.
    """

    def __init__(self, dataset: h5py.Dataset, field: str | None = None) -> None:
        self._dataset = dataset
        self._field = field
        self._path = dataset.file.filename
        self._stored_type = dataset.dtype[field].base if field else dataset.dtype
        self.shape: tuple[int, ...] = dataset.shape or ()
        self.ndim = len(self.shape)
        if cause := why_unreadable(dataset):
            raise self._error(f"is {cause}")
        if dataset.shape is None:
            raise self._error("is empty")
        self._levels = self._find_levels()
        self.dtype = np.dtype(object) if self._levels and not self._is_logical() else self._stored_type

    def __getitem__(self, index: Any) -> Array:
        index = index if isinstance(index, tuple) else (index,)
        raw = self._read(index)
        if raw.dtype.kind == "i" and attribute(self._dataset, "_Unsigned") == "true":
            values = raw.view(raw.dtype.str.replace("i", "u"))
        else:
            values = raw
        missing = self._marked(raw) | self._invalid(values)
        if (unwritten := self._unwritten(index)) is not None:
            missing |= unwritten.reshape(unwritten.shape + (1,) * (raw.ndim - unwritten.ndim))
        return with_gaps(self._meaning(values), missing)

    def _error(self, fault: str) -> InputError:
        return InputError(f"{Path(self._path).name}: '{self._dataset.name.lstrip('/')}' {fault}.")

    def _read(self, index: tuple[Any, ...]) -> Array:
        try:
            return np.asarray((self._dataset.fields(self._field) if self._field else self._dataset)[index])
        except OSError as error:
            settings = self._dataset.id.get_create_plist()
            for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
                if not h5py.h5z.filter_avail(code):
                    raise self._error(
                        f"is compressed with the HDF5 filter {f'{code} {as_text(name)}'.strip()}, which is not "
                        "installed. Save it with gzip or without compression; or, in Python, import hdf5plugin first"
                    ) from None
            raise damaged(self._path, error) from None

    def _numbers(self, name: str) -> Array:
        """Of an attribute, which some programs write as text."""
        values = np.ravel(self._dataset.attrs.get(name, ()))
        try:
            return values if values.dtype.kind in REAL_KINDS else values.astype(float)
        except (TypeError, ValueError):
            return np.empty(0)

    @cached_property
    def _marks(self) -> list[Any]:
        """The stored values that stand for a missing one."""
        kind = self._stored_type
        if kind.kind not in "fiu":
            return []
        marks = [*self._numbers("_FillValue"), *self._numbers("missing_value")]
        # PyTables declares a fill value of 0 for all that it writes, and 0 is data far more often than not.
        if not self._field and self._dataset.fillvalue != 0:
            marks.append(self._dataset.fillvalue)
        if kind.kind == "i" and (
            kind.itemsize >= _R_INTEGER_BYTES or attribute(self._dataset, "storage.mode") == "logical"
        ):
            marks.append(np.iinfo(kind).min)
        with np.errstate(over="ignore"):  # a mark such as -999.9 was rounded when it went into single precision
            return [kind.type(mark) for mark in marks] if kind.kind == "f" else marks

    def _marked(self, raw: Array) -> Array:
        missing = np.zeros(raw.shape, bool)
        for mark in self._marks:
            missing |= raw == mark
        return missing

    def _invalid(self, values: Array) -> Array | bool:
        """Outside the valid range, which the CF conventions count as missing."""
        both = self._numbers("valid_range")
        low = both[:1] if len(both) == 2 else self._numbers("valid_min")
        high = both[1:] if len(both) == 2 else self._numbers("valid_max")
        if values.dtype.kind not in "fiu" or not len(low) + len(high):
            return False
        return (values < float(max(low, default=-np.inf))) | (values > float(min(high, default=np.inf)))

    @cached_property
    def _written_chunks(self) -> Array | None:
        """For each chunk, whether anything was ever written to it; or None if that holds for all."""
        dataset = self._dataset
        if dataset.is_virtual or dataset.external or not dataset.size:
            return None
        if not dataset.chunks:
            return None if dataset.id.get_storage_size() else np.zeros((1,) * self.ndim, bool)
        counts = -(-np.array(self.shape) // dataset.chunks)
        if dataset.id.get_num_chunks() >= counts.prod():
            return None
        written = np.zeros(counts, bool)

        def mark(chunk: Any) -> None:
            written[tuple(np.array(chunk.chunk_offset) // dataset.chunks)] = True

        if hasattr(dataset.id, "chunk_iter"):
            dataset.id.chunk_iter(mark)
        else:  # HDF5 before 1.12.3, where this takes quadratic time
            for number in range(dataset.id.get_num_chunks()):
                mark(dataset.id.get_chunk_info(number))
        return written

    def _unwritten(self, index: tuple[Any, ...]) -> Array | None:
        if self._written_chunks is None:
            return None
        index += (slice(None),) * (self.ndim - len(index))
        sizes = self._dataset.chunks or self.shape
        chunks = [np.arange(length)[own] // size for length, own, size in zip(self.shape, index, sizes, strict=True)]
        written = self._written_chunks[np.ix_(*map(np.atleast_1d, chunks))]
        return ~np.reshape(written, [len(own) for own in chunks if own.ndim])

    def _find_levels(self) -> dict[int, str]:
        """A factor's names by their codes: from an enumeration, or from R's attribute, which counts from 1."""
        if members := h5py.check_enum_dtype(self._stored_type):
            return {code: as_text(name) for name, code in members.items()}
        levels = np.ravel(self._dataset.attrs.get("levels", ()))
        if self._stored_type.kind in "iu" and not self._field and levels.dtype.kind in "SUO":
            return dict(enumerate(map(as_text, levels), 1))
        return {}

    def _is_logical(self) -> bool:
        return {"FALSE", "TRUE"} <= set(self._levels.values()) <= set(_LOGICAL)

    def _meaning(self, values: Array) -> Array:
        if self._levels:
            codes, places = np.unique(values, return_inverse=True)
            names = [self._levels.get(code) for code in codes.tolist()]
            if self._is_logical():
                return np.array([_LOGICAL[name or "NA"] for name in names])[places].reshape(values.shape)
            return np.array(names, object)[places].reshape(values.shape)
        scale, offset = self._numbers("scale_factor"), self._numbers("add_offset")
        if values.dtype.kind in "fiu" and len(scale) + len(offset):
            return np.asarray(values.astype(float) * scale.prod() + offset.sum())
        return values


def read_dataset(dataset: h5py.Dataset, field: str | None = None) -> Array:
    """All of a dataset, or of one field of a table, as `Stored` gives it."""
    return Stored(dataset, field)[()]
