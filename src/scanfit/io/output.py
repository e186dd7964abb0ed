"""Output files that appear whole or not at all, and tables as CSV or as aligned text."""

import csv
import glob
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from scanfit.runtime.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
Columns: TypeAlias = Mapping[str, Any]
_ROWS_AT_ONCE = 2_000  # turned into Python's objects, which are several times the size of an array's
_DRAFT_DIGITS = 8  # random ones in a draft's name, so that two runs do not share it
# Neither a number nor a genotype such as +/- is a formula.
_FORMULA = re.compile(r"\s*[=@]|\s*[+-](?!([\d.,]*([eE][+-]?\d+)?|[-+/:]*)\Z)")


def require_writable(path: PathLike) -> None:
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {target}: permission denied.")
    if target.is_file() or not target.exists():
        probe = _draft_of(target)
        try:
            probe.write_bytes(b"0")
        except OSError as error:
            raise InputError(f"Cannot write {target}: {error.strerror}.") from None
        finally:
            with suppress(OSError):
                probe.unlink()


def _draft_of(path: PathLike) -> Path:
    target = Path(path).resolve()
    return target.with_name(f".{target.stem}.{os.urandom(_DRAFT_DIGITS // 2).hex()}{target.suffix}")


def remove_drafts(path: PathLike) -> None:
    """Of this file, as a run that was killed while writing it leaves them."""
    target = Path(path).resolve()
    for draft in target.parent.glob(
        f".{glob.escape(target.stem)}.{'[0-9a-f]' * _DRAFT_DIGITS}{glob.escape(target.suffix)}"
    ):
        draft.unlink(missing_ok=True)


def require_plot_format(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot plot to {path}: the name must end in .png, .svg or .pdf.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path beside the target. It takes the target's place once the block has ended well."""
    require_writable(path)
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be renamed over
        yield Path(path)
        return
    target, draft = Path(path).resolve(), _draft_of(path)
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets its mark for text, which our reader takes off again."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_rows(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_inert, row) for row in rows)


def write_csv(path: PathLike, columns: Columns) -> None:
    def rows() -> Iterator[Iterable[Any]]:
        yield list(columns)
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            block = plain([column[start : start + _ROWS_AT_ONCE] for column in columns.values()])
            yield from (["NA" if cell is None else cell for cell in row] for row in zip(*block, strict=True))

    write_rows(path, rows())


def plain(value: Any) -> Any:
    """A value as JSON can hold it: Python's own types, and None for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(columns: Columns) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*plain(columns).values(), strict=True)]


def text_table(columns: Columns, formats: Mapping[str, str] | None = None, most: int | None = None) -> str:
    """Aligned text. Floats get two decimals unless `formats` names their column."""

    def show(name: str, value: Any) -> str:
        if value is None:
            return "-"
        return format(value, (formats or {}).get(name, ".2f")) if isinstance(value, float) else str(value)

    rows = records(columns)
    cells: list[Sequence[str]] = [
        list(columns),
        *([show(*cell) for cell in row.items()] for row in rows[:most]),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    left = [bool(rows) and isinstance(rows[0][name], str) for name in columns]
    lines = [
        "  ".join(
            cell.ljust(width) if text else cell.rjust(width)
            for cell, width, text in zip(row, widths, left, strict=True)
        ).rstrip()
        for row in cells
    ]
    if most is not None and len(rows) > most:
        lines.append(f"... and {len(rows) - most:,} more rows")
    return "\n".join(lines)
