"""Find the files of an import, and read the manifest that says how each was measured."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protocols.electrodes import PAPER_CONTROLS
from protocols.errors import InputError
from protocols.formats import Table, TableColumn, read_table
from protocols.formats.cells import split_unit
from protocols.formats.format import FORMATS, TEXT_SUFFIXES
from protocols.formats.headings import FILE_NAMES, conversion, normalise_heading
from protocols.formats.wording import listed
from protocols.importers.names import as_electrode, is_drive_setting
from protocols.importers.options import ImportOptions, electrode_and_column

_KEYS = {normalise_heading(key): key for key in ImportOptions.model_fields}
_KEYS |= {"t": "temperature", "temp": "temperature", "input": "drive"}
del _KEYS["protocol"], _KEYS["harmonics"], _KEYS["blanking"]
_REMARKS = ("comment", "comments", "note", "notes")
_FILES_OF_RAW_DATA = (*TEXT_SUFFIXES, ".lvm", ".tdms")


@dataclass(frozen=True)
class Source:
    """A file that was read, and the options that hold for it."""

    table: Table
    options: ImportOptions


def sources_of(
    paths: Sequence[Path], options: ImportOptions, manifest: Path | None = None
) -> Iterator[Source]:
    """Read files, folders and manifests, one table at a time."""
    if manifest is not None:
        yield from _listed(read_table(manifest), options, [_contents(path) for path in paths])
        return
    if not paths:
        raise InputError("Name the files to import, a folder of them, or a manifest.")
    for path in paths:
        files = _contents(path)
        manifests = [file for file in files if file.stem.lower() == "manifest" and path.is_dir()]
        if manifests:
            yield from _listed(read_table(manifests[0]), options, [files], named=False)
            continue
        drive = electrode_and_column(options.drive)[1]
        files, skipped = _raw_data_first(files) if path.is_dir() else (files, [])
        for file in files:
            if len(paths) + len(files) > 2 and drive and file.resolve() == Path(drive).resolve():
                continue
            table = _read(file, options)
            if skipped:
                table = table.with_warning(
                    f"{path}: {listed(one.name for one in skipped)} not imported, beside the "
                    "folder's text files. Name them, or list them in a manifest."
                )
            if _is_manifest(table):
                yield from _listed(table, options, [])
            else:
                yield Source(table, options)


def _read(path: Path, options: ImportOptions) -> Table:
    return read_table(path, part=options.part, format=options.format)


def _contents(path: Path) -> list[Path]:
    """Return a file itself, or the tables of a folder with "run2" before "run10"."""
    if not path.is_dir():
        return [path]
    suffixes = sorted({suffix for kind in FORMATS.entries().values() for suffix in kind.suffixes})
    files = [
        file
        for file in path.iterdir()
        if file.suffix.lower() in suffixes and not file.name.startswith((".", "~"))
    ]
    if not files:
        raise InputError(f"The folder {path} holds no {', '.join(suffixes)} file.")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def _raw_data_first(files: list[Path]) -> tuple[list[Path], list[Path]]:
    """Return the files to import and those to skip: workbooks beside text are mostly copies."""
    built_in = [
        one for one in FORMATS.entries().values() if one.__module__.startswith("protocols.")
    ]
    copies = {suffix for kind in built_in for suffix in kind.suffixes} - set(_FILES_OF_RAW_DATA)
    skipped = [file for file in files if file.suffix.lower() in copies]
    return (
        (files, []) if skipped == files else ([one for one in files if one not in skipped], skipped)
    )


def _is_manifest(table: Table) -> bool:
    """A table of results may also name files, but it has a current."""
    column = table.find(*FILE_NAMES)
    return bool(column and column.text) and all(one.unit != "A" for one in table.columns)


def _listed(
    manifest: Table, options: ImportOptions, given: list[list[Path]], *, named: bool = True
) -> Iterator[Source]:
    """Yield the files of a manifest; only those that are `given`, if they were `named`."""
    rows = _rows(manifest, options)
    wanted = {file.resolve() for files in given for file in files}
    known = {path.resolve() for path, _ in rows} | {Path(manifest.source).resolve()}
    drives = (electrode_and_column(stated.drive)[1] for _, stated in rows)
    known |= {Path(drive).resolve() for drive in drives if drive}
    notes = list(manifest.warnings)
    if unlisted := ", ".join(sorted(file.name for file in wanted - known)):
        if named and all(len(files) == 1 for files in given):
            raise InputError(f"{manifest.source} has no row for {unlisted}. Add one for each.")
        notes.append(f"{manifest.source} has no row for {unlisted}: not imported.")
    if unused := [
        column.name
        for column in _used(manifest, options)
        if normalise_heading(column.name) not in (*_KEYS, *FILE_NAMES, *_REMARKS)
        and not _electrode(column)
    ]:
        notes.append(f"{manifest.source}: no option is named {', '.join(unused)}: not used.")
    for path, stated in rows:
        if not (named and wanted) or path.resolve() in wanted:
            table = _read(path, stated)
            for note in notes:
                table = table.with_warning(note)
            yield Source(table, stated)


def _rows(manifest: Table, options: ImportOptions) -> list[tuple[Path, ImportOptions]]:
    files = manifest.find(*FILE_NAMES)
    if files is None or files.text is None:
        raise InputError(
            f"{manifest.source} has no column 'file' of file names; it has {manifest.headings}."
        )
    folder, rows, seen = Path(manifest.source).parent, [], set()
    for row, name in enumerate(files.text):
        path = folder / name.replace("\\", "/")
        if not path.is_file():
            raise InputError(f"{manifest.where(row)}: there is no file {name!r} in {folder}.")
        stated = _options_of(manifest, row, options)
        if (path, stated.part, stated.output) in seen:
            raise InputError(f"{manifest.where(row)}: {name!r} is listed twice. Delete one row.")
        seen.add((path, stated.part, stated.output))
        rows.append((path, stated))
    return rows


def _used(manifest: Table, options: ImportOptions) -> list[TableColumn]:
    ignored = set(map(normalise_heading, options.ignore))
    return [one for one in manifest.columns if normalise_heading(one.name) not in ignored]


def _electrode(column: TableColumn) -> str | None:
    """Return the control that a column of a manifest stands for: U1 to U6, or any in volts."""
    folded = normalise_heading(column.name)
    if folded.upper() in PAPER_CONTROLS:
        return folded.upper()
    units = [split_unit(cell) for cell in column.text or ()]
    in_cells = any(one and (known := conversion(one[1])) and known.unit == "V" for one in units)
    is_voltage = (column.unit == "V" or in_cells) and folded not in (*_KEYS, *_REMARKS)
    return as_electrode(column.name) if is_voltage and not is_drive_setting(column.name) else None


def _options_of(manifest: Table, row: int, options: ImportOptions) -> ImportOptions:
    """Return the options with the filled cells of one row laid over them."""
    cells: dict[str, Any] = {}
    levels: dict[str, str] = {}
    for column in _used(manifest, options):
        name, key = _electrode(column), _KEYS.get(normalise_heading(column.name))
        if (name or key) and (cell := _cell(column, row)):
            if (name in levels) if name else (key in cells):
                raise InputError(f"{manifest.source} has several columns for {name or key}.")
            (levels if name else cells)[str(name or key)] = cell
    if levels.keys() - set(PAPER_CONTROLS) or (levels and options.has_controls_by_name):
        cells["controls"] = ({} if options.are_all_grounded else options.named_controls) | levels
    elif levels:
        cells["controls"] = [(options.named_controls | levels).get(one) for one in PAPER_CONTROLS]
    if "drive" in cells:
        name, column_or_file = electrode_and_column(cells["drive"])
        file = Path(manifest.source).parent / str(column_or_file).replace("\\", "/")
        if file.is_file():
            cells["drive"] = f"{name}={file}" if name else str(file)
    if "divider" in cells:
        cells["divider"] = float(manifest.numbers("divider", "", slice(row, row + 1))[0])
    try:
        return options.replace(**cells)
    except InputError as error:
        raise InputError(str(error).replace("ImportOptions", manifest.where(row))) from None


def _cell(column: TableColumn, row: int) -> str:
    if column.text is not None:
        return column.text[row]
    value = float(column.values[row])
    return "" if math.isnan(value) else f"{value:.15g} {column.unit}".strip()
