"""A TOML file, or a mapping with the same structure, with messages that say where a fault is."""

import math
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from scanfit.io.source import read_source
from scanfit.runtime.errors import InputError, unknown


class Places:
    """Finds the line on which a file says something."""

    def __init__(self, name: str, text: str = "") -> None:
        self._lines: dict[str, int] = {}
        self.name = name
        section = ""
        for number, line in enumerate(text.split("\n"), 1):
            if header := re.match(r"\s*\[+([^\]=]+)\]+\s*(#|$)", line):
                section = header[1].replace('"', "").strip()
                self._lines.setdefault(section, number)
            elif key := re.match(r"""\s*(["']?)([^=#"]+?)\1\s*=""", line):
                self._lines.setdefault(f"{section}.{key[2]}".lstrip("."), number)

    def __call__(self, *keys: str) -> str:
        paths = (".".join(keys[:count]) for count in range(len(keys), 0, -1))
        line = next((self._lines[path] for path in paths if path in self._lines), None)
        place = f"{self.name}, line {line}" if line else self.name
        return f"{place}, [{keys[0]}] {'.'.join(keys[1:])}".rstrip()


class Settings:
    """`contents` is what was read, and `at(section, key)` begins a message about it."""

    def __init__(self, source: Any, what: str) -> None:
        self.folder = Path()
        self.hashes: dict[str, str] = {}
        self.text = ""
        if isinstance(source, Mapping):
            self.contents, self.at = dict(source), Places(f"The {what}")
        elif isinstance(source, str | os.PathLike):
            path = Path(source)
            file = read_source(path)
            try:
                self.contents = tomllib.loads(file.text)
            except (tomllib.TOMLDecodeError, RecursionError) as error:
                raise InputError(f"{path.name} is not valid TOML: {error}.") from None
            self.folder = path.parent
            self.hashes = {path.name: file.sha256}
            self.text = file.text
            self.at = Places(path.name, file.text)
        else:
            raise InputError(f"A {what} must be the path of a TOML file, or a mapping with the same structure.")

    def table(self, value: Any, allowed: Sequence[str], *keys: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise InputError(f"{self.at(*keys)}: this must be a table of `name = value` pairs.")
        for key in value:
            if allowed and key not in allowed:
                raise InputError(f"{self.at(*keys, key)}: {unknown('setting', key, allowed)}")
        return {str(key): item for key, item in value.items()}

    def number(self, value: Any, *keys: str, infinite: bool = False) -> float:
        if (
            isinstance(value, bool | str)
            or not hasattr(value, "__float__")
            or not (math.isfinite(value) or (infinite and not math.isnan(value)))
        ):
            raise InputError(f"{self.at(*keys)}: expected a finite number, not {value!r}.")
        return float(value)
