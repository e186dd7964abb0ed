"""How many cores a run may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def default_threads(cores: int) -> int:
    """The least that the cores, `OMP_NUM_THREADS` and a container's quota allow."""
    limits = [cores, cpu_quota() or cores]
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()  # a list is for nested loops
    if asked.isdecimal() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


@cache
def cpu_quota() -> int | None:
    """In cores, rounded up; or None if there is none."""
    quotas = []
    for version, folder in control_groups("cpu"):
        with suppress(OSError, ValueError):  # no quota reads "max" in version 2, and -1 in version 1
            if version == 2:
                quota, period = (folder / "cpu.max").read_text().split()
            else:
                quota = (folder / "cpu.cfs_quota_us").read_text()
                period = (folder / "cpu.cfs_period_us").read_text()
            if int(quota) > 0:
                quotas.append(math.ceil(int(quota) / int(period)))
    return min(quotas, default=None)


def control_groups(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and the folder of each Linux control group that may limit this process."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, own = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        version, root = (1, _GROUPS / controller) if controllers else (2, _GROUPS)
        group = Path(own.lstrip("/"))
        for path in (group, *group.parents):
            yield version, root / path
