"""Hashes of source code, by which compiled code, checkpoints and a cluster's workers are matched."""

import hashlib
import linecache
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (scanfit[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def package_fingerprint() -> str:
    """Of all of scanfit, wherever it is installed."""
    return digest(sorted(digest(path.read_text(encoding="utf-8")) for path in _PACKAGE.rglob("*.py")))


@cache
def module_fingerprint(file: str) -> str | None:
    """Of a file and of all in scanfit that it imports, however indirectly. None if it has no source.

    Call this as the file is imported. An upgrade during a long run would otherwise give old code the new hash.
    """
    if _examine(file) is None:
        return None
    hashes: dict[str, str] = {}
    pending = [file]
    while pending:
        if (path := pending.pop()) not in hashes and (found := _examine(path)):
            hashes[path], imported = found
            pending += imported
    return digest(sorted(hashes.values()))


@cache
def _examine(file: str) -> tuple[str, list[str]] | None:
    """A file's own hash, and the files that its imports may mean. Generated code has its text in `linecache`."""
    source = "".join(linecache.getlines(file))
    if not source:
        return None
    imported = []
    for module, names in _IMPORT.findall(source):
        path = _PACKAGE.parent.joinpath(*module.split("."))
        if path.is_dir():
            imported += [f"{path / name}.py" for name in re.findall(r"\w+", names)]
        else:
            imported.append(f"{path}.py")
    return digest(source), imported
