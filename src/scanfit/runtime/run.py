"""The options that say how, and not what, a run computes."""

import os
from dataclasses import dataclass
from typing import Any

from scanfit.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Run:
    """How the work is done. Nothing here changes a result.

    Attributes
    ----------
    threads
        How many threads to use; all cores by default.
    progress
        Whether to show progress bars on stderr.
    checkpoint
        A file in which finished work is noted about once a second. Delete it once the result is safe.
    resume
        Whether to go on from that file. The inputs and options must be those of the run that wrote it.
    executor
        A Dask client, or a scheduler's address, on whose workers the long parts of the work run.
    """

    threads: int | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    resume: bool = False
    executor: Any = None

    def __post_init__(self) -> None:
        if self.threads is not None and self.threads < 1:
            raise InputError(f"The number of threads must be at least 1, not {self.threads}.")
        if self.resume and self.checkpoint is None:
            raise InputError("To resume, name the checkpoint: on the command line, give the same --out as before.")
