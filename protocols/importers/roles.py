"""Give a table's columns their roles, and bring them to volts and amperes at the chip."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocols.arrays import Floats
from protocols.electrodes import PAPER_OUTPUT
from protocols.errors import InputError
from protocols.formats import Table, TableColumn, read_table
from protocols.formats.headings import TIME_NAMES, Heading, normalise_heading
from protocols.formats.wording import listed, option
from protocols.importers import names
from protocols.importers.channels import Channels, temperature_moves
from protocols.importers.columns import Picker, is_channel, is_counter, with_options
from protocols.importers.exports import as_measured
from protocols.importers.options import ImportOptions, electrode_and_column
from protocols.importers.shapes import varies
from protocols.importers.timing import is_recording, overlooked_time
from protocols.importers.wiring import Wiring, WiringReader, level_values
from protocols.observables import Observable

# In V; an amplifier holds its input nearer to ground than this.
_GROUNDED = 1e-4
UNKNOWN_REMEDIES = {
    "controls": f'the control voltages: {option("controls", "10 mV,0,0,0,0,0")}, or "0" if all '
    "were grounded; or columns 'U1 (mV)' to 'U6 (mV)'",
    "temperature": f"the temperature: {option('temperature', '4.2 K')}, or a column 'T (K)'",
}


class RoleReader:
    """Looks for each role in turn, and gathers all that is missing.

    `device` has the names of the electrodes, where the table is read for a known device.
    """

    def __init__(self, table: Table, options: ImportOptions, device: Sequence[str] = ()) -> None:
        self.table, self.options = as_measured(with_options(table, options)), options
        self.picker = picker = Picker(self.table)
        picker.ignore(options.ignore)
        electrodes = WiringReader(picker, options, device)
        electrodes.take_named_columns()
        self.drive_file = electrodes.drive_file()
        error = None if options.error is None else picker.named(options.error, "error")
        self.output_electrode: str | None = picker.title("output electrode")
        stated = options.read or (picker.title("read") or "").strip().casefold()
        self.read = Observable.VOLTAGE if stated == "voltage" else Observable.CURRENT
        self.output = self._output(electrodes.drive)
        self.error = error or self._error()
        self.temperature = self._temperature()
        self.time = self._time()
        self.wiring: Wiring = electrodes.read(self.output, self.output_electrode, self.read)

    def _output(self, drive: TableColumn | None) -> TableColumn | None:
        picker, wanted = self.picker, self.options.output
        if wanted is not None and not picker.has(wanted):
            electrode, column = electrode_and_column(wanted)
            if electrode is not None:
                self.output_electrode, wanted = electrode, column
            elif found := self._output_at(wanted, drive):
                self.output_electrode = wanted
                return picker.take(found)
        output = self._usual_output() if wanted is None else picker.named(wanted, "output")
        if output and drive and output.name == drive.name:
            raise InputError(
                f"{self.table.source}: {drive.name!r} cannot be both drive and output."
            )
        if output and output.unit_from == "custom" and output.unit == "A" and self.options.gain:
            return self.table.relabelled(output, Heading(output.name, "V"), picker.warnings)
        return output

    def _columns_in(self, unit: str) -> list[TableColumn]:
        return [one for one in self.picker.unused() if one.unit == unit and not _is_error(one.name)]

    def _output_at(self, electrode: str, drive: TableColumn | None = None) -> TableColumn | None:
        """Return the column of what is read at an electrode, such as "I_D", or the only current."""
        columns = self._columns_in(self.read.unit)
        found = [one for one in columns if names.electrode_meant(one.name, [electrode])]
        if not found and self.read is Observable.VOLTAGE:
            found = [one for one in columns if names.is_reading(one.name)]
        is_current = self.read is Observable.CURRENT and not (drive and is_channel(drive.name))
        if not found and is_current:
            found = [one for one in columns if not names.electrode_of_current(one.name)]
        return found[0] if len(found) == 1 else None

    def _usual_output(self) -> TableColumn | None:
        picker = self.picker
        if self.output_electrode and (column := self._output_at(self.output_electrode)):
            return picker.take(column)
        if self.read is Observable.VOLTAGE:
            return picker.usual(names.OUTPUT_VOLTAGES, "V") or picker.usual(["voltage"], "V")
        column = picker.usual(names.CURRENTS, "A") or picker.usual(names.OUTPUT_VOLTAGES, "V")
        if column is None and self.drive_file and len(self.table.columns) == 2:
            return picker.take(self.table.columns[1])
        currents = self._columns_in("A")
        if column is None and len(currents) == 1 and self.options.gain is None:
            return picker.take(currents[0])
        return column

    def _error(self) -> TableColumn | None:
        if self.output is None:
            return None
        own = [f"{self.output.name} {word}" for word in ("err", "error")]
        usual = names.VOLTAGE_ERRORS if self.read is Observable.VOLTAGE else ()
        return self.picker.usual([*names.ERRORS, *usual, *own], self.output.unit)

    def _time(self) -> TableColumn | None:
        if self.options.is_static:
            return None
        # Without a unit, a capital T is a temperature.
        others = [
            column
            for column in self.picker.unused()
            if column.name != "T" and not _is_empty(column)
        ]
        column = Picker(replace(self.table, columns=tuple(others))).usual(TIME_NAMES, "s")
        return column and self.picker.take(column)

    def _temperature(self) -> TableColumn | float | None:
        """Return the temperature: from the options, a column or the title."""
        picker, given = self.picker, self.options.temperature
        if isinstance(given, str):
            return picker.named(given, "temperature")
        column = picker.usual(names.TEMPERATURES, "K")
        if column is not None and not column.unit and column.name == "t":
            picker.release(column)
            column = None
        if column is None:
            return picker.title_level(names.TEMPERATURES, "K") if given is None else given
        if given is None:
            return column
        if column.unit == "K" and temperature_moves(column.values):
            picker.warnings.append(
                f"{self.table.source}: column {column.name!r} varies, so it is used in place of "
                f"the stated {given:g} K. To overrule it, give {option('ignore', column.name)}."
            )
            return column
        if not np.all(column.values == given):
            picker.warnings.append(
                f"{self.table.source}: the stated {given:g} K replaces column {column.name!r}."
            )
        return given

    def temperatures(self, rows: slice = slice(None)) -> Floats | None:
        """Return the temperature of some rows, in K."""
        if not isinstance(self.temperature, TableColumn):
            if self.temperature is not None and self.temperature < 0:
                raise InputError(f"{self.table.source}: the temperature is below 0 K.")
            level = self.temperature
            return None if level is None else np.broadcast_to(level, len(self.table))[rows]
        kelvins = self.table.numbers(self.temperature, "K", rows)
        if kelvins.min() < 0:
            row = range(len(self.table))[rows][int(kelvins.argmin())]
            raise InputError(f"{self.table.where(row)}: a temperature is below 0 K.")
        return kelvins

    def unknown(self) -> list[str]:
        """Return which of "controls" and "temperature" nobody states."""
        is_unstated = bool(self.wiring.unstated)
        return ["controls"] * is_unstated + ["temperature"] * (self.temperature is None)

    def require_complete(self) -> TableColumn:
        """Return the output, or raise `InputError` with all that the metrics need and lack."""
        options, output, drive = self.options, self.output, self.wiring.drive
        missing = []
        if output is None:
            missing.append(f"the column of the output: {option('output')}")
        example = "V" if options.gain or self.read is Observable.VOLTAGE else "pA"
        for role, column, unit in (
            ("time", self.time, "s"),
            ("output", output, example),
            ("drive", drive, "mV"),
        ):
            if column is not None and not column.unit:
                spelled = option(role, f"{column.name} ({unit})")
                missing.append(f"the unit of column {column.name!r}, such as {spelled}")
        missing += self._gain_faults()
        is_elsewhere = self.drive_file or (options.frequency and options.amplitude)
        needs_drive = self.wiring.roles.input is not None or options.protocol == "dc"
        if drive is None and not is_elsewhere and (needs_drive or not self.wiring.levels):
            missing.append(
                f"the column or the file of the drive: {option('drive')}; for a sine that was not "
                f"recorded, {option('frequency')} and {option('amplitude')}"
            )
        if output is not None and not missing:
            return output
        lines = [f"{self.table.source} has the columns {self.table.headings}. It does not state:"]
        lines += [f"  - {item}" for item in missing]
        if unknown := self.unknown():
            lines.append("To compare or calibrate, it also lacks:")
            lines += [f"  - {UNKNOWN_REMEDIES[name]}" for name in unknown]
        if self.table.format in ("matrix", "headerless") and options.columns is None:
            spelling = "S (mV),BG (V),I (pA)" if self.table.format == "matrix" else None
            lines.append(
                f"All columns get names and units at once with {option('columns', spelling)}."
            )
        lines.append("Give these as options of the import, or in a manifest.")
        raise InputError("\n".join(lines))

    def _gain_faults(self) -> list[str]:
        gain, output, source = self.options.gain, self.output, self.table.source
        if gain is not None and self.read is Observable.VOLTAGE:
            raise InputError(f"{source}: a gain in V/A is for a current, but a voltage is read.")
        if gain is not None and output is not None and output.unit == "A":
            raise InputError(
                f"{source}: column {output.name!r} is in amperes already. Leave out the gain."
            )
        units = [output.unit] if output else [column.unit for column in self.table.columns]
        if gain is not None or self.read is Observable.VOLTAGE or "V" not in units or "A" in units:
            return []
        remark = self.picker.title("gain_info")
        return [
            f"the amplifier's gain, since the output is not in amperes: {option('gain', '1e9 V/A')}"
            f", negative if it inverts{f' (the file remarks {remark!r})' * bool(remark)}; or "
            f"{option('read', 'voltage')} for the voltage of a floating output"
        ]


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


def _is_empty(column: TableColumn) -> bool:
    return bool(np.isnan(column.values[0]) and np.isnan(column.values).all())


def _is_error(name: str) -> bool:
    folded = normalise_heading(name)
    return folded in map(normalise_heading, names.ERRORS) or folded.endswith(("err", "error"))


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
