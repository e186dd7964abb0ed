"""The options that say how, and not what, a run computes."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Run:
    """How the work is done. Nothing here changes a result.

    Attributes
    ----------
    threads
        How many threads to use; all cores by default.
    progress
        Whether to show progress bars on stderr.
    """

    threads: int | None = None
    progress: bool = False
