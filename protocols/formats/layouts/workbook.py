"""Spreadsheets: .xlsx, .xlsm, .xlsb, .xls and .ods."""

import csv
import io
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

from protocols.errors import InputError
from protocols.formats.cells import is_value
from protocols.formats.format import MAX_BYTES, DataFile, Format, TextFormat, formats_for
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table, check_size

_OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"
_MARKERS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")


class Workbook(Format):
    """One sheet, which is read like the same cells in a text file."""

    name = "workbook"
    suffixes = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
    has_parts = True

    def read(self, file: DataFile) -> Table | None:
        if not _is_workbook(file):
            return None
        sheets = _sheets(file)
        tables = [name for name, lines in sheets.items() if _holds_table(lines)]
        offered = list(sheets) if file.part is not None or not tables else tables
        name = file.choose({one: f"{len(sheets[one]):,} rows" for one in offered}, "sheet")
        sheet = Sheet(file.path, held=sheets[name], separator="\t")
        text = DataFile(file.path)
        for kind in formats_for(text):
            table = kind().read_sheet(sheet, text) if issubclass(kind, TextFormat) else None
            if table is not None:
                return replace(table, format=self.name, metadata={**table.metadata, "Sheet": name})
        return None


def _is_workbook(file: DataFile) -> bool:
    if not file.start.startswith(b"PK\x03\x04"):
        return file.start.startswith(_OLD_SIGNATURE)
    try:
        with zipfile.ZipFile(file.path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    except (zipfile.BadZipFile, NotImplementedError):
        return False
    if not sizes.keys() & _MARKERS:
        return False
    if sum(sizes.values()) > MAX_BYTES:
        raise InputError(
            f"{file.path} unpacks to over {MAX_BYTES / 1e9:g} GB. Save the sheet as CSV."
        )
    return True


def _sheets(file: DataFile) -> dict[str, list[str]]:
    """Return the rows of each sheet that has any, as lines with tabs between the cells."""
    calamine = file.needs("python_calamine", "a spreadsheet", "python-calamine", "xlsx")
    sheets = {}
    try:
        with file.path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        for name in [one for one in book.sheet_names if one == file.part] or book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            check_size(str(file.path), sheet.height, sheet.width)
            if sheet.height:
                # Blank rows above the cells keep the numbers in messages those of the sheet.
                sheets[name] = ["\n"] * sheet.start[0] + list(map(_line, sheet.to_python()))
    except calamine.CalamineError as error:
        raise InputError(
            f"{file.path} is no Excel workbook that can be read: it is damaged or locked by a "
            f"password ({error}). Save the sheet as CSV."
        ) from None
    return sheets


def _line(cells: Sequence[object]) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter="\t", lineterminator="\n").writerow(map(_text, cells))
    return line.getvalue()


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return f"{cell.total_seconds()!r} s"
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Three decimals could be taken for thousands among text cells with decimal commas.
        return f"{text}0" if text[-4:-3] == "." and text[-3:].isdecimal() else text
    return " ".join(str(cell).split())


def _holds_table(lines: list[str]) -> bool:
    """Tell data from settings and notes, by two rows in a row that hold several numbers."""
    counts = (sum(map(is_value, line.rstrip("\n").split("\t")[:50])) for line in lines[:1000])
    return any(min(pair) > 1 for pair in pairwise(counts))
