"""What a run tells its user: one error type, and the notes that travel with a result."""

import difflib
import logging
from collections.abc import Iterable
from typing import SupportsInt

logger = logging.getLogger("scanfit")


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause."""

    __module__ = "scanfit"


class Notes(list[str]):
    """What a run assumed or left out. Each note is kept for the result, and logged."""

    def info(self, message: str) -> None:
        if message not in self:
            self.append(message)
            logger.info(message)

    def warn(self, message: str) -> None:
        if f"Warning: {message}" not in self:
            self.append(f"Warning: {message}")
            logger.warning(message)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return ", ".join(names) or "none"


def counted(count: SupportsInt, noun: str) -> str:
    """`1 call`, `2,000 calls`."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    names = list(known)
    lowered = {known_name.lower(): known_name for known_name in names}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean '{lowered[close[0]]}'?" if close else ""
    return InputError(f"Unknown {what} '{name}'.{hint} The choices are: {listing(names, 24)}.")
