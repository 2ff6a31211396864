"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from d2d_gym.support.disk import FilePath

MAX_BYTES = 2**28
_MARKS = {  # byte order marks; UTF-32 comes first, as its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: FilePath) -> str:
    """Return a file's text with plain line ends.

    All that we read from text is ASCII, so bytes of an unknown code page, as in a title, are kept as U+FFFD.
    """
    with Path(path).open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the {MAX_BYTES >> 20} MiB that a text file may have")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or raw.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is not a text file. From a spreadsheet, save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
