"""Unroll arrays over named axes into columns, with one row for each reading."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocols.formats.headings import Heading, conversion
from protocols.formats.table import Table, TableColumn, check_size


class Gridded(NamedTuple):
    """An array, with the name of the axis that each of its dimensions runs along."""

    heading: Heading
    axes: tuple[str, ...]
    values: NDArray[np.generic]


def columns_of(heading: Heading, values: ArrayLike) -> list[TableColumn]:
    """Return the column of an array of numbers, words or dates; two for complex numbers."""
    flat = np.ravel(values)
    if flat.dtype.kind == "c":
        parts = (("real", flat.real), ("imag", flat.imag))
        return [
            TableColumn.in_si(Heading(f"{heading.name} {word}", heading.unit), part.astype(float))
            for word, part in parts
        ]
    if flat.dtype.kind in "mM" and flat.size:
        seconds = (flat - flat[0]) / np.timedelta64(1, "s")
        return [TableColumn.in_si(Heading(heading.name, "s"), seconds)]
    if flat.dtype.kind in "fiub":
        return [TableColumn.in_si(heading, flat.astype(float))]
    cells = (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in flat)
    return [TableColumn(heading.name, "", np.full(flat.size, np.nan), tuple(cells))]


def is_current(heading: Heading) -> bool:
    """Return whether an array is a current, which must not be repeated to fit a larger array."""
    known = conversion(heading.unit)
    return known is not None and known.unit == "A"


def unrolled(source: str, arrays: Sequence[Gridded], sizes: Mapping[str, int]) -> list[TableColumn]:
    """Return a column of each array, repeated along the axes that it lacks; the last is fastest."""
    check_size(source, math.prod(sizes.values()), len(arrays))
    columns = []
    for heading, axes, values in arrays:
        ordered = values.transpose([axes.index(axis) for axis in sizes if axis in axes])
        spread = ordered.reshape([size if axis in axes else 1 for axis, size in sizes.items()])
        columns += columns_of(heading, np.broadcast_to(spread, tuple(sizes.values())))
    return columns


def without_unmeasured(table: Table, readings: Iterable[TableColumn]) -> Table:
    """Leave out the places of a grid where none of the readings has a value, and say so."""
    numbers = [np.isnan(column.values) for column in readings if column.text is None]
    if not numbers or not (empty := np.all(numbers, axis=0)).any():
        return table
    kept = np.flatnonzero(~empty)
    columns = tuple(
        replace(
            column,
            values=column.values[kept],
            text=column.text and tuple(column.text[row] for row in kept),
        )
        for column in table.columns
    )
    lines = None if table.lines is None else table.lines[kept]
    return replace(table, columns=columns, lines=lines).with_warning(
        f"{table.source}: {np.count_nonzero(empty):,} of {empty.size:,} places hold no reading, "
        "as in an unfinished map, and were left out."
    )
