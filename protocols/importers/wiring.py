"""Tell which electrode each voltage of a table belongs to."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from protocols.arrays import Floats
from protocols.electrodes import (
    PAPER_CONTROLS,
    PAPER_ELECTRODES,
    PAPER_INPUT,
    PAPER_OUTPUT,
    Roles,
    require_distinct,
    valid_name,
)
from protocols.errors import InputError
from protocols.formats import TableColumn
from protocols.formats.headings import normalise_heading
from protocols.formats.wording import listed, option
from protocols.importers.columns import Picker, is_channel
from protocols.importers.names import (
    DRIVES,
    UNNAMED_OUTPUT,
    as_electrode,
    electrode_meant,
    electrode_of_current,
    is_reading,
)
from protocols.importers.options import ImportOptions, electrode_and_column
from protocols.importers.shapes import follows, is_regular, is_staircase, is_static, is_wave
from protocols.observables import Observable

Level = float | TableColumn


@dataclass(frozen=True)
class Wiring:
    """The electrodes of a table, and where their voltages stand.

    Attributes
    ----------
    drive
        The column of the input; None if it is elsewhere, or if no electrode stands out.
    levels
        For each control that is stated, its column or its voltage in V.
    headings
        For an input or output that got its name by default, the heading of its column.
    are_others_grounded
        Whether the user has said that electrodes which are not named were at 0 V.
    """

    roles: Roles
    drive: TableColumn | None
    levels: Mapping[str, Level]
    headings: Mapping[str, str]
    are_others_grounded: bool

    @property
    def unstated(self) -> tuple[str, ...]:
        """The controls of the paper's chip that the table says nothing about."""
        silent = (name for name in self.roles.controls if name not in self.levels)
        return () if self.are_others_grounded else tuple(silent)


@dataclass
class WiringReader:
    """Takes the columns of the drive and the controls, after that of the output.

    Attributes
    ----------
    device
        The names of the electrodes, where the table is read for a known device.
    """

    picker: Picker
    options: ImportOptions
    device: Sequence[str] = ()
    drive: TableColumn | None = None
    _input: str | None = None
    _levels: dict[str, Level] = field(default_factory=dict)

    def drive_file(self) -> Path | None:
        """Return the file that holds the drive, if the option names one."""
        path = Path(electrode_and_column(self.options.drive)[1] or "")
        return path if path.suffix and path.is_file() else None

    def take_named_columns(self) -> None:
        """Take the columns that the options name, before any is chosen for its heading."""
        for name, level in self.options.named_controls.items():
            self._levels[name] = (
                self.picker.named(level, name) if isinstance(level, str) else float(level)
            )
        self._input, wanted = electrode_and_column(self.options.drive)
        if self.picker.has(self.options.drive or "?") and self._input:
            self._input, wanted = None, self.options.drive
        if wanted is not None and not self.drive_file():
            if not self.picker.has(wanted) and (column := self._column_of(wanted)):
                self._input, self.drive = wanted, self.picker.take(column)
            else:
                self.drive = self.picker.named(wanted, "drive")

    def read(self, output: TableColumn | None, electrode: str | None, read: Observable) -> Wiring:
        """Return the wiring, given the output's column and its electrode if that is stated."""
        picker, options = self.picker, self.options
        self._take_drive()
        from_current = electrode_of_current(output.name) if output and output.unit == "A" else None
        if read is Observable.VOLTAGE and output and not is_reading(output.name):
            from_current = None if is_channel(output.name) else as_electrode(output.name)
        own = self._own_voltages(from_current)
        for name, column in own.items():
            self._keep(name, column)
        floating = options.floating or _names(picker.title("floating", "floating electrodes"))
        stated = [*self._levels, *floating, self._input, electrode]
        has_own_names = any(name and name not in PAPER_ELECTRODES for name in stated)
        is_paper = not has_own_names or self._is_on_paper_chip(stated)
        if electrode is None and (not is_paper or from_current in PAPER_ELECTRODES):
            electrode = from_current
        if is_paper:
            self._take_paper_controls(electrode or PAPER_OUTPUT)
        elif options.are_all_grounded:
            self._levels = {name: one for name, one in self._levels.items() if one != 0.0}
        input_name = self._input or self._name_of_input(is_paper)
        output_name = electrode or (PAPER_OUTPUT if is_paper else UNNAMED_OUTPUT)
        self._take_titles([input_name, output_name, *floating])
        roles = self._roles(input_name, output_name, floating, read, is_paper)
        headings = {
            name: column.name
            for name, column, is_stated in (
                (input_name, self.drive, self._input),
                (output_name, output, electrode),
            )
            if name and column and not is_stated
        }
        is_grounded = options.are_all_grounded or options.has_controls_by_name
        return Wiring(roles, self.drive, self._levels, headings, is_grounded)

    def _column_of(self, electrode: str) -> TableColumn | None:
        found = [one for one in self._volts() if electrode_meant(one.name, [electrode])]
        return found[0] if len(found) == 1 else None

    def _volts(self) -> list[TableColumn]:
        return [one for one in self.picker.unused() if one.unit == "V" and one.text is None]

    def _take_drive(self) -> None:
        picker, options = self.picker, self.options
        if options.drive is not None:
            return
        if name := picker.title("input electrode"):
            column = self._column_of(name)
            self._input, self.drive = name, picker.take(column) if column else None
        self.drive = self.drive or picker.usual((PAPER_INPUT, "input 0"), "V")
        if self.drive is None and not (options.frequency and options.amplitude):
            self.drive = picker.usual(DRIVES, "V")

    def _paper_headings(self, name: str) -> list[str]:
        """Return the headings that stand for an electrode of the paper's chip."""
        number = PAPER_ELECTRODES.index(name)
        # brains-py counts a chip's inputs from 0, and an oscilloscope its own from 1.
        counted = [f"input {number}"] * self.picker.has("input 0")
        return [name, f"control {number}", *counted]

    def _paper_name(self, heading: str) -> str | None:
        return self._paper_names.get(normalise_heading(heading))

    @cached_property
    def _paper_names(self) -> dict[str, str]:
        pairs = ((name, one) for name in PAPER_ELECTRODES for one in self._paper_headings(name))
        return {normalise_heading(heading): name for name, heading in pairs}

    def _is_generic(self, heading: str) -> bool:
        is_usual = normalise_heading(heading) in map(normalise_heading, DRIVES)
        return is_usual or is_channel(heading) or self._paper_name(heading) is not None

    def _has_paper(self) -> bool:
        return any(self._paper_name(column.name) for column in self._volts())

    def _own_voltages(self, output: str | None) -> dict[str, TableColumn]:
        """Return the further columns that hold set voltages, by the names of their electrodes."""
        further = [one for one in self._volts() if not self._paper_name(one.name)]
        if any(_is_numbered_on(one.name) for one in further):
            further = self._volts()
        settings = [one for one in further if not is_channel(one.name) and not is_reading(one.name)]
        # Without a lock-in's Y beside it, R is the lead on the right.
        if not self.picker.has("Y"):
            settings += [one for one in further if normalise_heading(one.name) in ("r", "vr", "ur")]
        # Beside an oscilloscope's channels stand only its other channels and its arithmetic.
        if self.drive and is_channel(self.drive.name) and not self._paper_name(self.drive.name):
            settings = []
        steered = [self.drive] if self.drive else settings
        on_grid = any(is_regular(one.values) and not is_static(one.values) for one in steered)
        found: dict[str, TableColumn] = {}
        for column in further:
            name = self._paper_name(column.name) or as_electrode(column.name)
            is_known = name in self._levels or electrode_meant(column.name, self.device)
            if is_known or (column in settings and self._looks_set(column, on_grid)):
                if name in found:
                    self.picker.table.find(column.name, found[name].name, unit="V")
                found[output if output and electrode_meant(name, [output]) else name] = column
        guessed = [one.name for name, one in found.items() if name not in self._levels]
        if guessed and not self.device and self.drive and self._is_generic(self.drive.name):
            self.picker.warnings.append(
                f"{self.picker.table.source}: {listed(guessed)} is taken as the voltage on an "
                f"electrode of that name. If it is none, give {option('ignore', guessed[0])}."
            )
        return found

    def _looks_set(self, column: TableColumn, on_grid: bool) -> bool:
        """Tell a source from a voltmeter, whose readings follow the drive or lie on no grid."""
        values = column.values
        if np.isnan(values).all() or (self.drive and follows(values, self.drive.values)):
            return False
        if self.device and PAPER_CONTROLS[0] in self.device and is_static(values):
            return False
        return not on_grid or is_regular(values) or is_wave(values) or is_staircase(values)

    def _keep(self, name: str, column: TableColumn) -> None:
        """Give a control its column, unless an option states a level that it agrees with."""
        stated, source = self._levels.get(name), self.picker.table.source
        if isinstance(stated, TableColumn):
            return
        self.picker.take(column)
        if stated is None:
            self._levels[name] = column
        elif not is_static(column.values):
            self._levels[name] = column
            self.picker.warnings.append(
                f"{source}: column {column.name!r} varies, so it is used in place of the stated "
                f"{stated:g} V. To overrule it, give {option('ignore', column.name)}."
            )
        elif not np.all(column.values == stated):
            self.picker.warnings.append(
                f"{source}: the stated {stated:g} V replaces column {column.name!r}."
            )

    def _is_on_paper_chip(self, stated: list[str | None]) -> bool:
        """Return whether a table with names of its own only adds them to U0 to U7, as a gate."""
        if any(name and _is_numbered_on(name) for name in stated):
            return False
        has_list = any(name in PAPER_CONTROLS for name in self.options.named_controls)
        if self._has_paper() or (has_list and not self.options.are_all_grounded):
            return True
        if self._input is not None:
            return self._input in PAPER_ELECTRODES
        if self.drive is None:
            return bool(self.drive_file() or self.options.frequency)
        return bool(self._paper_name(self.drive.name)) or is_channel(self.drive.name)

    def _take_paper_controls(self, output: str) -> None:
        picker = self.picker
        own = self._paper_name(self.drive.name) if self.drive else None
        is_mapped = any(isinstance(self._levels.get(name), TableColumn) for name in PAPER_CONTROLS)
        has_first = any(self._paper_name(one.name) == PAPER_INPUT for one in self._volts())
        if self._input is None and own and has_first and not is_mapped:
            self._input = own
        for name in PAPER_ELECTRODES:
            if name in (self._input or PAPER_INPUT, output):
                continue
            headings = self._paper_headings(name)
            has_column = isinstance(self._levels.get(name), TableColumn)
            if not has_column and (column := picker.usual(headings, "V")):
                self._keep(name, column)
            if (level := picker.title_level(headings[:2], "V")) is not None:
                self._levels.setdefault(name, level)

    def _name_of_input(self, is_paper: bool) -> str | None:
        if is_paper:
            return PAPER_INPUT
        return as_electrode(self.drive.name) if self.drive else None

    def _take_titles(self, with_roles: list[str | None]) -> None:
        """Take title lines such as "BG: 0.2 V" for the device's electrodes that have no column."""
        named = [
            electrode_meant(name, self.device) for name in [*self._levels, *with_roles] if name
        ]
        for key in self.picker.table.metadata:
            heading = re.sub(r"\s*[(\[].*", "", key)
            name = electrode_meant(heading, self.device)
            level = self.picker.title_level([heading], "V") if name else None
            if name and name not in named and level is not None:
                self._levels[name] = level

    def _roles(
        self,
        input: str | None,
        output: str,
        floating: Sequence[str],
        read: Observable,
        is_paper: bool,
    ) -> Roles:
        taken = [name for name in (input, output, *floating) if name]
        if self.options.are_all_grounded:
            for name in taken:
                if self._levels.get(name) == 0.0:
                    del self._levels[name]
        names = [*PAPER_ELECTRODES * is_paper, *taken[: bool(input)], *self._levels, *taken[::-1]]
        known = tuple(dict.fromkeys(names))
        # The output may be held off ground while its current is read.
        held = [name for name in self._levels if name != output or read is Observable.VOLTAGE]
        uses = {"drive": taken[: bool(input)], "output": [output], "floating": floating}
        try:
            require_distinct(uses | {"controls": held}, list(map(valid_name, known)))
            return Roles(known, input, output, tuple(floating), read)
        except InputError as error:
            raise InputError(f"{self.picker.table.source}: {error}") from None


def level_values(picker: Picker, level: Level, rows: slice = slice(None)) -> Floats:
    """Return a control's voltage in some rows, in V."""
    if isinstance(level, TableColumn):
        return picker.table.numbers(level, "V", rows)
    return np.broadcast_to(level, len(picker.table))[rows]


def _names(text: str | None) -> tuple[str, ...]:
    return tuple(filter(None, map(str.strip, re.split("[,;]", text or ""))))


def _is_numbered_on(name: str) -> bool:
    """Return whether a name such as "U9" shows a chip with more numbered leads than the paper's."""
    return re.fullmatch(r"U\d+", name) is not None and name not in PAPER_ELECTRODES
