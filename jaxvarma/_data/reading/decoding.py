"""Turn bytes into lines of text."""

import codecs
import re

from .messages import Notes, setting
from .source import MAX_LINES, check_size

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF-": "a PDF document",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"


def to_lines(content: bytes | str, encoding: str | None, notes: Notes) -> list[str]:
    """Decode and split at any line ending. Line `n` of the file is item `n - 1`."""
    text = content if isinstance(content, str) else _decode(content, encoding, notes)
    text = text.rstrip("\x1a")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Line {line} holds a NUL byte, so this is not plain text; save it as CSV or xlsx, "
            f"or name its encoding, such as {setting('encoding', 'utf-16')}."
        )
    for ending in ("\r\r\n", "\r\n", "\r", "\u2028"):
        text = text.replace(ending, "\n")
    check_size(text.count("\n"), MAX_LINES, "lines")
    return text.removesuffix("\n").split("\n")


def _decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"The file is {description}; save it as plain CSV or xlsx.")
    known = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known is None and (text := _as_western(data)) is not None:
            notes.add(
                "The file is not UTF-8 and was read as Windows-1252; if names look wrong, give "
                f"its code page, such as {setting('encoding', 'cp1250')}."
            )
            return text
        line = len(data[: error.start + 1].splitlines())
        raise ValueError(
            f"Line {line}: the byte 0x{data[error.start]:02X} is not valid {known or 'UTF-8'}; "
            f"name the file's encoding, such as {setting('encoding', 'cp1251')}."
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits in UTF-16 leave every other byte zero."""
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(data: bytes) -> str | None:
    """Western text has accented letters here and there; other scripts have whole runs of them."""
    if re.search(rb"[\x80-\x9f\xa1-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return None
    return data.decode("cp1252")
