"""LabVIEW's measurement files in text."""

import math
import re
from dataclasses import replace

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats.alignment import SAME_MOMENT, aligned
from protocols.formats.body import Aside, Body
from protocols.formats.cells import Notation, is_missing, is_number
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import Heading, heading_with, normalise_heading, split_heading
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table, TableColumn

_CLOCK = re.compile(r"(\d+):(\d+):(\d+(?:[.,]\d+)?)")


class LabVIEWText(TextFormat):
    """Segments of channels below their headers. The rows outrank its "Samples"."""

    name = "labview-lvm"
    suffixes = (".lvm",)

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        first = sheet.find_row(lambda cells: cells == ["labviewmeasurement"])
        if first is None:
            return None
        at = sheet.find_row(lambda cells: cells[0] == "xvalue", first)
        if at is None:
            raise sheet.error(first, "no row starting with 'X_Value' follows. Save the file again.")
        header = [Aside(index, 0, row) for index, row in enumerate(sheet.rows[:at]) if row]
        keys = {normalise_heading(aside.cells[0]): aside.cells for aside in header}
        try:
            headings = _lvm_headings(sheet.rows[at], keys)
        except InputError as error:
            raise sheet.error(at, str(error)) from None
        body = Body(
            sheet, at + 1, headings, is_header=_is_lvm_header, notation=_notation(sheet, keys)
        )
        table = body.read(self.name)
        for aside in body.headers:
            key = normalise_heading(aside.cells[0])
            if key in ("xvalue", "yunitlabel") and aside.cells != keys.get(key, sheet.rows[at]):
                raise sheet.error(aside.line, "the channels change here. Save each part by itself.")
        if np.isnan(table.columns[0].values).all():
            axis = TableColumn.in_si(
                headings[0], _lvm_axis(sheet, header + body.headers, len(table))
            )
            table = replace(table, columns=(axis, *table.columns[1:]))
        columns = tuple(one for one in table.columns if one.text is None or any(one.text))
        metadata = {cells[0]: cells[1] for cells in keys.values() if len(cells) > 1}
        table = replace(table, columns=columns, metadata=metadata).with_shared_time()
        return _with_aligned_channels(table, [aside.cells for aside in header + body.headers])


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
            headings.append(heading_with(name, unit))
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


def _with_aligned_channels(table: Table, header: list[list[str]]) -> Table:
    """Align channels whose clock times, in a segment's row "Time", differ."""
    rows = [list(filter(None, map(_CLOCK.fullmatch, row))) for row in header if row[0] == "Time"]
    segments = [
        [3600 * int(one[1]) + 60 * int(one[2]) + float(one[3].replace(",", ".")) for one in row]
        for row in rows
        if len(row) > 1
    ]
    time, *others = table.columns
    if time.name != "time" or len(table) < 2 or not segments:
        return table
    step = float(np.median(np.diff(time.values)))
    if not step > 0 or max(map(np.ptp, segments)) <= SAME_MOMENT * step:
        return table
    channels = [column for column in others if column.text is None]
    if len(segments) > 1 or len(segments[0]) != len(channels):
        return table.with_warning(
            f"{table.source}: the channels start up to {max(map(np.ptp, segments)):.3g} s apart, "
            "and were not aligned. Phases between them are off by as much."
        )
    channels, warning = aligned(table.source, channels, segments[0], step)
    time = replace(time, values=time.values[: len(channels[0].values)])
    return replace(table, columns=(time, *channels), lines=None).with_warning(warning)
