"""Read the table of a `waveform` experiment, before it is known which electrodes there are."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from protocols.electrodes import PAPER_ELECTRODES, PAPER_INPUT, PAPER_OUTPUT, valid_name
from protocols.errors import InputError

if TYPE_CHECKING:
    from protocols.formats import Table

MAX_ROWS = 100_000

_DRIVE_NAMES = ("U", "V", "voltage", "drive", "input", "bias")

logger = logging.getLogger(__name__)


def read_drive(
    path: Path, input: str | None, output: str | None
) -> dict[str, list[str] | dict[str, list[str]]]:
    """Return the keys that a table fills, as text with units like those of an experiment file.

    Where the experiment names its `input`, every other voltage is a control. Otherwise only U1 to
    U6 surely are, and the rest are spare.
    """
    table = _rising_table(path)
    read = table.find(output or PAPER_OUTPUT, unit="V")
    if read and table.numbers(read, "V").any():
        raise ValueError(f"table: {path}: the output {read.name} is not driven; remove its column")
    on_paper = {name: table.find(name, unit="V") for name in PAPER_ELECTRODES if not input}
    taken = (read, *on_paper.values())
    others = [one for one in table.columns if one.unit == "V" and one not in taken]
    drive = table.find(input, unit="V") if input else None
    drive = drive or table.find(*(() if input else (PAPER_INPUT,)), *_DRIVE_NAMES, unit="V")
    if drive is None and not input and len(others) == 1:
        drive = others[0]
    voltages = table.numbers(drive or input or PAPER_INPUT, "V")
    controls = {name: one for name, one in on_paper.items() if one not in (None, drive, read)}
    others = [one for one in others if one is not drive]
    if others and not input:
        logger.warning(
            "%s: %s is not played, unless the device has a control of that name.",
            path,
            ", ".join(one.label for one in others),
        )
        others = [one for one in others if _is_name(one.name) and np.isfinite(one.values).all()]
    named = {one.name: one for one in others}

    def spelled(values: list[float], unit: str = "V") -> list[str]:
        return [f"{value!r} {unit}" for value in values]

    played, spare = (
        {name: spelled(table.numbers(one, "V").tolist()) for name, one in columns.items() if one}
        for columns in ((named, controls) if input else (controls, named))
    )
    return {
        "times": spelled(table.numbers("time", "s").tolist(), "s"),
        "voltages": spelled(voltages.tolist()),
        "control_voltages": played,
        "spare_voltages": spare,
    }


def _rising_table(path: Path) -> "Table":
    from protocols.formats import read_table

    table = read_table(path)
    for warning in table.warnings:
        logger.warning(warning)
    if not 2 <= len(table) <= MAX_ROWS:
        raise ValueError(f"table: {path} has {len(table):,} rows; a drive has 2 to {MAX_ROWS:,}")
    if (stalls := np.flatnonzero(np.diff(table.numbers("time", "s")) <= 0)).size:
        raise ValueError(
            f"table: {table.where(int(stalls[0]) + 1)}: the time does not rise. "
            'For steps, give one row for each level and set interpolation = "hold".'
        )
    return table


def _is_name(heading: str) -> bool:
    try:
        return bool(valid_name(heading))
    except InputError:
        return False
