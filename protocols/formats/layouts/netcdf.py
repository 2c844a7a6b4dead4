"""netCDF files, as QCoDeS and xarray export them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from protocols.errors import InputError
from protocols.formats.format import DataFile, Format
from protocols.formats.grids import Gridded, is_current, unrolled, without_unmeasured
from protocols.formats.headings import Heading, split_heading
from protocols.formats.table import Table, check_size
from protocols.formats.wording import listed, option

if TYPE_CHECKING:
    import xarray

HDF5_SIGNATURE = b"\x89HDF"
# Longer attributes, such as QCoDeS's snapshot of all instruments, stay in the file.
_LONGEST_ATTRIBUTE = 300


class NetCDF(Format):
    """The current or the largest variable, and all that lie on its coordinates."""

    name = "netcdf"
    suffixes = (".nc",)
    has_parts = True

    def read(self, file: DataFile) -> Table | None:
        if not is_netcdf(file):
            return None
        is_hdf5 = file.start.startswith(HDF5_SIGNATURE)
        for module in ("h5netcdf", "xarray") if is_hdf5 else ("xarray",):
            library = file.needs(module, "a netCDF file", "xarray h5netcdf", "xarray")
        engine = "h5netcdf" if is_hdf5 else "scipy"
        try:
            with library.open_dataset(
                file.path, engine=engine, decode_times=False, decode_timedelta=False
            ) as dataset:
                return _table(file, dataset)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, OSError, RuntimeError) as error:
            raise InputError(f"{file.path} cannot be read as netCDF ({error}).") from None


def is_netcdf(file: DataFile) -> bool:
    """Tell netCDF from other files; its version 4 is HDF5, as a run record is."""
    if not file.start.startswith(HDF5_SIGNATURE):
        return file.start.startswith((b"CDF\x01", b"CDF\x02"))
    import h5py

    try:
        with h5py.File(file.path, "r", locking=False) as stored:
            return "_NCProperties" in stored.attrs or any(
                "DIMENSION_LIST" in node.attrs for node in stored.values() if node is not None
            )
    except (OSError, KeyError, RuntimeError):
        return False


def _table(file: DataFile, dataset: "xarray.Dataset") -> Table:
    source = str(file.path)
    measured = {str(name): one for name, one in dataset.data_vars.items() if one.ndim and one.size}
    if file.part is None and measured:
        main = max(measured.values(), key=lambda one: (is_current(_heading(one)), one.size))
    else:
        main = measured[file.choose(dict.fromkeys(measured, ""), "variable")]
    sizes = {str(axis): size for axis, size in main.sizes.items()}
    check_size(source, math.prod(sizes.values()), len(measured) + len(sizes))
    beside = [name for name, one in measured.items() if set(one.dims) <= set(sizes)]
    settings = [one for name in main.coords for one in _coordinates(dataset, str(name))]
    readings = unrolled(source, [_gridded(measured[name]) for name in beside], sizes)
    columns = (*unrolled(source, settings, sizes), *readings)
    metadata = {str(key): str(value) for key, value in dataset.attrs.items()}
    for name, variable in dataset.data_vars.items():
        if not variable.ndim:
            metadata[str(name)] = f"{variable.item()} {_heading(variable).unit}".strip()
    table = Table(source, NetCDF.name, columns).with_labelled_units(
        {key: text for key, text in metadata.items() if len(text) <= _LONGEST_ATTRIBUTE}
    )
    if others := [name for name in measured if name not in beside]:
        table = table.with_warning(
            f"{source}: {listed(others)} left out, as measured on other coordinates. "
            f"Read those with {option('part', others[0])}."
        )
    full = [_gridded(measured[name]) for name in beside if measured[name].ndim == main.ndim]
    return without_unmeasured(table, unrolled(source, full, sizes))


def _heading(variable: "xarray.DataArray") -> Heading:
    unit = str(variable.attrs.get("units") or variable.attrs.get("unit") or "")
    name = str(variable.name)
    # With a unit beside it, the end of a name such as "gate_mv" is only a name.
    return Heading(name, unit.partition(" since ")[0]) if unit else split_heading(name)


def _gridded(variable: "xarray.DataArray") -> Gridded:
    return Gridded(_heading(variable), tuple(map(str, variable.dims)), variable.values)


def _coordinates(dataset: "xarray.Dataset", name: str) -> list[Gridded]:
    """Return a coordinate, or those that it stands for if its points are off any grid.

    The CF conventions number such points by their place in the grid of all values that occur.
    """
    coordinate = dataset[name]
    if "compress" not in coordinate.attrs:
        return [_gridded(coordinate)]
    levels = [dataset[level] for level in coordinate.attrs["compress"].split()]
    places = np.unravel_index(coordinate.values, [level.size for level in levels])
    return [
        Gridded(_heading(level), (name,), level.values[place])
        for level, place in zip(levels, places, strict=True)
    ]
