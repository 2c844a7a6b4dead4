"""The metrics of a run, and the declarations of their columns and charts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_origin


@dataclass(frozen=True)
class Column:
    """One key of a result. Tables, CSV files, pandas, xarray and the manual follow from these.

    Attributes
    ----------
    type
        float, int, bool, str, list[float], or dict[str, float] for values by electrode.
    unit
        Its SI unit; "" for a plain number.
    error
        Whether its standard error stands beside it: "x_error" for "x", "x_errors" for a list "xs".
    """

    name: str
    type: object = float
    unit: str = ""
    meaning: str = ""
    error: bool = False

    @property
    def error_name(self) -> str:
        """The key of its standard error."""
        return list_error_name(self.name) if get_origin(self.type) is list else f"{self.name}_error"


def list_error_name(name: str) -> str:
    """Return the key of a list's errors, such as "energy_errors" for "energies"."""
    return (f"{name[:-3]}y" if name.endswith("ies") else name.removesuffix("s")) + "_errors"


class ResultRow(dict[str, Any]):
    """A dict whose keys can also be read as attributes: `row.thd` is `row["thd"]`."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"This row has no {name!r}; it has {', '.join(self)}.") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


@dataclass(frozen=True)
class Analysis:
    """The metrics of a run, in SI units; None or NaN where a value is unknown.

    Attributes
    ----------
    points
        One row for each result. The error of "x" is "x_error", and that of a list "xs" is
        "x_errors".
    summary
        What follows from all rows together, named likewise.
    units
        The unit of each key that has one; errors share their value's. The columns add theirs.
    columns, summary_columns
        What the protocol declares about the keys of `points` and of `summary`.
    """

    points: list[dict[str, Any]]
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    units: Mapping[str, str] = field(default_factory=dict)
    columns: Sequence[Column] = ()
    summary_columns: Sequence[Column] = ()

    def __post_init__(self) -> None:
        columns = [one for one in (*self.summary_columns, *self.columns) if one.unit]
        declared = {one.name: one.unit for one in columns}
        # A reader finds the unit of "x_errors" under "xs", but would miss it under "energies".
        irregular = (one for one in columns if one.error and one.name.endswith("ies"))
        declared |= {one.error_name: one.unit for one in irregular}
        object.__setattr__(self, "units", declared | dict(self.units))
        object.__setattr__(self, "points", [ResultRow(row) for row in self.points])
        object.__setattr__(self, "summary", ResultRow(self.summary))


@dataclass(frozen=True)
class Curve:
    """A chart of one column against another, with error bars where it has errors.

    A key such as "voltages.BG" or "amplitudes.0" picks one entry of a column, and "#" is the
    number of the row. Rows that differ in the keys `by` are drawn as separate curves.
    """

    title: str
    x: str
    y: str
    by: tuple[str, ...] = ()
    log_x: bool = False
    log_y: bool = False
    joined: bool = True


@dataclass(frozen=True)
class ColourMap:
    """A chart of one column, as a colour, over two others; keys are those of a `Curve`.

    Rows that differ in the keys `by` are drawn as separate maps.
    """

    title: str
    x: str
    y: str
    z: str
    by: tuple[str, ...] = ()


Chart = Curve | ColourMap


def values_at(rows: Sequence[Mapping[str, Any]], key: str, *, error: bool = False) -> list[Any]:
    """Return what a chart's key picks from each row, or its error; None where a row lacks it."""
    if key == "#":
        return [None if error else number for number in range(1, len(rows) + 1)]
    name, _, entry = key.partition(".")
    names = (f"{name}_error", list_error_name(name)) if error else (name,)
    found = [next((row[each] for each in names if each in row), None) for row in rows]
    return [_entry(value, entry) for value in found] if entry else found


def _entry(value: object, entry: str) -> object:
    if isinstance(value, Mapping):
        return value.get(entry)
    if isinstance(value, Sequence) and entry.isdigit() and int(entry) < len(value):
        return value[int(entry)]
    return None
