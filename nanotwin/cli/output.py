"""What the commands print. Results go to standard output, all else to standard error.

Nothing here reads markup, so users' text is printed as it is.
"""

import json
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import PurePath
from time import monotonic
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from rich.console import Console

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LOG_INTERVAL = 10.0
_UNSEEN_WIDTH = 120
_WIDEST_CELL = 70
_GAP = 3


def _printable(text: object) -> str:
    """Return text without the control characters that would steer a terminal."""
    return _CONTROL_CHARACTERS.sub("?", str(text))


def _console(*, stderr: bool = False, width: int | None = None) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def _json_values(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_values(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def print_json(values: Mapping[str, Any]) -> None:
    """Print one JSON object, with null for NaN and infinity. Arrays become lists."""
    print(json.dumps(_json_values(values), allow_nan=False))


def print_text(text: str = "") -> None:
    """Print a line of the result."""
    print(_printable(text))


def print_note(text: str) -> None:
    """Print a line that is not part of the result, such as where a file was saved.

    A closed terminal raises nothing here, since notes come in mid-run and during a ramp to zero.
    """
    with suppress(OSError):
        sys.stdout.flush()
    with _unless_closed():
        print(_printable(text), file=sys.stderr, flush=True)


def discard(stream: TextIO) -> None:
    """Send what is written to a dead stream nowhere; Python would complain of it when it exits."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _unless_closed() -> Iterator[None]:
    try:
        yield
    except OSError:
        discard(sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each different warning once."""
    for warning in dict.fromkeys(warnings):
        print_note(f"Warning: {warning}")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table. One that is too wide goes on below, with its first column repeated."""
    lines = [[_printable(cell) for cell in line] for line in (headers, *rows)]
    room = shutil.get_terminal_size((_UNSEEN_WIDTH, 0)).columns
    widths = [
        min(max(map(len, column)), _WIDEST_CELL) for column in zip_longest(*lines, fillvalue="")
    ]
    pieces = [[0]]
    for column in range(1, len(widths)):
        needed = sum(widths[index] + _GAP for index in pieces[-1]) + widths[column]
        if needed > room and len(pieces[-1]) > 1:
            pieces.append([0])
        pieces[-1].append(column)
    if title:
        print_text(title)
    for piece in pieces:
        _print_grid([[line[index] for index in piece if index < len(line)] for line in lines])


def _print_grid(lines: Sequence[Sequence[str]]) -> None:
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(lines[0]))
    for header in lines[0]:
        table.add_column(header, overflow="fold", max_width=_WIDEST_CELL)
    for line in lines[1:]:
        table.add_row(*line)
    # With its own width, rich would cut digits off.
    console = _console(width=10_000)
    with console.capture() as captured:
        console.print(table)
    print(*(line.rstrip() for line in captured.get().splitlines()), "", sep="\n")


def print_lines(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table with one whole line for each row, as `grep` and long lists need it."""
    lines = [[" ".join(_printable(cell).split()) for cell in line] for line in (headers, *rows)]
    widths = [min(max(map(len, column)), _WIDEST_CELL) for column in zip(*lines, strict=True)]
    for line in lines:
        print((" " * _GAP).join(map(str.ljust, line, widths)).rstrip())


def print_facts(facts: Mapping[str, object], title: str = "") -> None:
    """Print names beside their values."""
    print_table(("", ""), facts.items(), title)


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show progress; yields a function to call with the steps done and the steps expected."""
    if not sys.stderr.isatty():
        yield _progress_lines(description)
        return
    from rich import progress

    columns = (
        progress.SpinnerColumn("line"),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = _console(stderr=True)
    bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(_printable(description), total=None)
    bar.start()
    try:
        yield lambda done, expected: bar.update(task, completed=done, total=expected)
    finally:
        with _unless_closed():
            bar.stop()


def _progress_lines(description: str) -> Callable[[int, int], None]:
    """Return a progress callback for a log file: a line now and then."""
    printed = monotonic()

    def report(done: int, expected: int) -> None:
        nonlocal printed
        if monotonic() - printed >= _LOG_INTERVAL:
            printed = monotonic()
            print_note(f"{description}: {done} of {expected}")

    return report
