"""The largest model that is accepted. Compiling, and every step of a fit, grow with each of these."""

from scanfit.runtime.errors import InputError

MOST_STATES = 150
MOST_PARAMETERS = 300
MOST_PARTS_IN_ALL = 10_000  # of the equations, which take minutes to compile at this size


def _require(count: int, most: int, what: str, name: str) -> None:
    if count > most:
        raise InputError(f"{name} is too large: it has {count:,} {what}, and the limit is {most:,}.")


def require_states(count: int, name: str) -> None:
    _require(count, MOST_STATES, "states", name)


def require_parameters(count: int, name: str) -> None:
    _require(count, MOST_PARAMETERS, "parameters to estimate", name)


def require_parts(count: int, name: str) -> None:
    _require(count, MOST_PARTS_IN_ALL, "operations and operands in its equations", name)
