"""Times as people write them: numbers, dates, and readings of a clock."""

import datetime as dt
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scanfit.io.arrays import REAL_KINDS
from scanfit.io.frame import Frame
from scanfit.io.numbers import MISSING, number
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError

NUMBER = "number"
CLOCK = "clock time"
DATE = "date"
SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "weeks": 604800.0, "years": 31557600.0}
_EPOCH = dt.datetime(1970, 1, 1)
_STEADY = ("inf", "+inf", "infinity", "\N{INFINITY}", "steady", "steady state", "steady-state", "ss")
_MONTHS = (  # not the locale's, so that a file means the same everywhere
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_READING = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
_CLOCK = re.compile(rf"(?P<sign>-)?(?:(?P<days>\d+) days?,? )?{_READING}", re.IGNORECASE)
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/., ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    rf"(?:(?:T|,?\s+){_READING}\s*(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_CENTURY_TURN = 69  # a year of two digits below this is in the 2000s, as POSIX has it


class Times(NamedTuple):
    """Numbers as they stand; or seconds since 0:00, or since 1970. NaN is missing, and infinity the steady state."""

    values: Floats
    kind: str = NUMBER


def column_times(frame: Frame, name: str, date_format: str | None) -> Times:
    column = frame.columns[name]
    if column.dtype.kind in "mM":
        zero = np.datetime64(_EPOCH, "s") if column.dtype.kind == "M" else np.timedelta64(0, "s")
        return Times((column - zero) / np.timedelta64(1, "s"), DATE if column.dtype.kind == "M" else CLOCK)
    if column.dtype.kind in REAL_KINDS and not date_format:
        return Times(frame.numeric(name))
    cells = frame.text(name).tolist()
    return read_times(cells, date_format, lambda row: f"{frame.place(row)}: the column '{name}'", frame.decimal)


def read_times(cells: Sequence[str], date_format: str | None, place: Callable[[int], str], decimal: str = "") -> Times:
    """The first time says of which kind all are. `place(row)` begins a message."""
    distinct = dict.fromkeys(cells)
    seconds = {cell: math.nan for cell in distinct if cell in MISSING or cell == "NaT"}
    seconds |= {cell: math.inf for cell in distinct if cell.lower() in _STEADY}
    written = [cell for cell in distinct if cell not in seconds]

    def fault(cell: str, cause: str) -> InputError:
        return InputError(f"{place(cells.index(cell))} has '{cell}', {cause}")

    kind, readers = _readers(written[0], date_format, decimal) if written else (NUMBER, [])
    readings = [[read(cell) for cell in written] for read in readers]
    whole = [reading for reading in readings if None not in reading]
    if written and not whole:
        cell = written[max(reading.index(None) for reading in readings)]
        if cell != written[0]:
            raise fault(cell, f"which is not a {kind} like '{written[0]}'.")
        raise fault(
            cell,
            "which is not a number, a date or a clock time. If it is a date, give its form under [data], such as "
            'date_format = "%d/%m/%Y".',
        )
    if doubtful := [cell for cell, *values in zip(written, *whole, strict=True) if len(set(values)) > 1]:
        mark = re.sub(r"\d", "", doubtful[0])[0]
        year = "%Y" if re.search(r"\d{4}", doubtful[0]) else "%y"
        clock = " " + ":".join(["%H", "%M", "%S"][: doubtful[0].count(":") + 1]) if ":" in doubtful[0] else ""
        forms = [mark.join([*order, year]) + clock for order in (("%d", "%m"), ("%m", "%d"))]
        raise fault(
            doubtful[0],
            f'in which the day cannot be told from the month. Under [data], write date_format = "{forms[0]}" or '
            f'"{forms[1]}".',
        )
    if kind == DATE:
        zoned = {bool(found["zone"]): cell for cell in written if (found := _DATE.fullmatch(cell))}
        if len(zoned) > 1:
            raise fault(zoned[False], f"without a time zone, but '{zoned[True]}' has one. Give all or none.")
    if written:
        seconds |= {cell: value for cell, value in zip(written, whole[0], strict=True) if value is not None}
    return Times(np.array([seconds[cell] for cell in cells], float), kind)


def _readers(first: str, date_format: str | None, decimal: str) -> tuple[str, list[Callable[[str], float | None]]]:
    """The kind of the times, and each way in which they might be read."""
    if date_format and _formatted(first, date_format) is not None:
        dated = re.search("%[dmbBjyY]", date_format)
        origin = 0.0 if dated else (dt.datetime(1900, 1, 1) - _EPOCH).total_seconds()

        def formatted(cell: str) -> float | None:
            seconds = _formatted(cell, date_format)
            return None if seconds is None else seconds - origin

        return DATE if dated else CLOCK, [formatted]
    if _CLOCK.fullmatch(first):
        return CLOCK, [_clock]
    if (found := _DATE.fullmatch(first)) and number(first, decimal) is None:
        return DATE, [lambda cell, order=order: _date(cell, order) for order in _orders(found)]  # type: ignore[misc]
    return NUMBER, [lambda cell: number(cell, decimal)]


def _formatted(cell: str, date_format: str) -> float | None:
    """A workbook drops the time of day at midnight, so the part of the format for the date will do."""
    for form in (date_format, re.split(r"[ T]%[HI]", date_format)[0]):
        try:
            moment = dt.datetime.strptime(cell, form)
        except (ValueError, re.error):
            continue
        return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
    return None


def _orders(found: re.Match[str]) -> list[str]:
    if found["a"].isalpha():
        return ["mdy"]
    if len(found["a"]) == 4:
        return ["ymd"]
    if found["b"].isalpha() or found[0][len(found["a"])] == ".":
        return ["dmy"]
    return ["dmy", "mdy", "ymd"] if len(found["c"]) == 2 and "-" in found[0] else ["dmy", "mdy"]


def _reading(found: re.Match[str]) -> float:
    hours = int(found["h"] or 0)
    if found["half"]:
        hours = hours % 12 + (12 if found["half"].lower() == "p" else 0)
    return 3600 * hours + 60 * int(found["m"] or 0) + float((found["s"] or "0").replace(",", "."))


def _clock(cell: str) -> float | None:
    if not (found := _CLOCK.fullmatch(cell)):
        return None
    days = SECONDS_IN["days"] * int(found["days"] or 0)
    if not found["sign"]:
        return days + _reading(found)
    return _reading(found) - days if days else -_reading(found)  # Python writes -1:00 as "-1 day, 23:00:00"


def _date(cell: str, order: str) -> float | None:
    if not (found := _DATE.fullmatch(cell)):
        return None
    parts = dict(zip(order, found.group("a", "b", "c"), strict=True))
    months = [i for i, name in enumerate(_MONTHS, 1) if name.startswith(parts["m"].lower())]
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < _CENTURY_TURN else 1900
        day = dt.datetime(year, months[0] if months else int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None
    if len(parts["y"]) not in (2, 4) or _reading(found) > SECONDS_IN["days"]:
        return None
    offset = 0
    if (zone := (found["zone"] or "").replace(":", ""))[1:].isdigit():
        offset = int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:] or 0))
    return (day - _EPOCH).total_seconds() + _reading(found) - offset


def date_text(seconds: float) -> str:
    return (_EPOCH + dt.timedelta(seconds=seconds)).isoformat(" ", "seconds").removesuffix(" 00:00:00")
