"""Turn the bytes of a user's file into text."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from protocols.errors import InputError

_BLOCK = 1 << 20
# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a damaged spreadsheet; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls) or another Office file, not text",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x89HDF": "an HDF5 file, such as a run record, and holds no table; export the data as CSV",
    b"CDF\x01": "a netCDF file, not text",
    b"CDF\x02": "a netCDF file, not text",
    b"SQLite format": "a database that QCoDeS did not write; export the data as CSV",
    b"\x93NUMPY": "a NumPy array, not text",
    b"MATLAB 5.0 MAT": "a MATLAB file; write the data with writetable",
    b"%PDF": "a PDF document, not plain text",
    b"{\\rtf": "a rich-text document; save it as plain text",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


class NotTextError(InputError):
    """A file is binary, or its text is damaged."""


def not_text(start: bytes, source: str | Path) -> NotTextError:
    """Return the error that says what a file with these first bytes is, in place of text."""
    for signature, cause in _NOT_TEXT.items():
        if start.startswith(signature):
            return NotTextError(f"{source} is {cause}.")
    return NotTextError(
        f"{source} is not text in UTF-8, UTF-16 or Windows-1252: it is binary or damaged. "
        "Save it again as UTF-8 text."
    )


def decode_text(content: bytes, source: str | Path) -> str:
    """Return a file's text with LF line ends: by its byte-order mark, else UTF-8, else cp1252.

    Raises
    ------
    InputError
        If the content is not text; the message names `source`.
    """
    encoding = _encoding(lambda: (content,), source)
    return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def file_encoding(path: Path) -> str:
    """Return the encoding that `decode_text` would use, without holding the file in memory."""
    return _encoding(partial(_blocks, path), path)


def count_lines(path: Path) -> int:
    """Return about how many lines a file has, without decoding it."""
    return sum(block.count(b"\n") or block.count(b"\r") for block in _blocks(path))


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        yield from iter(partial(stream.read, _BLOCK), b"")


def _encoding(blocks: Callable[[], Iterable[bytes]], source: str | Path) -> str:
    start = next(iter(blocks()), b"")[:4096]
    for encoding in () if start.startswith(tuple(_NOT_TEXT)) else _candidates(start):
        if not _CONTROL.search(start.decode(encoding, "replace")) and _decodes(blocks(), encoding):
            return encoding
    raise not_text(start, source)


def _candidates(start: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return (encoding,)
    # Without a mark, UTF-16 shows as a zero beside nearly every Latin letter or digit.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return ("utf-8", "cp1252")


def _decodes(blocks: Iterable[bytes], encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
