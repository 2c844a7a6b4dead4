"""Recognise a file by its content and read it."""

import csv
from collections import Counter
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from protocols.errors import InputError
from protocols.formats import programs, scopes
from protocols.formats.headings import normalise_heading
from protocols.formats.labview import TDMS_SIGNATURE, read_lvm, read_tdms
from protocols.formats.plain import read_plain
from protocols.formats.sheet import Sheet
from protocols.formats.table import MAX_BYTES, Table

_LAYOUTS = (
    read_lvm,
    programs.read_pymeasure,
    programs.read_brainspy,
    programs.read_qcodes,
    scopes.read_lecroy,
    scopes.read_tektronix_tds,
    scopes.read_siglent,
    scopes.read_tektronix_mdo,
    scopes.read_keysight,
    scopes.read_rigol,
)


def read_table(path: str | PathLike[str]) -> Table:
    """Read a plain table, or the export of an oscilloscope or a measurement program.

    Raises
    ------
    InputError
        If the file is unreadable, ambiguous or too large; the message gives the line and the cause.
    """
    file = Path(path)
    try:
        _check_file(file)
        table = _read(file)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Check the path.") from None
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{file} is damaged ({error}). Save it again as CSV.") from None
    return _checked(table)


def _check_file(path: Path) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{path} is a folder or a stream, not a file. Name the table itself.")
    if not size:
        raise InputError(f"{path} is empty. Check that it was saved completely.")
    if size > MAX_BYTES:
        raise InputError(
            f"{path} has {size / 1e9:.2f} GB; the limit is {MAX_BYTES / 1e9:g} GB. "
            "Split the file, or export fewer samples."
        )


def _read(path: Path) -> Table:
    with path.open("rb") as stream:
        if stream.read(len(TDMS_SIGNATURE)) == TDMS_SIGNATURE:
            return read_tdms(path)
    sheet = Sheet.open(path)
    for read_layout in _LAYOUTS:
        if (table := read_layout(sheet)) is not None:
            return table
    return read_plain(sheet)


def _checked(table: Table) -> Table:
    """Drop the unnamed, empty columns that spreadsheets leave, and refuse repeated names."""
    columns = tuple(
        column
        for column in table.columns
        if column.text or not column.name.startswith("column ") or not np.isnan(column.values).all()
    )
    if not columns:
        raise InputError(f"{table.source} holds no values. Check that it was saved completely.")
    counts = Counter(
        (normalise_heading(column.name) or column.name, column.unit) for column in columns
    )
    for column in columns:
        if counts[normalise_heading(column.name) or column.name, column.unit] > 1:
            raise InputError(
                f"{table.source}: the header has several columns {column.label!r}. "
                "Give each column its own name."
            )
    return replace(table, columns=columns)
