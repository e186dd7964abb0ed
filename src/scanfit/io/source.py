"""From a file's bytes to its text: compression, workbooks, encodings and line ends."""

import gzip
import hashlib
import io
import re
import unicodedata
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from scanfit.io import dialect
from scanfit.runtime.errors import InputError
from scanfit.runtime.memory import require_memory

LARGEST = 8_000_000_000  # bytes in a file, once it is unpacked
_COPIES = 4  # of a text, while it is decoded and cut up
_MARKS = {
    b"\xef\xbb\xbf": "utf-8-sig",
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
_GARBLED = re.compile(r"[^\x00-\x7f\xa0]{4}|Ã[\x80-\xbf]")
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx without a password, or as CSV",
    b"BZh9": "packed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz. Unpack it, or use gzip",
    b"%PDF": "a PDF, and not a table",
}


@dataclass(frozen=True)
class Source:
    """A decoded text with "\\n" line ends, and the SHA-256 of its file. A workbook's text has a known `delimiter`."""

    name: str
    text: str
    sha256: str
    delimiter: str | None = None


def require_size(name: str, size: float, at_least: bool = False) -> None:
    way_out = "Split it, keep only the columns that you need, or store the data in HDF5."
    held = f"{'at least ' * at_least}{size / 1e9:,.2f} GB"
    if size > LARGEST:
        raise InputError(f"{name} holds {held}, and the limit is {LARGEST / 1e9:g} GB. {way_out}")
    require_memory(_COPIES * size, f"{name} holds {held}. Reading that", way_out)


def read_bytes(path: Path) -> bytes:
    try:
        require_size(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _drained(path.name, file)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_source(path: Path) -> Source:
    return decode(path.name, read_bytes(path))


def _drained(name: str, stream: io.BufferedIOBase) -> bytes:
    """All of a stream whose size is not known."""
    parts, size = [], 0
    while part := stream.read(1 << 25):
        parts.append(part)
        require_size(name, size := size + len(part), at_least=True)
    return b"".join(parts)


def open_zip(name: str, data: bytes) -> zipfile.ZipFile:
    """Its members stay in memory, and none can yield more than it declares."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    require_size(f"Unpacked, {name}", sum(member.file_size for member in archive.infolist()))
    return archive


def decode(name: str, data: bytes) -> Source:
    sha256 = hashlib.sha256(data).hexdigest()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _drained(f"Unpacked, {name}", gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file: {error}.") from None
    for mark, what in _UNREAD.items():
        if data.startswith(mark):
            raise InputError(f"{name} is {what}.")
    if workbook := data.startswith(b"PK\x03\x04"):
        from scanfit.io.workbook import sheet_text

    text = sheet_text(name, data) if workbook else _text(name, data)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    text = unicodedata.normalize("NFC", text)  # an accent is one letter, as keyboards type it
    return Source(name, text.removesuffix("\x1a").lstrip("\ufeff"), sha256, "," if workbook else None)


def _text(name: str, data: bytes) -> str:
    """What is neither Unicode nor declared is taken as Western European, unless its letters make no sense as that."""
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    if not marked and data[:200].count(0) > len(data[:200]) // 10:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    declared = dialect.chosen.get().encoding
    for encoding in marked[:1] or ["utf-8", declared or "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" in text:
            raise InputError(
                f"{name} is not a text file: it has a NUL on line {text.count(chr(10), 0, text.index(chr(0))) + 1}."
            )
        if declared or encoding != "cp1252" or not _GARBLED.search(text):
            return text
    if marked or declared:
        raise InputError(f"{name} is damaged, or is not in the encoding {marked[0] if marked else declared}.")
    from charset_normalizer import from_bytes

    if (guess := from_bytes(data[:100_000]).best()) is None or b"\0" in data:
        raise InputError(f"{name} is not a text file in any encoding that we know. Save it as UTF-8.")
    raise InputError(
        f"{name} is neither Unicode nor Western European text. Save it as UTF-8, or name its encoding: "
        f"perhaps --encoding {guess.encoding}."
    )
