"""The SQLite databases of QCoDeS, read without QCoDeS and without a write to the file."""

import io
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from protocols.formats.format import DataFile, Format
from protocols.formats.grids import columns_of, is_current
from protocols.formats.headings import Heading
from protocols.formats.table import Table, check_size
from protocols.formats.wording import listed, option

Cell = float | int | str | bytes | None
Array = NDArray[np.generic]


@dataclass(frozen=True)
class _Series:
    """One measured parameter, and the setpoints of each of its values."""

    name: str
    values: Array
    setpoints: dict[str, Array]

    def beside(self, main: "_Series") -> Array | None:
        """Return the values in the rows of `main`; None if they were measured elsewhere."""
        if not self.setpoints.keys() <= main.setpoints.keys():
            return None
        count = min(len(self.values), len(main.values))
        is_same = self.setpoints.keys() == main.setpoints.keys() and all(
            np.array_equal(levels[:count], main.setpoints[name][:count])
            for name, levels in self.setpoints.items()
        )
        if is_same and len(self.values) == len(main.values):
            return self.values
        if self.values.dtype.kind not in "fc":
            return None
        # A run that was stopped may lack the last values of one parameter.
        if is_same and self.setpoints and count == len(self.values):
            return np.append(self.values, np.full(len(main.values) - count, np.nan))
        if len(self.values) == 1 and not self.setpoints:
            return np.repeat(self.values, len(main.values))
        # Others, such as a temperature read once for each line of a map, go by their setpoints.
        known = dict(zip(zip(*self.setpoints.values(), strict=True), self.values, strict=False))
        if len(known) < len(self.values):
            return None
        places = zip(*(main.setpoints[name] for name in self.setpoints), strict=True)
        return np.array([known.get(place, np.nan) for place in places])


class QCoDeSDatabase(Format):
    """One run: its current or longest parameter, the setpoints, and all measured with it."""

    name = "qcodes-database"
    suffixes = (".db",)
    has_parts = True

    def read(self, file: DataFile) -> Table | None:
        if not file.start.startswith(b"SQLite format 3"):
            return None
        try:
            with closing(_connect(file.path)) as database:
                query = "SELECT name FROM sqlite_master WHERE type = 'table'"
                tables = {name for (name,) in database.execute(query)}
                if not {"runs", "layouts", "dependencies"} <= tables:
                    return None
                return _run(file, database, tables)
        except InputError:
            raise
        except (sqlite3.Error, ValueError, EOFError, KeyError, TokenError) as error:
            raise InputError(
                f"{file.path} is a damaged or locked QCoDeS database ({error}). "
                "Export the run from QCoDeS as netCDF."
            ) from None


def _connect(path: Path) -> sqlite3.Connection:
    # The newest rows of a database in use lie in a log beside it, which "immutable" would miss.
    # Without a log, "ro" alone would leave new files in the user's folder.
    real = path.resolve()
    is_in_use = any(Path(f"{real}{ending}").exists() for ending in ("-wal", "-journal"))
    address = f"{real.as_uri()}?mode=ro{'' if is_in_use else '&immutable=1'}"
    database = sqlite3.connect(address, uri=True)
    # One transaction gives all queries the same rows, even while a run goes on.
    database.executescript("PRAGMA trusted_schema = OFF; BEGIN;")
    return database


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _run(file: DataFile, database: sqlite3.Connection, tables: set[str]) -> Table:
    query = "SELECT run_id, name, result_table_name, is_completed FROM runs"
    runs = {str(number): rest for number, *rest in database.execute(query)}
    asked, _, parameter = (file.part or "").partition("/")
    titles = {number: str(title) for number, (title, *_) in runs.items()}
    number = DataFile(file.path, asked or None).choose(titles, "run")
    title, results, is_complete = runs[number]
    source = f"{file.path}, run {number}"
    if results not in tables:
        raise InputError(f"{source} keeps its data elsewhere. Import its netCDF export.")
    query = "SELECT layout_id, parameter, unit FROM layouts WHERE run_id = ?"
    layouts = {key: rest for key, *rest in database.execute(query, (int(number),))}
    headings = {name: Heading(name, unit or "") for name, unit in layouts.values()}
    axes: dict[str, list[str]] = {name: [] for name in headings}
    query = "SELECT dependent, independent FROM dependencies ORDER BY axis_num"
    for dependent, independent in database.execute(query):
        if dependent in layouts:
            axes[layouts[dependent][0]].append(layouts[independent][0])
    measured = [name for name in axes if not any(name in one for one in axes.values())]
    found = (_series(source, database, results, name, axes[name]) for name in measured)
    series = {one.name: one for one in found if one is not None}
    if parameter or not series:
        main = series[
            DataFile(Path(source), parameter).choose(dict.fromkeys(series, ""), "parameter")
        ]
    else:
        main = max(
            series.values(),
            key=lambda one: (is_current(headings[one.name]), len(one.values), len(one.setpoints)),
        )
    beside = {
        name: values for name, one in series.items() if (values := one.beside(main)) is not None
    }
    arrays = main.setpoints | beside
    columns = [one for name in arrays for one in columns_of(headings[name], arrays[name])]
    table = Table(str(file.path), QCoDeSDatabase.name, tuple(columns))
    if others := [name for name in series if name not in beside]:
        table = table.with_warning(
            f"{source}: {listed(others)} left out, as measured at other setpoints. "
            f"Read those with {option('part', f'{number}/{others[0]}')}."
        )
    if not is_complete:
        table = table.with_warning(f"{source} is not complete; its rows so far were read.")
    return table.with_labelled_units({"Run": number, "Name": str(title)})


def _series(
    source: str, database: sqlite3.Connection, results: str, name: str, axes: list[str]
) -> _Series | None:
    """Return a parameter, from its own rows in the table of results; None if it has none."""
    where = f"FROM {_quoted(results)} WHERE {_quoted(name)} IS NOT NULL"
    query = f"SELECT COUNT(*), TOTAL(LENGTH({_quoted(name)}) * (TYPEOF({_quoted(name)}) = 'blob'))"
    count, stored_bytes = database.execute(f"{query} {where}").fetchone()
    if not count:
        return None
    check_size(source, max(count, int(stored_bytes) // 8), 1 + len(axes))
    names = ", ".join(map(_quoted, [name, *axes]))
    rows = database.execute(f"SELECT {names} {where} ORDER BY id").fetchall()
    if any(isinstance(cell, bytes) for cell in rows[0]):
        # One row holds a whole trace, with a single value for each setpoint that stood still.
        spread = [np.broadcast_arrays(*map(_unpacked, row)) for row in rows]
        arrays = [np.concatenate(parts, axis=None) for parts in zip(*spread, strict=True)]
    else:
        arrays = [_numbers(cells) for cells in zip(*rows, strict=True)]
    return _Series(name, arrays[0], dict(zip(axes, arrays[1:], strict=True)))


def _unpacked(cell: Cell) -> Array:
    if isinstance(cell, bytes):
        return np.lib.format.read_array(io.BytesIO(cell), allow_pickle=False)
    return _numbers((cell,))


def _numbers(cells: tuple[Cell, ...]) -> Array:
    """Return numbers, among which QCoDeS writes NaN as text; or else words."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array(cells, dtype=str)
