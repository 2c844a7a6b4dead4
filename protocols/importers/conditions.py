"""Read a table of voltages at which to predict, which needs no currents."""

from dataclasses import dataclass
from os import PathLike

import numpy as np

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import Roles
from protocols.errors import InputError
from protocols.formats import read_table
from protocols.formats.wording import listed
from protocols.importers.columns import is_counter
from protocols.importers.matching import grounded_note, match_electrodes
from protocols.importers.options import ImportOptions
from protocols.importers.roles import RoleReader
from protocols.importers.shapes import varies
from protocols.importers.wiring import level_values


@dataclass(frozen=True, eq=False)
class Conditions:
    """The rows of a table, in its order.

    Attributes
    ----------
    voltages
        In V; shape (rows, `roles.electrodes`).
    temperatures
        One for each row, in K; None if the table states none.
    """

    roles: Roles
    voltages: Floats
    temperatures: Floats | None
    warnings: tuple[str, ...]


def read_conditions(path: str | PathLike[str], device: Capabilities) -> Conditions:
    """Return the voltages of each row of a table on a device's electrodes, and the temperatures.

    Raises
    ------
    InputError
        If a heading names no electrode of the device, or a cell holds no number.
    """
    reader = RoleReader(read_table(path), ImportOptions(protocol="sweep"), device.names)
    table, picker, wiring = reader.table, reader.picker, reader.wiring
    stated = dict(wiring.levels)
    if wiring.drive is not None and wiring.roles.input is not None:
        stated[wiring.roles.input] = wiring.drive
    levels = {name: level_values(picker, level) for name, level in stated.items()}
    roles = wiring.roles
    if not levels:
        raise InputError(
            f"{table.source} has no column of voltages, only {table.headings}. Give one such as "
            f"'{device.names[0]} (mV)' for each electrode in use, of {', '.join(device.names)}."
        )
    if roles.input not in levels:
        roles = Roles(roles.electrodes, None, roles.output, roles.floating, roles.read)
    unnamed_output = {} if reader.output_electrode else {roles.output: "I"}
    match = match_electrodes(
        table.source,
        roles,
        device,
        headings=dict(wiring.headings) if reader.output else unnamed_output | dict(wiring.headings),
        unstated=[name for name in roles.controls if name not in levels],
        grounded=[name for name in roles.controls if name in levels and not levels[name].any()],
    )
    voltages = np.zeros((len(table), len(device.names)))
    for name, meant in match.names.items():
        voltages[:, device.names.index(meant)] = levels.get(name, 0.0)
    warnings = [*table.warnings, *picker.warnings]
    warnings += grounded_note(table.source, match.unnamed(device))
    unused = [one for one in picker.unused() if one.unit != "A" and not is_counter(one.name)]
    if varying := [repr(one.heading) for one in unused if varies(one.values)]:
        warnings.append(f"{table.source}: no role is known for {listed(varying)}: not used.")
    temperatures = reader.temperatures()
    kelvins = None if temperatures is None else np.array(temperatures)
    return Conditions(match.roles, voltages, kelvins, tuple(warnings))
