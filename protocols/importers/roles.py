"""Give a table's columns their roles, and bring them to volts and amperes at the chip."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats import Column, Table, read_table
from protocols.formats.headings import (
    TIME_NAMES,
    Heading,
    is_time_name,
    normalise_heading,
    split_heading,
)
from protocols.importers.channels import Channels
from protocols.importers.options import ImportOptions
from protocols.units import parse_quantity

_DRIVES = "u, v, v0, voltage, drive, bias, input, uin, vin, ubias, vbias, vsd, vds, bias voltage, "
_DRIVES += "drive voltage, input voltage, source voltage"
_OUTPUTS = "i, i7, current, iout, isd, ids, output, output 0, output current, measured current"
_ERRORS = "i err, i error, di, sigma i, err, error, current err, current error, uncertainty"
_TEMPERATURES = ("T", "temperature", "temp", "sample temperature")
# In V; an amplifier holds its input nearer to ground than this.
_GROUNDED = 1e-4
UNKNOWN_REMEDIES = {
    "controls": 'the control voltages (--controls "10 mV,0,0,0,0,0", or "0" if all were grounded; '
    "or columns 'U1 (mV)' to 'U6 (mV)')",
    "temperature": "the temperature (--temperature \"4.2 K\", or a column 'T (K)')",
}


def with_options(table: Table, options: ImportOptions) -> Table:
    """Return a table with the headings and the time axis that the options give it."""
    if options.columns is not None:
        table = table.renamed(options.columns)
    if options.time is not None:
        column = _named(table, options.time, "time")
        others = tuple(one for one in table.columns if one.name != column.name)
        table = replace(table, columns=others).with_time(table.numbers(column, "s"))
    if options.sample_interval is not None:
        if any(column.label == "time (s)" for column in table.columns):
            raise InputError(f"{table.source} has a time axis; leave out --sample-interval.")
        table = table.with_time(np.arange(len(table), dtype=float) * options.sample_interval)
    return table


def _lookup(table: Table, heading: Heading) -> list[Column]:
    # Keysight calls "1" the channel that everyone else calls "CH1".
    spellings: tuple[Callable[[str], str], ...]
    spellings = (
        str.strip,
        normalise_heading,
        lambda name: normalise_heading(name).removeprefix("ch"),
    )
    for spelling in spellings:
        found = [one for one in table.columns if spelling(one.name) == spelling(heading.name)]
        if found:
            return found
    return []


def _named(table: Table, wanted: str, role: str) -> Column:
    """Return the column that the user names, in the unit given with it if the file has none."""
    heading = Heading(wanted) if _lookup(table, Heading(wanted)) else split_heading(wanted)
    found = _lookup(table, heading)
    if not found and is_time_name(heading.name):
        found = _lookup(table, Heading("time"))
    if len(found) != 1:
        count = "several columns" if found else "no column"
        raise InputError(
            f"{table.source} has {count} {wanted!r} for the {role}; it has {table.labels}."
        )
    return replace(table.relabelled(found[0], heading), name=found[0].name)


@dataclass
class _Roles:
    """Looks for each role in turn, and gathers all that is missing."""

    table: Table
    options: ImportOptions
    missing: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def column(self, role: str, unit: str, *names: str) -> Column | None:
        if (wanted := getattr(self.options, role)) is not None:
            return _named(self.table, wanted, role)
        return self.table.find(*names, unit=unit)

    def has_unit(self, column: Column, role: str, example: str) -> bool:
        if not column.unit:
            self.missing.append(
                f'the unit of column {column.name!r} (--{role} "{column.name} ({example})")'
            )
        return bool(column.unit)

    def time(self) -> Column | None:
        timed = [one for one in self.table.columns if one.text is None and one.name != "T"]
        column = replace(self.table, columns=tuple(timed)).find(*TIME_NAMES, unit="s")
        if self.options.protocol == "dc":
            return None
        if column is None and self.options.protocol is not None:
            self.missing.append('the time axis (--time COLUMN, or --sample-interval "1 ms")')
        return column if column and self.has_unit(column, "time", "s") else None

    def output(self) -> Column | None:
        column = self.column("output", "A", *_OUTPUTS.split(", "))
        column = column or self.table.find("output", "vout", "uout", "output voltage", unit="V")
        if column is None and self.drive_file() and len(self.table.columns) == 2:
            column = self.table.columns[1]
        gain = self.options.gain
        if column is None:
            self.missing.append("the column of the output (--output COLUMN)")
        elif not self.has_unit(column, "output", "V" if gain else "pA"):
            return None
        units = [column.unit] if column else [one.unit for one in self.table.columns]
        if gain is None and "A" not in units and (column is None or column.unit == "V"):
            self.missing.append(
                'the amplifier\'s gain (--gain "1e9 V/A", negative if it inverts), since the '
                "output is not in amperes"
            )
        if gain is not None and column is not None and column.unit == "A":
            raise InputError(
                f"{self.table.source}: column {column.name!r} is in amperes already. "
                "Leave out the gain."
            )
        return column

    def drive(self, output: Column | None) -> tuple[Table, Column] | None:
        options, table = self.options, self.table
        if path := self.drive_file():
            return self._read_drive(path)
        column = self.column("drive", "V", "U0")
        if column is None and not (options.frequency and options.amplitude):
            column = table.find(*_DRIVES.split(", "), unit="V")
            if column is None or (output and output.name == column.name):
                self.missing.append(
                    "the column of the drive (--drive COLUMN or FILE; for a sine that was not "
                    "recorded, --frequency and --amplitude)"
                )
                return None
        if column is not None and output is not None and column.name == output.name:
            raise InputError(f"{table.source}: {column.name!r} cannot be both drive and output.")
        return (table, column) if column and self.has_unit(column, "drive", "V") else None

    def drive_file(self) -> Path | None:
        path = Path(self.options.drive or "")
        return path if path.suffix and path.is_file() else None

    def _read_drive(self, path: Path) -> tuple[Table, Column]:
        other = read_table(path)
        time, own = other.columns[0], self.table.columns[0]
        voltages = [column for column in other.columns if column.unit == "V"]
        if len(voltages) != 1 or time.name != "time":
            raise InputError(f"{path} should hold a time and one voltage, not {other.labels}.")
        step = np.ptp(time.values) / len(other)
        if len(other) != len(self.table) or not np.abs(time.values - own.values).max() <= step:
            raise InputError(
                f"{path} and {self.table.source} have different time axes. "
                "Give two channels of the same acquisition."
            )
        self.warnings += other.warnings
        return other, voltages[0]

    def condition(self, given: float | str | None, unit: str, *names: str) -> Floats | None:
        """Return a control or the temperature: from the options, a column or the header."""
        table = self.table
        if isinstance(given, str):
            return table.numbers(_named(table, given, names[0]), unit)
        column = table.find(*names, unit=unit)
        if column is not None and not column.unit and column.name == "t":
            column = None
        if given is None and column is not None:
            return table.numbers(column, unit)
        if column is not None and not np.all(column.values == given):
            self.warnings.append(
                f"{table.source}: the stated {given:g} {unit} replaces column {column.name!r}."
            )
        level = self._in_header(unit, names) if given is None else given
        return None if level is None else np.broadcast_to(level, len(table))

    def _in_header(self, unit: str, names: tuple[str, ...]) -> float | None:
        for key, text in self.table.metadata.items():
            heading = split_heading(key)
            if normalise_heading(heading.name) in map(normalise_heading, names):
                try:
                    return parse_quantity(f"{text} {heading.unit}", unit)
                except InputError:
                    continue
        return None


def channels_of(table: Table, options: ImportOptions) -> Channels:
    """Return the channels of a table.

    Raises
    ------
    InputError
        If roles or the gain are missing; the message names all that is.
    """
    table = with_options(table, options)
    roles = _Roles(table, options)
    time, output = roles.time(), roles.output()
    drive = roles.drive(output)
    controls = [
        roles.condition(level, "V", f"U{number}", f"control {number}")
        for number, level in enumerate(options.controls, 1)
    ]
    temperature = roles.condition(options.temperature, "K", *_TEMPERATURES)
    unknown = ["controls"] * any(level is None for level in controls)
    unknown += ["temperature"] * (temperature is None)
    if roles.missing or output is None:
        raise _missing(table, roles.missing, unknown)
    if temperature is not None and temperature.min() < 0:
        raise InputError(f"{table.where(int(temperature.argmin()))}: a temperature is below 0 K.")
    own_errors = (f"{output.name} err", f"{output.name} error")
    error = roles.column("error", output.unit, *_ERRORS.split(", "), *own_errors)
    rows = _filled_rows(roles, output, drive[1] if drive else output) if time else slice(None)
    if (
        drive
        and options.gain
        and options.divider is None
        and normalise_heading(drive[1].name) != "u0"
    ):
        roles.warnings.append(
            "No divider is stated, so the recorded drive counts as the voltage at the chip. "
            "Give --divider (1 if there is none)."
        )
    held = table.find("U7", unit="V")
    if held and held.name != output.name and np.any(np.abs(held.values) > _GROUNDED):
        roles.warnings.append(
            f"{table.source}: column {held.name!r} is not 0 V, but the output counts as grounded. "
            "Give all voltages relative to U7."
        )
    unit, gain, zeros = "V" if options.gain else "A", options.gain, np.broadcast_to(0.0, len(table))
    return Channels(
        table,
        range(len(table))[rows],
        options,
        table.numbers(time, "s", rows) if time else None,
        _divided(drive[0].numbers(drive[1], "V", rows), options.divider) if drive else None,
        _divided(table.numbers(output, unit, rows), gain),
        _errors(table, error, unit, rows) / abs(gain or 1) if error else None,
        tuple((zeros if level is None else level)[rows] for level in controls),
        None if temperature is None else temperature[rows],
        tuple(unknown),
        (*table.warnings, *roles.warnings),
    )


def _divided(values: Floats, divisor: float | None) -> Floats:
    return values if divisor is None else values / divisor


def _errors(table: Table, column: Column, unit: str, rows: slice) -> Floats:
    errors = table.numbers(column, unit, rows)
    if errors.min() <= 0:
        row = range(len(table))[rows][int(errors.argmin())]
        raise InputError(
            f"{table.where(row)}: the error in column {column.name!r} is not above zero. "
            "Give each row its standard error."
        )
    return errors


def _filled_rows(roles: _Roles, output: Column, drive: Column) -> slice:
    """Return the rows of a trace without the empty cells that scopes leave at either end."""
    filled = ~(np.isnan(output.values) | np.isnan(drive.values))
    first, last = int(filled.argmax()), len(filled) - int(filled[::-1].argmax())
    if dropped := len(filled) - (last - first):
        roles.warnings.append(
            f"{roles.table.source}: {dropped} rows at the ends have an empty channel, "
            "and were left out."
        )
    return slice(first, last)


def _missing(table: Table, needed: list[str], unknown: list[str]) -> InputError:
    lines = [f"{table.source} has the columns {table.labels}. It does not state:"]
    lines += [f"  - {item}" for item in needed]
    if unknown:
        lines.append("To compare or calibrate, it also lacks:")
        lines += [f"  - {UNKNOWN_REMEDIES[name]}" for name in unknown]
    lines.append("Give these to `nanotwin import` as options, or in a manifest.")
    return InputError("\n".join(lines))
