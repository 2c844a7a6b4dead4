"""Read back the tables of static points that nanotwin itself exports."""

import re
from dataclasses import replace

import numpy as np

from protocols.formats import Table

_VOLTAGE = "voltages_"
_DERIVED = re.compile(
    r"bias|controls_\d+|current_bound|directions?|measured_temperature|timestamp|time|gain|"
    r"(differential_conductance|voltage_gain)(_error)?"
)


def as_measured(table: Table) -> Table:
    """Return an export of nanotwin's without what follows from the rest; others as they are."""
    named = [column for column in table.columns if column.name.startswith(_VOLTAGE)]
    response = table.find("current_error", "voltage_error") if named else None
    if response is None:
        return table
    metadata = {**table.metadata, "Read": response.name.removesuffix("_error")}
    bias = table.find("bias")
    inputs = [one for one in named if bias and np.array_equal(one.values, bias.values)]
    if inputs:
        metadata["Input electrode"] = inputs[0].name.removeprefix(_VOLTAGE)
    columns = tuple(
        replace(column, name=column.name.removeprefix(_VOLTAGE))
        for column in table.columns
        if not _DERIVED.fullmatch(column.name)
    )
    return replace(table, columns=columns, metadata=metadata)
