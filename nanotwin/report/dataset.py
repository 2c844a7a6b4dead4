"""Lay out the rows of a result as an xarray dataset."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nanotwin.report.text_tables import error_key, is_list
from protocols.errors import InputError
from protocols.importers.exports import stated_roles
from protocols.records import Record
from protocols.results import Analysis, ColourMap

if TYPE_CHECKING:
    from xarray import Dataset


def to_dataset(record: Record, analysis: Analysis) -> "Dataset":
    """Return a variable for each key; "voltages" gives one such as "voltages_BG" for each name."""
    try:
        import xarray
    except ImportError:
        raise InputError("This needs xarray; install it with: pip install xarray") from None

    rows, variables = analysis.points, {}
    meanings = {column.name: column.meaning for column in analysis.columns}
    owners = {error_key(key, row): key for row in rows[:1] + rows[-1:] for key in row}
    for key in dict.fromkeys(key for row in rows for key in row):
        owner = owners.get(key, key)
        meaning = meanings.get(key) if owner == key else f"The standard error of {owner}"
        labels = {
            "units": analysis.units.get(key) or analysis.units.get(owner),
            "description": meaning,
        }
        attributes = {name: text for name, text in labels.items() if text}
        for name, values in _by_entry(key, [row.get(key) for row in rows]).items():
            array = _timestamps(values) if key == "timestamp" else _array(values)
            variables[name] = (("point", f"{owner}_entry")[: array.ndim], array, attributes)
    about = {key: record.experiment.get(key) for key in ("protocol", "name", "notes")}
    about |= stated_roles(record.points)
    about |= {"simulated": int(record.simulated), "warnings": "\n".join(analysis.warnings)}
    dataset = xarray.Dataset(variables, attrs={key: value for key, value in about.items() if value})
    return _on_its_grid(dataset, record)


def _by_entry(key: str, values: Sequence[Any]) -> dict[str, Sequence[Any]]:
    tables = [value if isinstance(value, Mapping) else {} for value in values]
    names = dict.fromkeys(name for table in tables for name in table)
    return {f"{key}_{name}": [table.get(name) for table in tables] for name in names} or {
        key: values
    }


def _array(values: Sequence[Any]) -> np.ndarray:
    """Return values with NaN, or "" among text, for what is unknown."""
    if any(map(is_list, values)):
        lists = [list(value) if is_list(value) else [] for value in values]
        length = max(map(len, lists))
        padded = [entry for each in lists for entry in each + [None] * (length - len(each))]
        return _array(padded).reshape(len(lists), length)
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values])
    return np.array([math.nan if value is None else value for value in values])


def _timestamps(values: Sequence[str | None]) -> np.ndarray:
    return np.array([(text or "NaT").removesuffix("+00:00") for text in values], "datetime64[ns]")


def _on_its_grid(dataset: "Dataset", record: Record) -> "Dataset":
    """Make the axes of the protocol's first chart the dimensions, if they tell all points apart."""
    charts = record.rebuild_experiment().charts()
    chart = min(charts, key=lambda each: not isinstance(each, ColourMap), default=None)
    if chart is None:
        return dataset
    keys = (*chart.by, chart.y, chart.x) if isinstance(chart, ColourMap) else (*chart.by, chart.x)
    axes = [key.replace(".", "_") for key in keys]
    if not all(axis in dataset and dataset[axis].ndim == 1 for axis in axes):
        return dataset
    axes = [axis for axis in axes if len(np.unique(dataset[axis])) > 1]
    if len(axes) < 2:
        return dataset
    indexed = dataset.set_index(point=axes)
    index = indexed.indexes["point"]
    is_grid = index.is_unique and math.prod(index.levshape) <= 4 * len(index)
    return indexed.unstack("point") if is_grid else dataset
