"""Users' text files, in the encodings that editors and spreadsheets write."""

import codecs
from pathlib import Path

from .errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The file's text with "\\n" line ends. Bytes that are not UTF-8 and carry no mark become U+FFFD."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding or "utf-8", errors="replace").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Unpack it, or save it as plain text (CSV, from a spreadsheet)")
    return text.replace("\r\n", "\n").replace("\r", "\n")
