"""Users' files as bytes or text: packed or not, in the encodings that editors and spreadsheets write."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import stat
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from ..errors import InputError

MAX_FILE_BYTES = 2 * 2**30
_HELD_BYTES = 2**24  # A smaller file is read at once, so that it cannot change between two passes.

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_PACKED = {_GZIP: gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_GZIP_MOST_RATIO = 1032

Opener = Callable[[], IO[bytes]]


def read_bytes(path: Path) -> bytes:
    """Unpacked from gzip, bzip2, xz, or a zip of one file."""
    with opener_of(path)() as file:
        return file.read()


def opener_of(path: Path) -> Opener:
    """Checks that the file is whole and within the limit. Each call of the result opens it afresh, unpacked."""
    check_stored_size(path)
    try:
        held = None
        with path.open("rb") as file:
            if not path.is_file() or path.stat().st_size <= _HELD_BYTES:
                held = _within_limit(path, file)
            start = file.read(8) if held is None else held[:8]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None

    def stored() -> Path | IO[bytes]:
        return path if held is None else io.BytesIO(held)

    def unpacked() -> IO[bytes]:
        if member is not None:
            with zipfile.ZipFile(stored()) as archive:
                return archive.open(member)
        if unpack is not None:
            return unpack(stored(), "rb")
        return path.open("rb") if held is None else io.BytesIO(held)

    unpack = next((opener for magic, opener in _PACKED.items() if start.startswith(magic)), None)
    try:
        member = _only_member(path, stored()) if start.startswith(_ZIP) else None
        if unpack or member:
            with unpacked() as file:
                while file.read(2**22):
                    check_size(path, file.tell())
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is packed, and damaged or cut short ({error}). Copy it again") from None
    return unpacked


def check_stored_size(path: Path) -> None:
    """Refuses an oversize file without reading it. Any other fault is left for the reader to find."""
    try:
        facts = path.stat()
        if not stat.S_ISREG(facts.st_mode):
            return
        check_size(path, facts.st_size)
        with path.open("rb") as file:
            if file.read(2) != _GZIP:
                return
            file.seek(-4, io.SEEK_END)
            stated = int.from_bytes(file.read(4), "little")  # A gzip file ends with its unpacked size.
    except OSError:
        return
    if MAX_FILE_BYTES < stated <= _GZIP_MOST_RATIO * facts.st_size:
        raise InputError(f"{path}: {_too_large()}. If it is smaller than that, it was cut short: copy it again")


def check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: {_too_large()}")


def _too_large() -> str:
    return f"is over {MAX_FILE_BYTES / 2**30:g} GiB unpacked. Split it, or drop unused columns"


def _within_limit(path: Path, file: IO[bytes]) -> bytes:
    data = io.BytesIO()
    while chunk := file.read(2**20):
        check_size(path, data.tell() + len(chunk))
        data.write(chunk)
    return data.getvalue()


def _only_member(path: Path, stored: Path | IO[bytes]) -> str | None:
    """The name of the one file in a zip, or None for a workbook."""
    with zipfile.ZipFile(stored) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if len(names) == 1:
        return names[0]
    if not {"[Content_Types].xml", "mimetype"} & set(names):
        raise InputError(f"{path}: holds {len(names)} files. Unpack it, and name one of them")
    return None


def marked_encoding(start: bytes, given: str | None = None) -> str | None:
    """From a byte-order mark, or else the user, or else the zeros of UTF-16."""
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), given)
    if encoding is None and start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def decode(path: Path, data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text with "\\n" line ends, and whether it is taken for Windows-1252 because it is not UTF-8.

    What cannot be Western European then becomes U+FFFD.
    """
    encoding = marked_encoding(data, encoding)
    legacy = False
    try:
        text = data.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = from_windows_1252(data)
        legacy = True
    check_is_text(path, text)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), legacy


def from_windows_1252(data: bytes) -> str:
    """Three letters in a row that are not ASCII mean another code page, and become U+FFFD."""
    return re.sub(r"[^\0-\x7f]{3,}", lambda run: "\ufffd" * len(run[0]), data.decode("cp1252", "replace"))


def check_is_text(path: Path, text: str) -> None:
    if "\0" in text:
        raise InputError(f"{path}: is not a text file, or is damaged. Save it as plain text (CSV, from a spreadsheet)")


def read_text(path: Path) -> str:
    """For settings, in which an id must not be guessed at: what is not Unicode becomes U+FFFD."""
    text, legacy = decode(path, read_bytes(path))
    return re.sub(r"[^\0-\x7f]", "\ufffd", text) if legacy else text
