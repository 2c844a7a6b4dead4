"""LabVIEW's text (.lvm) and binary (TDMS) files."""

import logging
import math
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats.body import Aside, Body
from protocols.formats.cells import Notation, is_missing, is_number
from protocols.formats.headings import Heading, normalise_heading, split_heading
from protocols.formats.sheet import Sheet
from protocols.formats.table import Column, Table, check_size

TDMS_SIGNATURE = b"TDSm"


def read_lvm(sheet: Sheet) -> Table | None:
    """Read a LabVIEW measurement file; None for any other. The rows outrank its "Samples"."""
    first = sheet.find_row(lambda cells: cells == ["labviewmeasurement"])
    if first is None:
        return None
    at = sheet.find_row(lambda cells: cells[0] == "xvalue", first)
    if at is None:
        raise sheet.error(first, "no row starting with 'X_Value' follows. Save the file again.")
    header = [Aside(index, 0, row) for index, row in enumerate(sheet.rows[:at]) if row]
    keys = {normalise_heading(aside.cells[0]): aside.cells for aside in header}
    headings = _lvm_headings(sheet.rows[at], keys)
    body = Body(sheet, at + 1, headings, is_header=_is_lvm_header, notation=_notation(sheet, keys))
    table = body.read("labview-lvm")
    for aside in body.headers:
        key = normalise_heading(aside.cells[0])
        if key in ("xvalue", "yunitlabel") and aside.cells != keys.get(key, sheet.rows[at]):
            raise sheet.error(aside.line, "the channels change here. Save each part by itself.")
    if np.isnan(table.columns[0].values).all():
        axis = Column.in_si(headings[0], _lvm_axis(sheet, header + body.headers, len(table)))
        table = replace(table, columns=(axis, *table.columns[1:]))
    columns = tuple(one for one in table.columns if one.text is None or any(one.text))
    metadata = {cells[0]: cells[1] for cells in keys.values() if len(cells) > 1}
    return replace(table, columns=columns, metadata=metadata).with_shared_time()


def _notation(sheet: Sheet, keys: dict[str, list[str]]) -> Notation | None:
    declared = keys.get("decimalseparator", [])[1:2]
    return Notation(",") if declared == [","] and sheet.notation.mark == "." else None


def _is_lvm_header(cells: list[str]) -> bool:
    keys = "channels samples date time yunitlabel xunitlabel xdimension ydimension x0 deltax xvalue"
    first = cells[0]
    if is_missing(first) or is_number(first):
        return False
    return first.startswith("***") or normalise_heading(first) in (
        *keys.split(),
        "notes",
        "testname",
    )


def _lvm_headings(names: list[str], keys: dict[str, list[str]]) -> list[Heading]:
    def stated(key: str, position: int) -> str:
        return "".join(keys.get(key, [])[position : position + 1])

    headings = []
    for position, name in enumerate(names):
        if normalise_heading(name) == "xvalue":
            is_time = normalise_heading(stated("xdimension", position + 1)) in ("", "time")
            axis = ("time" if is_time else "x") + (f" {position}" if position else "")
            unit = stated("xunitlabel", position + 1) or ("s" if is_time else "")
            headings.append(Heading(axis, unit))
        elif unit := stated("yunitlabel", position):
            headings.append(Heading(name, unit))
        else:
            headings.append(split_heading(name or f"column {position + 1}"))
    return headings


def _lvm_axis(sheet: Sheet, header: list[Aside], count: int) -> Floats:
    """Return the x values that the header of each segment implies."""
    clocks: dict[int, dict[str, float]] = {}
    for line, row, cells in header:
        if (key := normalise_heading(cells[0])) in ("x0", "deltax"):
            values = {Notation(",").number(cell.replace(".", ",")) for cell in cells[1:] if cell}
            value = values.pop() if len(values) == 1 else None
            if value is None or not math.isfinite(value):
                raise sheet.error(
                    line, f"{cells[0]} should be one number for all channels. Save them apart."
                )
            clocks.setdefault(row, {})[key] = value
    if 0 not in clocks or any("deltax" not in clock for clock in clocks.values()):
        raise InputError(f"{sheet.path} has neither x values nor a Delta_X. Save the file again.")
    bounds = [*clocks, count]
    return np.concatenate(
        [
            clock.get("x0", 0.0) + clock["deltax"] * np.arange(end - start)
            for clock, start, end in zip(clocks.values(), bounds, bounds[1:], strict=False)
        ]
    )


def read_tdms(path: Path) -> Table:
    """Read the numeric channels of a TDMS file, which must be equally long."""
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError:
        raise InputError(
            f"{path} is a TDMS file, which needs an extra: pip install npTDMS"
        ) from None
    # It would print what the table reports itself.
    log_manager.set_level(logging.ERROR)
    try:
        with path.open("rb") as stream, TdmsFile.open(stream, raw_timestamps=True) as file:
            table = _tdms_table(str(path), file)
            if file.file_status.incomplete_final_segment:
                return table.with_warning(f"{path} is cut off; its complete samples were read.")
            return table
    except InputError:
        raise
    except (ValueError, LookupError, struct.error, RuntimeError, EOFError, TypeError) as error:
        raise InputError(f"{path} is a damaged TDMS file ({error}). Save it again.") from None


def _tdms_table(source: str, file: Any) -> Table:
    filled = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    channels = [channel for channel in filled if channel.dtype.kind in "fiub"]
    if not channels:
        raise InputError(f"{source} has no channel of numbers. Check that it was saved completely.")
    clocks = {
        (len(one), one.properties.get("wf_start_offset", 0.0), one.properties.get("wf_increment"))
        for one in channels
    }
    if len(clocks) > 1:
        listed = ", ".join(f"{channel.path} has {len(channel):,}" for channel in channels[:6])
        raise InputError(
            f"{source}: the channels differ in length or timing ({listed} samples), so they make "
            "no table. Save those that belong together in one file."
        )
    count, start, step = clocks.pop()
    check_size(source, count, len(channels))
    grouped = len({channel.group_name for channel in channels}) > 1
    columns = []
    for channel in channels:
        name = f"{channel.group_name}.{channel.name}" if grouped else channel.name
        unit = str(channel.properties.get("unit_string", ""))
        heading = Heading(name, unit) if unit else split_heading(name)
        columns.append(Column.in_si(heading, np.asarray(channel[:], dtype=float)))
    metadata = {key: str(value) for key, value in file.properties.items()}
    table = Table(source, "labview-tdms", tuple(columns), metadata=metadata)
    if others := [channel.path for channel in filled if channel.dtype.kind not in "fiub"]:
        table = table.with_warning(f"{source}: {', '.join(others)} left out, as not real numbers.")
    has_time = any(column.name == "time" for column in columns)
    return table if step is None or has_time else table.with_time(start + step * np.arange(count))
