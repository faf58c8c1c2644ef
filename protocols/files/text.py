"""Users' files as bytes or text: packed or not, in the encodings that editors and spreadsheets write."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

from ..errors import InputError

MAX_FILE_BYTES = 2 * 2**30

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


def read_bytes(path: Path) -> bytes:
    """Unpacked from gzip, bzip2, xz, or a zip of one file."""
    try:
        with path.open("rb") as file:
            data = _within_limit(path, file)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        if unpack := next((opener for magic, opener in _PACKED.items() if data.startswith(magic)), None):
            return _within_limit(path, unpack(io.BytesIO(data)))
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
            if len(names) == 1:
                return _within_limit(path, archive.open(names[0]))
            if not {"[Content_Types].xml", "mimetype"} & set(names):  # Those are workbooks.
                raise InputError(f"{path}: holds {len(names)} files. Unpack it, and name one of them")
            check_size(path, sum(member.file_size for member in archive.infolist()))
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is packed, and damaged or cut short ({error}). Copy it again") from None
    return data


def check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: is over {MAX_FILE_BYTES / 2**30:g} GiB unpacked. Split it, or drop unused columns")


def _within_limit(path: Path, file: IO[bytes]) -> bytes:
    data = io.BytesIO()
    while chunk := file.read(2**24):
        check_size(path, data.tell() + len(chunk))
        data.write(chunk)
    return data.getvalue()


def decode(path: Path, data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text with "\\n" line ends, and whether it is taken for Windows-1252 because it is not UTF-8.

    What cannot be Western European then becomes U+FFFD.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, legacy = data.decode(encoding or "utf-8", "replace" if encoding else "strict"), False
    except UnicodeDecodeError:
        text = re.sub(r"[^\0-\x7f]{3,}", lambda run: "\ufffd" * len(run[0]), data.decode("cp1252", "replace"))
        legacy = True
    if "\0" in text:
        raise InputError(f"{path}: is not a text file, or is damaged. Save it as plain text (CSV, from a spreadsheet)")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), legacy


def read_text(path: Path) -> str:
    """For settings, in which an id must not be guessed at: what is not Unicode becomes U+FFFD."""
    text, legacy = decode(path, read_bytes(path))
    return re.sub(r"[^\0-\x7f]", "\ufffd", text) if legacy else text
