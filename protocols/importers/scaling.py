"""Bring a table's columns to volts and amperes at the chip."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocols.arrays import Floats
from protocols.electrodes import PAPER_OUTPUT
from protocols.errors import InputError
from protocols.formats import Table, TableColumn, read_table
from protocols.formats.headings import normalise_heading
from protocols.formats.wording import listed, option
from protocols.importers.channels import Channels
from protocols.importers.columns import Picker, is_counter
from protocols.importers.options import ImportOptions
from protocols.importers.roles import RoleReader
from protocols.importers.shapes import varies
from protocols.importers.timing import is_recording, overlooked_time
from protocols.importers.wiring import level_values

# In V; an amplifier holds its input nearer to ground than this.
_GROUNDED = 1e-4


def channels_of(table: Table, options: ImportOptions, device: Sequence[str] = ()) -> Channels:
    """Return the channels of a table; `device` has the names of the electrodes, if known.

    Raises
    ------
    InputError
        If roles or the gain are missing; the message names all that is.
    """
    reader = RoleReader(table, options, device)
    channels = _channels(reader)
    if options.is_static:
        return channels
    if channels.time is None:
        if column := overlooked_time(channels, reader.picker.unused()):
            timed = channels_of(table, options.replace(time=column.name), device)
            note = f"{table.source}: column {column.name!r} is taken as the time."
            return replace(timed, warnings=(*timed.warnings, note))
        if options.protocol is not None:
            raise channels.without_time()
    elif not channels.roles.input and (options.protocol or is_recording(channels, channels.time)):
        return channels.driven_by_busiest()
    return channels


def _channels(reader: RoleReader) -> Channels:
    table, options, picker, wiring = reader.table, reader.options, reader.picker, reader.wiring
    output = reader.require_complete()
    holder, drive = table, wiring.drive
    if reader.drive_file:
        holder, drive = _read_drive(reader.drive_file, table)
        picker.warnings += holder.warnings
    rows = _filled_rows(picker, output, drive or output)
    if drive and options.gain and options.divider is None and not _is_at_chip(drive):
        picker.warnings.append(
            "No divider is stated, so the recorded drive counts as the voltage at the chip. "
            f"Give {option('divider')}, 1 if there is none."
        )
    for held in picker.unused() if wiring.roles.output == PAPER_OUTPUT else ():
        if held.label.upper() == f"{PAPER_OUTPUT} (V)" and np.any(np.abs(held.values) > _GROUNDED):
            picker.warnings.append(
                f"{table.source}: column {held.name!r} is not 0 V, but the output counts as "
                f"grounded. Give all voltages relative to {PAPER_OUTPUT}."
            )
    others = _others(picker, rows)
    unit, gain = "V" if options.gain else reader.read.unit, options.gain
    levels = dict.fromkeys(wiring.roles.controls, 0.0) | dict(wiring.levels)
    return Channels(
        table,
        range(len(table))[rows],
        options,
        wiring,
        table.numbers(reader.time, "s", rows) if reader.time else None,
        _divided(holder.numbers(drive, "V", rows), options.divider) if drive else None,
        _divided(table.numbers(output, unit, rows), gain),
        _errors(table, reader.error, unit, rows) / abs(gain or 1) if reader.error else None,
        {name: level_values(picker, level, rows) for name, level in levels.items()},
        reader.temperatures(rows),
        others,
        tuple(reader.unknown()),
        (*table.warnings, *picker.warnings),
    )


def _is_at_chip(drive: TableColumn) -> bool:
    return normalise_heading(drive.name) == "u0"


def _others(picker: Picker, rows: slice) -> dict[str, Floats]:
    """Return the columns that vary without having a role, with words as numbers, and say so."""
    others = {}
    for place, column in enumerate(picker.unused()):
        if is_counter(column.name) and column.unit not in ("V", "A", "K"):
            continue
        values = column.values[rows]
        # pandas leaves the heading of its index empty.
        is_unnamed = column.name == "column 1" and picker.table.format != "headerless"
        if is_unnamed and np.all(np.diff(values) == 1):
            continue
        if column.text is not None:
            words, codes = np.unique(column.text[rows], return_inverse=True)
            # A remark or a date on every row names no condition.
            values = codes.astype(float) * (len(words) <= len(codes) / 2)
        if varies(values):
            others[column.name if column.name not in others else f"{column.name} {place}"] = values
    if others:
        picker.warnings.append(
            f"{picker.table.source}: no role is known for {listed(map(repr, others), 8)}, so "
            "summaries and fits take no account of how that varies. Name a gate with "
            f"{option('controls', 'G=COLUMN')}, or leave a column out with {option('ignore')}."
        )
    return others


def _read_drive(path: Path, table: Table) -> tuple[Table, TableColumn]:
    other = read_table(path)
    time, own = other.columns[0], table.columns[0]
    voltages = [column for column in other.columns if column.unit == "V"]
    if len(voltages) != 1 or time.name != "time":
        raise InputError(f"{path} should hold a time and one voltage, not {other.headings}.")
    step = np.ptp(time.values) / len(other)
    if len(other) != len(table) or not np.abs(time.values - own.values).max() <= step:
        raise InputError(
            f"{path} and {table.source} have different time axes. "
            "Give two channels of the same acquisition."
        )
    return other, voltages[0]


def _divided(values: Floats, divisor: float | None) -> Floats:
    return values if divisor is None else values / divisor


def _errors(table: Table, column: TableColumn, unit: str, rows: slice) -> Floats:
    errors = table.numbers(column, unit, rows)
    if errors.min() <= 0:
        row = range(len(table))[rows][int(errors.argmin())]
        raise InputError(
            f"{table.where(row)}: the error in column {column.name!r} is not above zero. "
            "Give each row its standard error."
        )
    return errors


def _filled_rows(picker: Picker, output: TableColumn, drive: TableColumn) -> slice:
    """Return the rows without the empty cells that scopes and stopped sweeps leave at the ends."""
    filled = ~(np.isnan(output.values) | np.isnan(drive.values))
    first, last = int(filled.argmax()), len(filled) - int(filled[::-1].argmax())
    if output.text is not None or drive.text is not None:
        return slice(None)
    if dropped := len(filled) - (last - first):
        picker.warnings.append(
            f"{picker.table.source}: {dropped} rows at the ends have an empty channel, "
            "and were left out."
        )
    return slice(first, last)
