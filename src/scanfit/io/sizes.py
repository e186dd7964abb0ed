"""Refusing a file that is too large, before it is read or unpacked."""

import io
import zipfile

from scanfit.runtime.errors import InputError
from scanfit.runtime.memory import require_memory

LARGEST = 8_000_000_000  # bytes in a file, once it is unpacked
WAY_OUT = "Split it, keep only the columns that you need, or store the data in HDF5."
_COPIES = 4  # of a text, while it is decoded and cut up


def require_size(name: str, size: float, at_least: bool = False) -> None:
    held = f"{size / 1e9:,.2f} GB"
    if at_least:
        held = f"at least {held}"
    if size > LARGEST:
        raise InputError(f"{name} holds {held}, and the limit is {LARGEST / 1e9:g} GB. {WAY_OUT}")
    require_memory(_COPIES * size, f"{name} holds {held}. Reading that", WAY_OUT)


def open_zip(name: str, data: bytes) -> zipfile.ZipFile:
    """Its members stay in memory, and none can yield more than it declares."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    require_size(f"Unpacked, {name}", sum(member.file_size for member in archive.infolist()))
    return archive
