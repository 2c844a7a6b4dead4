"""Predict the currents of a table of voltages."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from calibration.loading import read_budget
from calibration.parameters import Quantity, read_number
from calibration.per_element.prediction import doubts_about, predict_currents, size_warnings
from calibration.threads import thread_mapper
from nanotwin.loading import load_device
from nanotwin.report import write_new
from nanotwin.report.spreadsheet import flat_rows, to_csv
from nanotwin.report.text_tables import Table
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import PAPER_OUTPUT, Ability, require_known
from protocols.errors import InputError, LimitError
from protocols.importers import read_conditions
from protocols.runner import Progress
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Estimate
from protocols.units import format_quantity
from twin.device import Twin
from twin.sensitivity import Conditions

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_ROWS = 100_000

_UNITS = {"voltages": "V", "temperature": "K", "current": "A", "current_error": "A"}


class PredictedPoint(TypedDict):
    """One row, in SI units; `extrapolated` says that it lies far from the fitted data."""

    voltages: dict[str, float]
    temperature: float
    current: float
    current_error: float
    extrapolated: bool


class Prediction:
    """Currents in the order of their table.

    Attributes
    ----------
    current, current_error
        In A. The error includes the disagreement of a fitted twin's members.
    output
        The electrode that they flow into.
    points
        The same, with the conditions of each.
    warnings
        What a reader of these numbers must know.
    """

    def __init__(self, twin: Twin, at: Conditions, found: Estimate, warnings: list[str]) -> None:
        self.current: Floats = found.value
        self.current_error: Floats = found.error
        doubts, names = doubts_about(twin, at), twin.network.electrodes
        self.output = names[at.output[0]]
        held = [k for k in range(len(names)) if k != at.output[0] and not at.floating[0, k]]
        self.points = [
            PredictedPoint(
                voltages={names[k]: float(at.voltages[row, k]) for k in held},
                temperature=float(at.temperature[row]),
                current=float(found.value[row]),
                current_error=float(found.error[row]),
                extrapolated=bool(doubts[row]),
            )
            for row in range(len(at))
        ]
        counts = Counter(doubt for of_row in doubts for doubt in of_row)
        self.warnings = warnings + [
            f"{doubt} This holds for {count:,} of the {len(at):,} rows."
            for doubt, count in counts.items()
        ]

    def to_dict(self) -> dict[str, object]:
        """Return what `--json` prints."""
        return {"output": self.output, "points": self.points, "warnings": self.warnings}

    def to_dataframe(self) -> "DataFrame":
        """Return the points as a pandas table, with units in its headings."""
        import pandas

        return pandas.DataFrame(flat_rows(self.points, _UNITS, {}))

    def save_csv(self, path: Path | str) -> Path:
        """Write the points to a new CSV file, in SI units."""
        return write_new(path, to_csv(flat_rows(self.points, _UNITS, {})))

    def table(self) -> Table:
        """Return the points as text."""
        rows = [
            [
                str(number),
                *(format_quantity(level, "V") for level in point["voltages"].values()),
                format_quantity(point["temperature"], "K"),
                format_quantity(point["current"], "A", point["current_error"]),
                "extrapolated" * point["extrapolated"],
            ]
            for number, point in enumerate(self.points, start=1)
        ]
        return Table(("row", *self.points[0]["voltages"], "temperature", "current", ""), rows, "")

    def __repr__(self) -> str:
        return f"<Prediction: {len(self.points):,} currents, {len(self.warnings)} warnings>"


def predict(
    table: Path | str | Mapping[str, ArrayLike],
    device: Twin | Path | str,
    *,
    temperature: Quantity | None = None,
    output: str | None = None,
    budget: Quantity = 60.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Prediction:
    """Predict the steady current for each row of a table.

    Parameters
    ----------
    table
        A file with a column of voltages for each electrode in use, and one of temperatures; or
        the voltages in V by name, such as ``{"U0": [0.01, 0.02], "U3": 0.05}``. Others are at 0 V.
    device
        A twin from a fit of every element, or the path of its file.
    temperature
        For a table that states none; by default the twin's.
    output
        The electrode whose current is wanted; by default the one that the data were read at.
    budget
        The most to spend, in seconds of one core. A long table gets shorter simulations.
    workers
        Threads to use; by default all cores.
    progress
        Called with the parts done and the parts expected.
    """
    seconds = read_budget(budget)
    twin = load_device(device, workers) if isinstance(device, Path | str) else device
    if not isinstance(twin, Twin):
        raise InputError(f"{str(device)[:200]} is not a twin; give the one that a fit wrote.")
    kelvin = None if temperature is None else read_number("temperature", temperature, "K")
    conditions, warnings = _read(table, twin, kelvin, output)
    if twin.description.fit is None:
        warnings.append(
            "This twin has a single network, so the errors are only the noise of the simulation, "
            "and say nothing about a chip. A fit of every element gives a twin with members."
        )
    else:
        warnings += size_warnings(twin.network.particles)
    with thread_mapper(workers) as mapper:
        found = predict_currents(twin, conditions, seconds, mapper, progress)
    return Prediction(twin, conditions, found, warnings)


def _read(
    table: Path | str | Mapping[str, ArrayLike],
    twin: Twin,
    kelvin: float | None,
    output: str | None,
) -> tuple[Conditions, list[str]]:
    """Return the checked conditions of a table, and the warnings of reading it."""
    names, fit = twin.network.electrodes, twin.description.fit
    temperatures, warnings, floating = None, [], tuple[str, ...]()
    if fit is not None:
        covered = {each.electrode for each in fit.ranges}
        floating = tuple(name for name in names if name not in covered)
    usual_output = fit.outputs[0] if fit is not None and len(fit.outputs) == 1 else None
    if isinstance(table, os.PathLike | str):
        rows = read_conditions(table, _reading_at(output or usual_output, twin.capabilities))
        if rows.roles.read is not Observable.CURRENT:
            raise InputError(f"{table} reads a voltage, and only currents can be predicted.")
        voltages, temperatures, warnings = rows.voltages, rows.temperatures, list(rows.warnings)
        floating = (*floating, *rows.roles.floating)
        # A table that names no output gets the paper's, which the twin's own takes the place of.
        if output is None and rows.roles.output != PAPER_OUTPUT:
            output = rows.roles.output
    else:
        voltages = _voltages_by_name(table, names)
    if not 1 <= len(voltages) <= MAX_ROWS:
        raise InputError(f"A prediction takes 1 to {MAX_ROWS:,} rows, not {len(voltages):,}.")
    if temperatures is not None and kelvin is not None:
        raise InputError(f"{table} states its temperatures; give no other, or remove that column.")
    if temperatures is None:
        temperatures = np.full(
            len(voltages), twin.description.temperature if kelvin is None else kelvin
        )
    used = {name for name, levels in zip(names, voltages.T, strict=True) if levels.any()}
    floating = tuple(name for name in names if name in floating and name not in {*used, output})
    roles = twin.capabilities.roles(None, output or usual_output, floating, needs_input=False)
    extremes = dict(zip(names, np.abs(voltages).max(axis=0), strict=True))
    try:
        for extreme in (temperatures.min(), temperatures.max()):
            twin.check(Stimulus.by_name(roles, extremes, [0, 1e-6], temperature=float(extreme)))
    except LimitError as error:
        raise InputError(str(error).removesuffix(" Nothing was sent.")) from None
    outputs = np.full(len(voltages), names.index(roles.output))
    unconnected = np.tile([name in floating for name in names], (len(voltages), 1))
    return Conditions(voltages, temperatures, outputs, unconnected), warnings


def _reading_at(output: str | None, device: Capabilities) -> Capabilities:
    """Return a device on which one electrode alone reads, so that a table need not name it."""
    if output is None:
        return device
    require_known([output], device.names, "output")
    electrodes = [
        one
        if one.name == output
        else replace(one, abilities=one.abilities - {Ability.READ_CURRENT})
        for one in device.electrodes
    ]
    return Capabilities(electrodes=electrodes, simulated=True)


def _voltages_by_name(table: Mapping[str, ArrayLike], names: tuple[str, ...]) -> Floats:
    try:
        levels = {name: np.atleast_1d(np.asarray(table[name], float)) for name in table}
        columns = np.broadcast_arrays(*(levels.get(name, np.zeros(1)) for name in names))
    except (TypeError, ValueError, IndexError):
        levels, columns = {}, ()
    if not levels or columns[0].ndim != 1 or not np.isfinite(columns).all():
        raise InputError(
            "The table is a file, or finite voltages in V by name: one number, or equally long "
            f'lists, such as {{"{names[0]}": [0.01, 0.02]}}.'
        )
    require_known(levels, names, "table")
    return np.column_stack(columns)
