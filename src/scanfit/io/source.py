"""From a file's bytes to its text: compression, workbooks, encodings and line ends."""

import gzip
import hashlib
import io
import re
import unicodedata
import zlib
from dataclasses import dataclass
from pathlib import Path

from scanfit.io import dialect
from scanfit.io.hdf5 import unreadable
from scanfit.io.sizes import open_zip as open_zip
from scanfit.io.sizes import require_size
from scanfit.io.workbook import sheet_text
from scanfit.runtime.errors import InputError

_BYTES_AT_ONCE = 1 << 25  # from a stream, between checks of its size
_UTF16_SAMPLE = 200  # bytes in which to look for the NULs of UTF-16 without a mark
_UTF16_NULS = 0.1  # Latin text has half; a stray NUL is damage
_ENCODING_SAMPLE = 100_000  # bytes from which an encoding is guessed
_MARKS = {
    b"\xef\xbb\xbf": "utf-8-sig",
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
# Other alphabets, read as Western European, are runs of accented letters; and UTF-8 shows as pairs.
_GARBLED = re.compile(r"[^\x00-\x7f\xa0]{4}|Ã[\x80-\xbf]")
_OLD_MATLAB = "a MATLAB file in the older format. Save it with '-v7.3', or as CSV"
_FROM_R = "one of R's own files (.rds or .RData). Export the table with write.csv, or a cross with write.cross"
# By how they begin.
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx without a password, or as CSV",
    rb"RD[XAB][23]\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\n[23]\n\d{6}\n": _FROM_R,
    rb"MATLAB [5-7]\.0 MAT-file": _OLD_MATLAB,
    rb"BZh[1-9]1AY": "packed with bzip2. Unpack it, or use gzip",
    rb"\xfd7zXZ": "packed with xz. Unpack it, or use gzip",
    rb"\x89HDF\r\n": "an HDF5 file, where a text table is needed; or one that is packed or comes through a pipe",
    rb"CDF[\1\2\5]": "a netCDF file in the classic format. Convert it to netCDF-4",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Feather file. Save it as CSV; or, in Python, pass the data frame",
    rb"\x93NUMPY": "a NumPy file. In Python, load it and pass the arrays",
    rb"\x80[\2-\5]": "a Python pickle, and unpickling can run any code. Save it as CSV",
    rb"%PDF": "a PDF, and not a table",
}
# R may pack its files in any way, and MATLAB's oldest have no mark.
_BINARY_BY_SUFFIX = {".rds": _FROM_R, ".rdata": _FROM_R, ".rda": _FROM_R, ".mat": _OLD_MATLAB}


@dataclass(frozen=True)
class Source:
    """A decoded text with "\\n" line ends, and the SHA-256 of its file. A workbook's text has a known `delimiter`."""

    name: str
    text: str
    sha256: str
    delimiter: str | None = None


def read_bytes(path: Path) -> bytes:
    try:
        require_size(path.name, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _drained(path.name, file)
    except OSError as error:
        raise unreadable(path, error) from None


def read_source(path: Path) -> Source:
    return decode(path.name, read_bytes(path))


def _drained(name: str, stream: io.BufferedIOBase) -> bytes:
    """All of a stream whose size is not known."""
    parts, size = [], 0
    while part := stream.read(_BYTES_AT_ONCE):
        parts.append(part)
        size += len(part)
        require_size(name, size, at_least=True)
    return b"".join(parts)


def decode(name: str, data: bytes) -> Source:
    sha256 = hashlib.sha256(data).hexdigest()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _drained(f"Unpacked, {name}", gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file: {error}.") from None
    _require_known_format(name, data)
    workbook = data.startswith(b"PK\x03\x04")
    text = sheet_text(name, data) if workbook else _text(name, data)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    text = unicodedata.normalize("NFC", text)  # an accent is one letter, as keyboards type it
    return Source(name, text.removesuffix("\x1a").lstrip("\ufeff"), sha256, "," if workbook else None)


def _require_known_format(name: str, data: bytes) -> None:
    path = Path(name)
    if path.name.startswith("~$"):
        raise InputError(f"{name} is the lock file that Excel keeps beside an open workbook. Name the workbook itself.")
    if path.suffix.lower() in _BINARY_BY_SUFFIX and b"\0" in data and not data.startswith((*_MARKS, b"MATLAB 7.3")):
        raise InputError(f"{name} is {_BINARY_BY_SUFFIX[path.suffix.lower()]}.")
    for mark, what in _UNREAD.items():
        if re.match(mark, data):
            raise InputError(f"{name} is {what}.")


def _text(name: str, data: bytes) -> str:
    """What is neither Unicode nor declared is taken as Western European, unless its letters make no sense as that."""
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    sample = data[:_UTF16_SAMPLE]
    if not marked and sample.count(0) > _UTF16_NULS * len(sample):
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    declared = dialect.chosen.get().encoding
    for encoding in marked[:1] or ["utf-8", declared or "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{name} is not a text file: it has a NUL on line {line}.")
        if declared or encoding != "cp1252" or not _GARBLED.search(text):
            return text
    if marked or declared:
        raise InputError(f"{name} is damaged, or is not in the encoding {marked[0] if marked else declared}.")
    from charset_normalizer import from_bytes

    if (guess := from_bytes(data[:_ENCODING_SAMPLE]).best()) is None or b"\0" in data:
        raise InputError(f"{name} is not a text file in any encoding that we know. Save it as UTF-8.")
    raise InputError(
        f"{name} is neither Unicode nor Western European text. Save it as UTF-8, or name its encoding: "
        f"perhaps --encoding {guess.encoding}."
    )
