"""A text file seen as rows of cells: its delimiter, its first rows, and its lines in chunks."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, pairwise
from pathlib import Path

from protocols.errors import InputError
from protocols.formats.cells import AmbiguousNumberError, Notation, is_number, is_value
from protocols.formats.headings import FILE_NAMES, normalise_heading
from protocols.formats.text import count_lines, file_encoding

SPACES = " "
_CHUNK = 1 << 17
_MAX_LINE = 100_000
_HEAD_LINES = 1000
_HEAD_CHARACTERS = 300_000
_FEWEST_LINES = 8
_KEY_AND_VALUE = re.compile(r"([^:=,;\t]+)[:=,;\t][,;\s]*(.+)")
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/0]+[!?]|N/A|NV\b|#)|##+\s|%|//)")


def is_comment(line: str) -> bool:
    """Return whether a line is a comment; a spreadsheet's "#N/A" or "#DIV/0!" is not."""
    return _COMMENT.match(line) is not None


def title_metadata(lines: list[str]) -> dict[str, str]:
    """Return the "key: value", "key = value" and "key,value" pairs of some title lines."""
    matches = (
        _KEY_AND_VALUE.fullmatch(line.replace('"', "").strip("#%/,; \t\n")) for line in lines
    )
    return {match[1].strip(): match[2].strip() for match in matches if match}


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of a line, without the empty ones at its end."""
    if '"' in line:
        text = line.replace("\t", " ").strip() if delimiter == SPACES else line
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == SPACES else delimiter)
    cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True)
class Sheet:
    """A text file that is read piece by piece, so that its size does not matter.

    Attributes
    ----------
    held
        Lines with their ends that stand in for the file's, such as the rows of a workbook.
    separator
        The delimiter, where it is known beforehand.
    """

    path: Path
    encoding: str = "utf-8"
    held: Sequence[str] | None = None
    separator: str | None = None

    @classmethod
    def open(cls, path: Path) -> "Sheet":
        """Return the sheet of a text file."""
        return cls(path, file_encoding(path))

    def chunks(self, start: int = 0) -> Iterator[list[str]]:
        """Yield the lines from index `start` on, many at a time. Each keeps its line end."""
        if self.held is not None:
            for first in range(start, len(self.held), _HEAD_LINES):
                yield list(self.held[first : first + _HEAD_LINES])
            return
        with self.path.open(encoding=self.encoding) as stream:
            for _ in islice(stream, start):
                pass
            while lines := stream.readlines(_CHUNK):
                yield lines

    def lines(self) -> Iterator[str]:
        """Yield every line, with its end."""
        return chain.from_iterable(self.chunks())

    def refuse_long(self, lines: Sequence[str]) -> None:
        """Raise `InputError` if one of the lines is too long for a row of a table."""
        if max(map(len, lines), default=0) >= _MAX_LINE:
            raise InputError(
                f"{self.path} has a line of over {_MAX_LINE:,} characters. "
                "A table has one sample in each row; transpose it if it runs sideways."
            )

    def count_lines(self) -> int:
        """Return about how many lines there are."""
        return count_lines(self.path) if self.held is None else len(self.held)

    @cached_property
    def head(self) -> list[str]:
        """The first lines, without line ends. The header must lie within them."""
        head, size = [], 0
        for line in islice(self.lines(), _HEAD_LINES):
            head.append(line[:_MAX_LINE].rstrip("\n").lstrip("\ufeff"))
            # Every cell of the head is looked at closely, which a wide matrix would make slow.
            if (size := size + len(head[-1])) > _HEAD_CHARACTERS and len(head) > _FEWEST_LINES:
                break
        for index, (line, following) in enumerate(pairwise(head)):
            # A spreadsheet quotes a heading that runs over two lines; a blank keeps the numbering.
            if head[index].count('"') % 2 and '"' in following and not is_comment(line):
                head[index : index + 2] = "", f"{head[index]} {following}"
        return head

    @cached_property
    def delimiter(self) -> str:
        """The separator under which most digits fall into cells that are numbers."""
        if self.separator is not None:
            return self.separator
        lines = [line for line in self.head if line.strip() and not is_comment(line)][-100:]
        present = [mark for mark in "\t;,|" if sum(mark in line for line in lines) > len(lines) / 4]
        if not present:
            is_file_list = lines and normalise_heading(lines[0]) in FILE_NAMES
            return "," if is_file_list else SPACES
        scores = {mark: _digits_in_values(lines, mark) for mark in present}
        best = max(present, key=scores.__getitem__)
        # Spaces also occur inside cells, so they count only in lines of nothing but numbers.
        bare = [line for line in lines if " " in line and all(map(is_number, line.split()))]
        return SPACES if _digits_in_values(bare, SPACES) > scores[best] else best

    @cached_property
    def rows(self) -> list[list[str]]:
        """The cells of the first lines."""
        return [split_line(line, self.delimiter) for line in self.head]

    @cached_property
    def notation(self) -> Notation:
        """How the numbers of the first lines are written."""
        rows = (row for row, line in zip(self.rows, self.head, strict=True) if not is_comment(line))
        # A title row may follow another convention than the data below it.
        data = [row for row in rows if 2 * sum(map(is_value, row)) > sum(map(bool, row))]
        return Notation.of((cell for row in data or self.rows for cell in row), self.delimiter)

    def find_row(self, matches: Callable[[list[str]], object], start: int = 0) -> int | None:
        """Return the index of the first filled row whose folded cells match; None if none does."""
        for index, row in enumerate(self.rows[start:], start):
            if row and not is_number(row[0]) and matches([normalise_heading(cell) for cell in row]):
                return index
        return None

    def next_filled(self, index: int) -> int:
        """Return the index of the first row after `index` that is not blank."""
        for later in range(index + 1, len(self.rows)):
            if self.rows[later]:
                return later
        raise self.error(index, "the file ends here, before any data. Export it again.")

    def header_number(self, index: int, position: int, meaning: str) -> float:
        """Return the number that a header row must hold in one of its cells."""
        cell = "".join(self.rows[index][position : position + 1])
        try:
            return float(cell.replace(",", ".") if is_number(cell) else "")
        except ValueError:
            raise self.error(
                index, f"the {meaning} should be a number, not {cell[:40]!r}. Export it again."
            ) from None

    def numbers(self, index: int, cells: Sequence[str]) -> list[float]:
        """Return the values of cells that run along one line; NaN for empty ones."""
        values = []
        for cell in cells:
            try:
                value = self.notation.number(cell)
            except AmbiguousNumberError as error:
                raise self.error(index, str(error)) from None
            if value is None:
                raise self.error(index, f"{cell[:40]!r} is not a plain number. Correct the cell.")
            values.append(value)
        return values

    def error(self, index: int, cause: str) -> InputError:
        """Return the error for a fault in the line with this index."""
        return InputError(f"{self.path}, line {index + 1}: {cause}")


def _digits_in_values(lines: list[str], delimiter: str) -> int:
    rows = (split_line(line, delimiter) for line in lines if delimiter in line)
    return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_value(cell))
