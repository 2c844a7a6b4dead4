"""NumPy's .npy and .npz files. Arrays of objects are never unpickled."""

import math
import zipfile
import zlib
from dataclasses import replace
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from protocols.formats.format import DataFile, Format
from protocols.formats.grids import Gridded, columns_of, unrolled, without_unmeasured
from protocols.formats.headings import Heading, split_heading
from protocols.formats.table import Table, check_size
from protocols.formats.wording import listed

Array = NDArray[np.generic]

_DAMAGE = (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, TokenError)
# A matrix with more than this along both sides is a map, not a few columns.
_MOST_COLUMNS = 70


class NumPyArrays(Format):
    """One array of columns; or named arrays: columns, maps with their axes, and single values."""

    name = "numpy"
    suffixes = (".npy", ".npz")
    has_parts = True

    def read(self, file: DataFile) -> Table | None:
        source = str(file.path)
        try:
            arrays = _load(file)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{source} is a damaged NumPy file ({error}). Save it again."
            ) from None
        if arrays is None:
            return None
        plain = {name: array for name, array in arrays.items() if array is not None}
        if not any(array.size for array in plain.values()):
            raise InputError(
                f"{source} holds no array of numbers. Python objects are not read, since "
                "unpickling them could run code. Save arrays with numpy.savez."
            )
        singles = {name: str(array.item()) for name, array in plain.items() if array.size == 1}
        table = _table(file, {name: one for name, one in plain.items() if one.size > 1} or plain)
        if pickled := [name for name in arrays if name not in plain]:
            table = table.with_warning(f"{source}: {listed(pickled)} left out, as Python objects.")
        return replace(table, metadata=singles)


def _load(file: DataFile) -> dict[str, Array | None] | None:
    """Return the arrays by name, with None for those of objects; None for any other file."""
    if file.start.startswith(b"\x93NUMPY"):
        with file.path.open("rb") as stream:
            return _fields("", _array(file, stream, 0))
    if not file.start.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(file.path):
        return None
    arrays: dict[str, Array | None] = {}
    with zipfile.ZipFile(file.path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            return None
        for name in archive.namelist():
            held = sum(array.size for array in arrays.values() if array is not None)
            with archive.open(name) as member:
                arrays |= _fields(name.removesuffix(".npy"), _array(file, member, held))
    return arrays


def _array(file: DataFile, stream: IO[bytes], cells_held: int) -> Array | None:
    npy = np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return None
    rows = max(shape, default=1) or 1
    cells = cells_held + math.prod(shape) * math.ceil(dtype.itemsize / 8)
    check_size(str(file.path), rows, cells // rows)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _fields(name: str, array: Array | None) -> dict[str, Array | None]:
    if array is None or array.dtype.names is None:
        return {name: array if array is None else np.squeeze(array)}
    records: NDArray[np.void] = array.view(array.dtype)
    return {field: np.squeeze(records[field]) for field in array.dtype.names}


def _table(file: DataFile, arrays: dict[str, Array]) -> Table:
    """Return the largest array, or the one asked for, with all that fit beside it."""
    source = str(file.path)
    main = max(arrays, key=lambda name: arrays[name].size)
    if file.part is not None:
        main = file.choose({name: str(array.shape) for name, array in arrays.items()}, "array")
    shape = arrays[main].shape
    lines = {name: array.size for name, array in arrays.items() if array.ndim == 1}
    is_meshed = sum(array.shape == shape for array in arrays.values()) > 2
    if len(shape) == 2 and not is_meshed and not set(shape) <= set(lines.values()):
        return _side_by_side(source, arrays, shape)
    sizes = {str(axis): size for axis, size in enumerate(shape)}
    gridded = []
    for name, array in arrays.items():
        axes = tuple(axis for axis, size in sizes.items() if array.shape == (size,))
        if array.shape != shape and len(axes) > 1 and not is_meshed:
            raise InputError(
                f"{source}: {main!r} has the shape {shape}, so {name!r} could run along either "
                "axis. Save the axes in the shape of the map, as numpy.meshgrid gives them."
            )
        if array.shape == shape or len(axes) == 1:
            heading = split_heading(name or "column 1")
            gridded.append(Gridded(heading, tuple(sizes) if array.shape == shape else axes, array))
    table = Table(source, NumPyArrays.name, tuple(unrolled(source, gridded, sizes)))
    if len(shape) > 1 and not is_meshed:
        maps = [one for one in gridded if len(one.axes) > 1]
        table = without_unmeasured(table, unrolled(source, maps, sizes))
    used = [name for name in arrays if any(arrays[name] is one.values for one in gridded)]
    return _without(table, [name for name in arrays if name not in used])


def _side_by_side(source: str, arrays: dict[str, Array], shape: tuple[int, ...]) -> Table:
    """Return a column for each series of the matrices; their longer side counts the rows."""
    if min(shape) > _MOST_COLUMNS:
        raise InputError(
            f"{source} holds a matrix of {shape[0]} by {shape[1]} values without its axes. "
            "Save those beside it: numpy.savez(file, S=..., BG=..., I=matrix)."
        )
    rows = max(shape)
    fitting = {name: one for name, one in arrays.items() if one.ndim < 3 and max(one.shape) == rows}
    columns = []
    for name, array in fitting.items():
        heading = split_heading(name or "column")
        if array.ndim == 1:
            columns += columns_of(heading, array)
            continue
        for number, series in enumerate(array.T if len(array) == rows else array, 1):
            columns += columns_of(Heading(f"{heading.name} {number}", heading.unit), series)
    table = Table(source, NumPyArrays.name, tuple(columns))
    if shape[0] <= shape[1]:
        series_of = "row" if shape[0] < shape[1] else "column"
        table = table.with_warning(
            f"{source}: each {series_of} of the {shape[0]} by {shape[1]} array is one quantity."
        )
    return _without(table, [name for name in arrays if name not in fitting])


def _without(table: Table, names: list[str]) -> Table:
    if not names:
        return table
    return table.with_warning(f"{table.source}: {listed(names)} left out, as of another shape.")
