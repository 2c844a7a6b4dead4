"""Give a table's columns their roles, and say what is missing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats import Table, TableColumn
from protocols.formats.headings import TIME_NAMES, Heading, normalise_heading
from protocols.formats.wording import option
from protocols.importers import names
from protocols.importers.channels import temperature_moves
from protocols.importers.columns import Picker, is_channel, with_options
from protocols.importers.exports import as_measured
from protocols.importers.options import ImportOptions, electrode_and_column
from protocols.importers.wiring import Wiring, WiringReader
from protocols.observables import Observable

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


def _is_empty(column: TableColumn) -> bool:
    return bool(np.isnan(column.values[0]) and np.isnan(column.values).all())


def _is_error(name: str) -> bool:
    folded = normalise_heading(name)
    return folded in map(normalise_heading, names.ERRORS) or folded.endswith(("err", "error"))
