"""Bring measurements taken with other software into nanotwin."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from nanotwin.report import require_new
from nanotwin.result import Result
from protocols.importers import import_files
from protocols.importers.options import import_options

File = str | PathLike[str]


def import_data(
    files: File | Iterable[File] = (),
    out: File | None = None,
    *,
    manifest: File | None = None,
    **options: Any,
) -> Result:
    """Make a run of a lab's files, with the same metrics as one measured by nanotwin.

    Parameters
    ----------
    files
        Tables, oscilloscope exports, folders of them, or manifests.
    out
        A new file for the run record; None keeps it in memory.
    manifest
        A table with a column "file" and a column for each option that differs between files.
    **options
        What the files do not hold, under the names of the command's options:

        - columns: `drive` (or `input`), `output`, `error`, `time`, `columns`, `ignore`
        - conditions: `controls` (a list of six, or a dict by electrode), `floating`, `read`,
          `temperature`, `sample_interval`, `frequency`, `amplitude`
        - the set-up: `gain`, `divider`, `bandwidth`, `bandwidth_error`, `stray_capacitance`,
          `stray_capacitance_error`, `mains`
        - the file and its analysis: `format`, `part`, `protocol`, `harmonics`, `blanking`

        A quantity is text with a unit, or a float in SI units.

    Raises
    ------
    InputError
        If a file is ambiguous, or something that the metrics need is not stated.
    """
    paths = [Path(file) for file in ([files] if isinstance(files, str | PathLike) else files)]
    stated = import_options(options)
    if out is not None:
        require_new(Path(out))
    target, listing = (None if path is None else Path(path) for path in (out, manifest))
    return Result(import_files(paths, stated, target, listing))
