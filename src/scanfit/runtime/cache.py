"""The folder of compiled and generated code. Nothing that goes wrong with it stops a run.

An entry is one file, whose name says all that its content depends on, and which appears whole or not
at all. There is no index, so any number of processes and machines may read and write at once.
"""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def read(name: str) -> bytes | None:
    """An entry, or None if it is absent or damaged."""
    for folder in folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(name, content):
                return content
    return None


def write(name: str, content: bytes) -> None:
    """Store an entry if that is possible. If not, the cause is added to `failures`."""
    path = folders()[-1] / name
    draft = path.with_name(f"{path.name}.{os.urandom(8).hex()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(name, content) + content)
        draft.replace(path)
    except OSError as error:
        failures.add(error.strerror or str(error))
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


failures: set[str] = set()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def folders() -> tuple[Path, ...]:
    """Where entries are looked for. New ones go to the last: the first that can be written, if any can."""
    found = []
    for candidate in (_chosen_folder, _home_folder, _private_temporary_folder):
        with suppress(OSError, RuntimeError, KeyError):
            found.append(candidate())
            if is_writable(found[-1]):
                break
    return tuple(found) or (Path(os.devnull),)


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def _chosen_folder() -> Path:
    if not os.environ["SCANFIT_CACHE_DIR"]:
        raise KeyError("SCANFIT_CACHE_DIR")
    return Path(os.environ["SCANFIT_CACHE_DIR"]).absolute()


def _home_folder() -> Path:
    parent = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(parent, "scanfit").absolute()


def _private_temporary_folder() -> Path:
    import tempfile

    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"scanfit-cache-{user}")
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != user or (os.name == "posix" and found.st_mode & 0o077):
        raise OSError(f"{folder} is not private, so the code in it cannot be trusted.")
    return folder
