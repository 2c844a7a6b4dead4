"""Read single cells: numbers with either decimal mark, thousands groups, or a unit."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from protocols.formats.headings import conversion, normalise_heading

_MISSING = frozenset(("", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--"))
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SIMPLE = re.compile(rf"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+){_EXPONENT}", re.ASCII)
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[.,' \u00a0\u202f\u2009\u2019])\d{3}(?:(?P=group)\d{3})*"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d+)?",
    re.ASCII,
)
_WITH_UNIT = re.compile(r"(.{0,40}\d)\s*([^\d\s.,+-]{1,12})")
_STATISTIC = re.compile(
    "min(imum)?|max(imum)?|mean|average|avg|median|st(an)?d(ard)?(d?ev(iation)?)?|sd|cv|variance|"
    "summe|sum|total|rms|pkpk|peaktopeak|mittelwert"
)
_OTHER_MARK = {".": ",", ",": "."}


def is_statistic(cells: Iterable[str]) -> bool:
    """Return whether a row starts with a word such as "Mean", as those below a table do."""
    return _STATISTIC.fullmatch(normalise_heading(next(filter(None, cells), ""))) is not None


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or says that it has no value."""
    return cell.casefold() in _MISSING and cell != "nA"


def is_number(cell: str) -> bool:
    """Return whether a cell is a bare number under some convention."""
    text = cell.replace("\u2212", "-")
    return bool(_SIMPLE.fullmatch(text) or _GROUPED.fullmatch(text) or _INFINITE.fullmatch(text))


def split_unit(cell: str) -> tuple[str, str] | None:
    """Return the number and the unit of a cell such as "39 mV"; None for any other cell."""
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and is_number(match[1]) and conversion(match[2]) else None


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, with or without a unit."""
    return is_number(cell) or split_unit(cell) is not None


class AmbiguousNumberError(ValueError):
    """A cell such as "1,234" has two readings, and the file does not say which."""


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers.

    Attributes
    ----------
    mark
        The decimal mark.
    groups
        Whether the other of point and comma is known to separate thousands.
    """

    mark: str = "."
    groups: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> Self:
        """Infer the notation from the cells that have only one reading."""
        marks, groups, has_comma = set(), False, False
        for cell in cells:
            number = cell if is_number(cell) else (split_unit(cell) or ("",))[0]
            has_comma = has_comma or "," in number
            grouped = _GROUPED.fullmatch(number.replace("\u2212", "-"))
            if grouped is None or grouped["group"] not in ".,":
                marks |= set(number) & set(".,")
            elif not _SIMPLE.fullmatch(grouped[0]):
                marks.add(_OTHER_MARK[grouped["group"]])
                groups = True
        # Programs choose the semicolon because the comma is taken as the decimal mark.
        if marks == {","} or (not marks and has_comma and delimiter == ";"):
            return cls(",", groups)
        return cls(".", groups and marks == {"."})

    def number(self, cell: str) -> float | None:
        """Return the value of a cell: NaN if it is missing, None if it is text."""
        text = cell.replace("\u2212", "-")
        grouped = _GROUPED.fullmatch(text)
        if _SIMPLE.fullmatch(text):
            if grouped is None or self.mark in text:
                return float(text.replace(",", ".").lower().replace("d", "e"))
            if not self.groups:
                raise AmbiguousNumberError(
                    f"in {cell!r} the {grouped['group']!r} may mark decimals or thousands. "
                    "Save the numbers with a decimal point and no thousands separator."
                )
        if grouped:
            return float(text.replace(grouped["group"], "").replace(",", "."))
        if _INFINITE.fullmatch(text):
            return float(text)
        return math.nan if is_missing(text) else None
