"""Recognise a file by its content and read it."""

import csv
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from protocols.errors import InputError
from protocols.formats.format import DataFile, formats_for
from protocols.formats.table import Table
from protocols.formats.text import not_text
from protocols.formats.wording import option


def read_table(
    path: str | PathLike[str], *, part: str | None = None, format: str | None = None
) -> Table:
    """Read a plain table, or the file of an oscilloscope or a measurement program.

    Parameters
    ----------
    part
        The sheet, run or variable, in a file that holds several.
    format
        The name of the layout, where the content leaves it open.

    Raises
    ------
    InputError
        If the file is unreadable, ambiguous or too large; the message gives the line and the cause.
    """
    file = DataFile(Path(path), part, format)
    try:
        _check_file(file.path)
        table = _read(file)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{file.path} cannot be read: {cause}. Check the path.") from None
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{file.path} is damaged ({error}). Save it again as CSV.") from None
    return _without_margins(table)


def _check_file(path: Path) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{path} is a folder or a stream, not a file. Name the table itself.")
    if not size:
        raise InputError(f"{path} is empty. Check that it was saved completely.")


def _read(file: DataFile) -> Table:
    faults: list[str] = []
    for kind in formats_for(file):
        try:
            table = kind().read(file)
        except InputError as error:
            raise InputError("\n".join([*faults, str(error)])) from None
        except Exception as error:
            if kind.__module__.startswith("protocols."):
                raise
            # A lab's own format is asked about every file, and must not block the others.
            faults.append(f"The format {kind.name!r} failed on {file.path}: {error!r}.")
            continue
        if table is None:
            continue
        if file.part is not None and not kind.has_parts:
            raise InputError(f"{file.path} holds one table only; leave out {option('part')}.")
        warnings = (*faults, *table.warnings)
        return replace(table, format=table.format or kind.name, warnings=warnings)
    cause: InputError = not_text(file.start, file.path)
    if file.format is not None:
        cause = InputError(f"{file.path} is not in the format {file.format!r}.")
    raise InputError("\n".join([*faults, str(cause)]))


def _without_margins(table: Table) -> Table:
    """Drop the unnamed, empty columns that spreadsheets leave."""
    columns = tuple(
        column
        for column in table.columns
        if column.text or not column.name.startswith("column ") or not np.isnan(column.values).all()
    )
    if not columns or not len(table):
        raise InputError(f"{table.source} holds no values. Check that it was saved completely.")
    return replace(table, columns=columns)
