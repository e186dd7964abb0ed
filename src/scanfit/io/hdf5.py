"""The one place that opens HDF5 for reading, whoever wrote the file and whoever else has it open."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scanfit.io.output import PathLike
from scanfit.runtime.errors import InputError, logger

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # bytes before the signature, as in MATLAB's files; larger blocks double it
# Without a lock comes first, as locks fail on network disks and would keep out a writer. But HDF5 opens a file that
# this process has open already only with the same settings, so the others are tried in turn.
_WAYS_TO_OPEN: tuple[dict[str, Any], ...] = tuple(
    {"locking": locking, "swmr": swmr} for swmr in (False, True) for locking in (False, None, True, "best-effort")
)


def is_hdf5(path: PathLike) -> bool:
    """By its signature, which spares a run on a text file the import of h5py."""
    try:
        if not Path(path).is_file():  # a pipe can be read only once
            return False
        with open(path, "rb") as file:
            while mark := file.read(len(_SIGNATURE)):
                if mark == _SIGNATURE:
                    return True
                file.seek(max(2 * (file.tell() - len(mark)), _SMALLEST_USER_BLOCK))
    except OSError as error:
        raise unreadable(path, error) from None
    if Path(path).suffix.lower() in (".h5", ".hdf5") and _has_writer(path):
        raise _unfinished(path)
    return False


def is_dataset(value: Any) -> bool:
    """Whether it is one of h5py's, which it cannot be unless the user has imported h5py."""
    return isinstance(value, getattr(sys.modules.get("h5py"), "Dataset", ()))


def unreadable(path: PathLike, error: OSError) -> InputError:
    """The error for a file that the system would not open."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    if isinstance(error, PermissionError) and sys.platform == "win32":
        cause += ". If Excel or another program has it open, close it there"
    return InputError(f"Cannot read {path}: {cause}.")


@contextmanager
def open_hdf5(path: PathLike) -> Iterator["h5py.File"]:
    """Any HDF5 file, for reading. A failure of the library within the block becomes an error that names the cause."""
    if not is_hdf5(path):
        raise InputError(f"{path} {'is not an HDF5 file' if Path(path).exists() else 'does not exist'}.")
    try:
        with _opened(path) as file:
            # Opened for writing by h5py in this process, it shares its buffers with us, and nothing is missed.
            if file.mode == "r" and not file.swmr_mode and _has_writer(path):
                logger.warning(f"{path} is open for writing elsewhere. What has not been flushed to it is not read.")
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if not _from_h5py(error):
            raise
        raise damaged(path, error) from None


def damaged(path: PathLike, error: Exception) -> InputError:
    """The error for a file in which HDF5 did not find what it expected."""
    if _has_writer(path):
        return _unfinished(path)
    return InputError(f"{path} is damaged or incomplete: {error}")


def _unfinished(path: PathLike) -> InputError:
    return InputError(f"{path} is locked by a program that has not finished writing it. Close it there.")


def _opened(path: PathLike) -> "h5py.File":
    import h5py

    failures = []
    for settings in _WAYS_TO_OPEN:
        try:
            return h5py.File(path, "r", **settings)
        except OSError as error:
            failures.append(error)
    raise failures[0]


def _from_h5py(error: BaseException) -> bool:
    """Tells a fault in the file from one in the caller's own work, such as in a user's function."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("h5py")


def _has_writer(path: PathLike) -> bool:
    """Whether someone holds the lock that HDF5 takes in order to write. On Windows, such a file cannot be read."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
