"""A user's arrays, with whatever marks a value as missing in them turned into NaN or None."""

from typing import Any

import numpy as np

from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError

REAL_KINDS = "fiub"
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")  # by name, so that pandas need not be imported


def is_missing(value: Any) -> bool:
    """Whether one value is None, NaN, masked, or pandas' NA or NaT. No text is: "None" may name a treatment."""
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(np.isnan(value))
    return type(value).__name__ in _MISSING_TYPES


def unmasked(values: Any) -> Array:
    """Like `np.asarray`, which would uncover what a mask hides. Masked numbers become NaN, and anything else None."""
    if isinstance(values, list | tuple) and any(hasattr(kind, "mask") for kind in set(map(type, values))):
        return np.array([np.nan if is_missing(item) else unmasked(item) for item in values])
    if not isinstance(values, np.ndarray) and hasattr(values, "__array__"):
        values = np.asanyarray(values)  # a variable of a netCDF file yields a masked array
    array = np.asarray(values)
    if type(values) is np.ndarray or not np.ma.is_masked(values):
        return array
    return with_gaps(array, np.ma.getmaskarray(values))


def is_vector(shape: tuple[int, ...]) -> bool:
    """Also one of shape (1, n) or (n, 1), as MATLAB stores them."""
    return len(shape) == 1 or (len(shape) == 2 and min(shape) == 1 and max(shape) > 1)


def with_gaps(values: Array, missing: Array) -> Array:
    """The values, with NaN or None where they are missing. With nothing missing they keep their type."""
    if not missing.any():
        return values
    if values.dtype.kind in REAL_KINDS:
        return np.where(missing, np.nan, values)
    filled = values.astype(object)
    filled[missing] = None
    return filled


def as_floats(values: Any, what: str = "The data") -> Floats:
    """Doubles of any shape, with NaN for masked entries, None and pandas' NA. An array of doubles is not copied."""
    try:
        array = unmasked(values)
        if array.dtype == object:
            cells = [np.nan if is_missing(cell) else cell for cell in array.flat]
            return np.array(cells, float).reshape(array.shape)
        if array.dtype.kind not in "cmM":  # NumPy would drop an imaginary part, and count times in a unit of its own
            return np.asarray(array, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}.") from None
    raise InputError(f"{what} must hold real numbers, and not values of the type {array.dtype}.")


def as_text(value: Any) -> str:
    """A value as a file would hold it, or "" if it is missing. Floats keep every digit, and 1.0 is the same as 1."""
    if isinstance(value, str):
        return str(value).strip()
    if is_missing(value):
        return ""
    if isinstance(value, float | np.floating | bool | np.bool_):
        return repr(float(value)).removesuffix(".0")
    return (decoded(value) if isinstance(value, bytes) else str(value)).strip()


def decoded(text: bytes) -> str:
    """UTF-8; or else Western European, as R and MATLAB write on Windows."""
    try:
        return text.decode()
    except UnicodeError:
        pass
    try:
        return text.decode("cp1252")
    except UnicodeError:
        return text.decode("latin-1")
