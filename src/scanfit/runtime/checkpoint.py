"""A journal of finished work, from which a run can go on.

A run is deterministic, so to resume is to run it again and take each piece of work from the journal
while that lasts. The file is a line of JSON that identifies the run, and then for each piece a line
of JSON and its arrays' bytes. It only grows, so a kill can at worst tear its last piece.
"""

import dataclasses
import hashlib
import json
import math
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, listing
from scanfit.runtime.fingerprints import package_fingerprint
from scanfit.runtime.run import Run

Outcome: TypeAlias = tuple[Array, ...]
INTERVAL = 1.0  # seconds between writes
_FORMAT = "scanfit checkpoint 1"
_WORTH_KEEPING = 60.0  # seconds of work, which a run without `resume` refuses to replace
_LONGEST_LINE = 1 << 16  # bytes: ours are far shorter, and a damaged file may have no line ends
_DUE = 0.7  # of the interval: spans aim at the interval, and one that falls a little short must not wait for the next


def _feed(digest: Any, value: Any) -> None:
    """Add all that a value holds. Notes, file names and the like do not change a result, and are left out."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest.update(repr((value.dtype.str, value.shape)).encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    elif isinstance(value, np.ndarray):
        digest.update(repr(value.tolist()).encode())
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if field.compare and field.name not in ("notes", "inputs", "hashes"):
                _feed(digest, getattr(value, field.name))
    elif isinstance(value, Mapping | list | tuple):
        digest.update(f"{len(value)}:".encode())
        for item in value.items() if isinstance(value, Mapping) else value:
            _feed(digest, item)
    elif callable(value):
        function = getattr(value, "py_func", value)
        cells = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
        _feed(digest, [getattr(function, "__code__", type(function).__name__), [c for c in cells if c is not value]])
    elif hasattr(value, "co_code"):
        _feed(digest, (value.co_code, value.co_consts, value.co_names))
    else:
        plain = value.item() if isinstance(value, np.generic) else value
        digest.update(f"{plain!r};".encode() if np.isscalar(plain) or plain is None else type(plain).__name__.encode())


def _identity(what: Mapping[str, Any]) -> dict[str, Any]:
    identity = {"format": _FORMAT, "scanfit's code": package_fingerprint()}
    for name, value in what.items():
        _feed(digest := hashlib.sha256(), value)
        identity[name] = value if name == "seed" else digest.hexdigest()[:32]
    return identity


def _line(file: BinaryIO) -> dict[str, Any] | None:
    try:
        line = file.readline(_LONGEST_LINE)
        return entry if isinstance(entry := json.loads(line), dict) and line.endswith(b"\n") else None
    except ValueError:
        return None


def _checksum(arrays: Outcome) -> int:
    """Enough to notice the holes that a power cut leaves, at a tenth of the cost of a CRC."""
    raws = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
    return sum(int(raw[: len(raw) & ~7].view(np.uint64).sum()) + int(raw[len(raw) & ~7 :].sum()) for raw in raws)


def resumed_seed(seed: int | None, run: Run | None) -> int | None:
    """The user's seed; or without one, that which was drawn for the run that is being resumed."""
    if seed is None and run and run.resume and run.checkpoint:
        with suppress(OSError), Path(run.checkpoint).open("rb") as file:
            return (_line(file) or {}).get("seed")
    return seed


class Journal:
    """`what` is all that the run's result depends on, under the names by which a change is reported."""

    def __init__(self, path: Path, resume: bool, what: Mapping[str, Any]) -> None:
        self.path, self._identity = path, _identity(what)
        self._reader: BinaryIO | None = None
        self._writer: BinaryIO | None = None
        self._pending: list[tuple[dict[str, Any], Outcome]] = []
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._kept = 0  # bytes of the file that are sound
        self._begun = self._written = time.monotonic()
        try:
            if path.exists():
                self._examine(resume)
            else:
                path.touch()
                path.unlink()
        except OSError as error:
            raise InputError(f"Cannot use the checkpoint {path}: {error.strerror}.") from None

    def _examine(self, resume: bool) -> None:
        with self.path.open("rb") as file:
            start = file.read(len(opening := b'{"format": "scanfit checkpoint'))
            if not opening.startswith(start.rstrip(b"\0")):
                raise InputError(f"{self.path} exists, and is not a checkpoint.")
            file.seek(0)
            if (stored := _line(file)) is None:
                return
            self._kept = file.tell() if resume else 0
            seconds = 0.0
            while not resume and (entry := _line(file)):
                seconds = entry.get("seconds", 0.0)
                file.seek(entry.get("bytes", 0), 1)
        if seconds > _WORTH_KEEPING:
            raise InputError(
                f"{self.path} holds {seconds / 60:,.0f} minutes of an unfinished run. Add --resume to go on with "
                "it, or delete it to start afresh."
            )
        if resume:
            if changed := [name for name, value in self._identity.items() if stored.get(name) != value]:
                raise InputError(
                    f"Cannot resume from {self.path}, since this has changed: {listing(changed)}. Give the same "
                    "inputs and options as before, or delete it to start afresh."
                )
            self._reader = self.path.open("rb")

    def replay(self, call: int, count: int) -> Iterator[tuple[range, Outcome]]:
        """What is there of a call's items, from the first on."""
        done = 0
        while self._reader and done < count:
            self._reader.seek(self._kept)
            entry = _line(self._reader)
            outcome = entry and entry.get("place", [])[:3] == [call, count, done] and self._arrays(entry)
            if not (entry and outcome):
                self._reader.close()
                self._reader = None
                return
            self._kept = self._reader.tell()
            self._begun = time.monotonic() - entry["seconds"]
            span = range(done, entry["place"][3])
            done = span.stop
            yield span, outcome

    def _arrays(self, entry: Mapping[str, Any]) -> Outcome:
        assert self._reader is not None
        try:
            arrays = tuple(
                np.fromfile(self._reader, kind, math.prod(shape)).reshape(shape) for kind, shape in entry["arrays"]
            )
            return arrays if _checksum(arrays) == entry["sum"] else ()
        except (KeyError, TypeError, ValueError):
            return ()

    def add(self, call: int, count: int, span: range, outcome: Outcome) -> None:
        """The outcome may be held for a second, and must not be changed meanwhile."""
        now = time.monotonic()
        self._pending.append(({"place": [call, count, span.start, span.stop], "seconds": now - self._begun}, outcome))
        if now - self._written >= _DUE * INTERVAL:
            self._hand_over()

    def _hand_over(self) -> None:
        """The work goes on while another thread writes. A failure there is raised here, the next time."""
        if self._writing:
            self._writing.result()
        self._writing = self._thread.submit(self._write, self._pending)
        self._pending = []
        self._written = time.monotonic()

    def _write(self, pending: list[tuple[dict[str, Any], Outcome]]) -> None:
        try:
            if self._writer is None and self._kept:
                self._writer = self.path.open("r+b")
                self._writer.seek(self._writer.truncate(self._kept))
            elif self._writer is None:
                self.path.unlink(missing_ok=True)  # so that another run that has it open cannot write into ours
                self._writer = self.path.open("wb")
                self._writer.write(json.dumps(self._identity).encode() + b"\n")
            for entry, arrays in pending:
                entry |= {"arrays": [(array.dtype.str, array.shape) for array in arrays], "sum": _checksum(arrays)}
                self._writer.write(
                    json.dumps(entry | {"bytes": sum(array.nbytes for array in arrays)}).encode() + b"\n"
                )
                self._writer.writelines(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data for array in arrays)
            self._writer.flush()
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. Make room, and use --resume."
            ) from None

    def close(self, interrupted: bool) -> None:
        """A run that has ended within a second leaves no file."""
        with suppress(InputError), self._thread:
            if self._pending and (interrupted or self._writing):
                self._hand_over()
        for file in filter(None, (self._reader, self._writer)):
            with suppress(OSError):
                file.close()
