"""How much memory is free, so that a run that cannot fit is refused before it starts."""

import math
from contextlib import suppress
from pathlib import Path

from scanfit.runtime.cores import control_groups
from scanfit.runtime.errors import InputError

_NEGLIGIBLE = 3e7  # bytes: less than Python and its libraries take, so not worth asking the system about
# For each version of control groups: the file with the limit, and the count of memory that is in use.
_GROUP_FIELDS = {1: ("memory.limit_in_bytes", "total_rss "), 2: ("memory.max", "anon ")}


def _field(file: str | Path, name: str) -> float:
    return float(Path(file).read_text().partition(name)[2].split()[0])


def free_memory() -> float:
    """In bytes: the least that the machine, a control group and `ulimit` allow. Infinite where the system won't say."""
    free = [math.inf]
    with suppress(OSError, ValueError, IndexError):
        free.append(1024 * _field("/proc/meminfo", "MemAvailable:"))
        for limit, used in (("Max address space", "VmSize:"), ("Max data size", "VmData:")):
            with suppress(ValueError):
                free.append(_field("/proc/self/limits", limit) - 1024 * _field("/proc/self/status", used))
    for version, folder in control_groups("memory"):
        limit, used = _GROUP_FIELDS[version]
        with suppress(OSError, ValueError, IndexError):
            free.append(float((folder / limit).read_text()) - _field(folder / "memory.stat", used))
    return max(min(free), 0.0)


def require_memory(size: float, what: str, way_out: str) -> None:
    if size > _NEGLIGIBLE and size > (free := free_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB is free. {way_out}"
        )
