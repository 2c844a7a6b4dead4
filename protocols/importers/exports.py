"""Read back the tables that nanotwin itself exports, which state their roles for that purpose."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.electrodes import PAPER_ROLES
from protocols.formats import Table, TableColumn
from protocols.importers.names import UNNAMED_OUTPUT
from protocols.measurement import Point

_VOLTAGE = "voltages_"
_INPUT, _OUTPUT, _FLOATING = "input_electrode", "output_electrode", "floating_electrodes"
_DERIVED = re.compile(
    r"bias|controls_\d+|current_bound|directions?|measured_temperature|timestamp|gain|"
    r"(differential_conductance|quadrature_conductance|voltage_gain|quadrature_gain)(_error)?|"
    r"expected_duration|signal_to_noise|peak_current|clipped|amplifier_limited|"
    r"steepest_slope|largest_difference"
)


def stated_roles(points: Sequence[Point]) -> dict[str, str]:
    """Return the roles that all points share, as text; nothing for those of the paper's chip."""
    roles = {point.stimulus.roles for point in points}
    if len(roles) != 1 or (only := roles.pop()).uses == PAPER_ROLES.uses:
        return {}
    names = {_INPUT: only.input, _OUTPUT: only.output, _FLOATING: ", ".join(only.floating)}
    return {role: name for role, name in names.items() if name and name != UNNAMED_OUTPUT}


def as_measured(table: Table) -> Table:
    """Return an export of nanotwin's without what follows from the rest; others as they are."""
    named = [column for column in table.columns if column.name.startswith(_VOLTAGE)]
    is_export = named or any(column.name == _OUTPUT for column in table.columns)
    response = table.find("current_error", "voltage_error") if is_export else None
    if response is None:
        return table
    metadata = {**table.metadata, "Read": response.name.removesuffix("_error")}
    bias = table.find("bias")
    inputs = [one for one in named if bias and np.array_equal(one.values, bias.values)]
    if inputs:
        metadata[_INPUT] = inputs[0].name.removeprefix(_VOLTAGE)
    # A waveform has a time axis. Beside static points, "time" is what a timestamp is read as.
    is_trace = table.find("drive") is not None
    columns = []
    for column in table.columns:
        if column.name in (_INPUT, _OUTPUT, _FLOATING) and (name := _only_entry(column)):
            metadata[column.name] = name
        elif not _DERIVED.fullmatch(column.name) and (is_trace or column.name != "time"):
            columns.append(replace(column, name=column.name.removeprefix(_VOLTAGE)))
    if is_trace and _INPUT in metadata:
        columns = [
            replace(one, name=metadata[_INPUT]) if one.name == "drive" else one for one in columns
        ]
    return replace(table, columns=tuple(columns), metadata=metadata)


def _only_entry(column: TableColumn) -> str | None:
    """Return the name that fills a column; an electrode may be named by a number."""
    entries = set(column.text or (f"{value:g}" for value in np.unique(column.values)))
    return entries.pop() if len(entries) == 1 else None
