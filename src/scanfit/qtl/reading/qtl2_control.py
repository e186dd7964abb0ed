"""R/qtl2's control file, and the tables that it names, as its input file guide defines them."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from scanfit.io.source import Source
from scanfit.io.table import Table
from scanfit.runtime.errors import InputError

_TRUE = ("true", "yes", "on", "y", "t", "1")
_FALSE = ("false", "no", "off", "n", "f", "0")
_NULL = ("", "~", "null", "Null", "NULL")  # YAML's spellings of a key with no value


class Control:
    """A control file's settings, all as text."""

    def __init__(self, source: Source, fetch: Callable[[str], Source]) -> None:
        self.name = source.name
        self.fetch = fetch
        self.settings = {key: value for key, value in _parse(source).items() if value not in (None, *_NULL)}
        if "pmap" in self.settings and "gmap" not in self.settings:
            raise InputError(
                f"The control file {self.name} gives a physical map, 'pmap', but no genetic map in cM, 'gmap'. "
                "Convert the positions to cM, and name that file as 'gmap'."
            )
        for key in ("crosstype", "geno", "gmap"):
            if not self.texts(key):
                raise InputError(f"The control file {self.name} does not give '{key}'.")

    def texts(self, key: str) -> list[str]:
        value = self.settings.get(key) or []
        return [str(item) for item in (value if isinstance(value, list) else [value])]

    def mapping(self, key: str) -> dict[str, str]:
        value = _unboxed(self.settings.get(key)) or {}
        if isinstance(value, str) and key != "genotypes":
            return {"file": value}
        if not isinstance(value, dict):
            raise InputError(f"{self.name}: '{key}' must be a list of `name: value` pairs.")
        return {name: str(_unboxed(item)) for name, item in value.items()}

    @property
    def na_strings(self) -> frozenset[str]:
        return frozenset(self.texts("na.strings") if "na.strings" in self.settings else ["NA"])

    def transposed(self, key: str) -> bool:
        value = str(_unboxed(self.settings.get(f"{key}_transposed", "false")))
        if value.lower() not in _TRUE + _FALSE:
            raise InputError(f"{self.name}: '{key}_transposed' must be true or false, not '{value}'.")
        return value.lower() in _TRUE

    def table(self, name: str) -> Table:
        delimiter = "".join(self.texts("sep")).replace("\\t", "\t")[:1] or None
        comment = "".join(self.texts("comment.char")) or "#"
        return checked_table(self.fetch(name), delimiter, comment)


def _parse(source: Source) -> dict[str, Any]:
    import yaml

    try:
        if source.name.lower().endswith(".json"):
            settings = json.loads(source.text, parse_int=str, parse_float=str)
        else:  # this loader leaves keys such as N, Y and 0 as text
            if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(source.text)):
                raise ValueError("it has an alias (*name). Write the value out.")
            settings = yaml.load(source.text, yaml.BaseLoader)
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read {source.name}: {' '.join(str(error).split())}") from None
    return settings if isinstance(settings, dict) else {}


def _unboxed(value: Any) -> Any:
    """R has no scalars, and by default writes one to JSON as a list of one."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def checked_table(source: Source, delimiter: str | None = None, comment: str = "#") -> Table:
    """A table that has the size which its opening comments state, as `# nrow 284` and `# ncol 3`.

    The rows are those below the header; the columns include the one of IDs.
    """
    table = Table(source, delimiter=delimiter, comments=comment)
    for key, stated in _stated_sizes(source.text, comment):
        what, found = ("rows", sum(1 for _ in table)) if key == "nrow" else ("columns", len(table.header))
        if found != stated:
            raise InputError(
                f"{source.name} has {found:,} {what}, but opens with '{comment} {key} {stated}'. It may have been "
                "cut short. If it was changed on purpose, correct or delete that line."
            )
    return table


def _stated_sizes(text: str, comment: str) -> Iterator[tuple[str, int]]:
    mark = re.escape(comment)
    if opening := re.match(rf"(?:{mark}.*\n+)+", text):
        for key, size in re.findall(rf"^{mark}[ \t]*(nrow|ncol)[ \t]*(\d{{1,15}})", opening[0], re.MULTILINE):
            yield key, int(size)
