"""Files that are a stream of words, and not a table."""

import re
from collections.abc import Iterator, Sequence

from scanfit.io.dialect import BOTH
from scanfit.io.source import Source
from scanfit.qtl.reading.draft import Column
from scanfit.runtime.errors import InputError


def numbered_words(source: Source, comment: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any. `comment` is a pattern for what to skip."""
    text = re.sub(comment, lambda found: "\n" * found[0].count("\n"), source.text, flags=re.MULTILINE)
    for number, line in enumerate(text.split("\n"), 1):
        if words := line.split():
            yield number, words


def stated_count(source: Source, key: str, pattern: str) -> int:
    """The whole number that follows a pattern at the start of a line."""
    if not (found := re.search(rf"^\s*{pattern}\s*(\d{{1,12}})\b", source.text, re.MULTILINE | re.IGNORECASE)):
        raise InputError(f"{source.name} does not give {key}, as a whole number.")
    return int(found[1])


def require_count(where: str, what: str, found: int, stated: int) -> None:
    if found != stated:
        raise InputError(f"{where}: expected {stated:,} {what}, but found {found:,}. Is the file cut short, or edited?")


def trait_column(source: Source, cells: Sequence[str], missing: str, lines: Sequence[int] = ()) -> Column:
    """Spaces part the values, so a comma in one can only be a decimal mark."""
    return Column(["" if cell == missing else cell for cell in cells], source.name, lines, BOTH)
