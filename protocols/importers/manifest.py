"""Find the files of an import, and read the manifest that says how each was measured."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.formats import Column, Table, read_table
from protocols.formats.headings import FILE_NAMES, normalise_heading
from protocols.importers.options import ImportOptions

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".tdms")
_CONTROLS = ("u1", "u2", "u3", "u4", "u5", "u6")
_KEYS = {normalise_heading(key): key for key in (*ImportOptions.model_fields, *_CONTROLS)}
_KEYS |= {"t": "temperature", "temp": "temperature"}
del _KEYS["protocol"], _KEYS["harmonics"], _KEYS["blanking"]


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
        for file in files:
            if len(paths) + len(files) > 2 and options.drive and _same(file, Path(options.drive)):
                continue
            table = read_table(file)
            if _is_manifest(table):
                yield from _listed(table, options, [])
            else:
                yield Source(table, options)


def _same(first: Path, second: Path) -> bool:
    return first.resolve() == second.resolve()


def _contents(path: Path) -> list[Path]:
    """Return a file itself, or the tables of a folder with "run2" before "run10"."""
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in path.iterdir()
        if file.suffix.lower() in _TABLE_SUFFIXES and not file.name.startswith((".", "~"))
    ]
    if not files:
        raise InputError(f"The folder {path} holds no {', '.join(_TABLE_SUFFIXES)} file.")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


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
    known |= {Path(stated.drive).resolve() for _, stated in rows if stated.drive}
    notes = list(manifest.warnings)
    if unlisted := ", ".join(sorted(file.name for file in wanted - known)):
        if named and all(len(files) == 1 for files in given):
            raise InputError(f"{manifest.source} has no row for {unlisted}. Add one for each.")
        notes.append(f"{manifest.source} has no row for {unlisted}: not imported.")
    keys = (*_KEYS, *FILE_NAMES, "comment", "comments", "note", "notes")
    if unused := [
        column.name for column in manifest.columns if normalise_heading(column.name) not in keys
    ]:
        notes.append(f"{manifest.source}: no option is named {', '.join(unused)}: not used.")
    for path, stated in rows:
        if not (named and wanted) or path.resolve() in wanted:
            table = read_table(path)
            for note in notes:
                table = table.with_warning(note)
            yield Source(table, stated)


def _rows(manifest: Table, options: ImportOptions) -> list[tuple[Path, ImportOptions]]:
    files = manifest.find(*FILE_NAMES)
    if files is None or files.text is None:
        raise InputError(
            f"{manifest.source} has no column 'file' of file names; it has {manifest.labels}."
        )
    folder, rows, seen = Path(manifest.source).parent, [], set()
    for row, name in enumerate(files.text):
        path = folder / name.replace("\\", "/")
        if not path.is_file():
            raise InputError(f"{manifest.where(row)}: there is no file {name!r} in {folder}.")
        stated = _options_of(manifest, row, options)
        if (path, stated.output) in seen:
            raise InputError(f"{manifest.where(row)}: {name!r} is listed twice. Delete one row.")
        seen.add((path, stated.output))
        rows.append((path, stated))
    return rows


def _options_of(manifest: Table, row: int, options: ImportOptions) -> ImportOptions:
    """Return the options with the filled cells of one row laid over them."""
    cells: dict[str, Any] = {}
    for column in manifest.columns:
        if (key := _KEYS.get(normalise_heading(column.name))) and (cell := _cell(column, row)):
            cells[key] = cell
    if any(name in cells for name in _CONTROLS):
        pairs = zip(_CONTROLS, options.controls, strict=True)
        cells["controls"] = [cells.pop(name, level) for name, level in pairs]
    if "drive" in cells:
        file = Path(manifest.source).parent / cells["drive"].replace("\\", "/")
        cells["drive"] = str(file) if file.is_file() else cells["drive"]
    if "divider" in cells:
        cells["divider"] = float(manifest.numbers("divider", "", slice(row, row + 1))[0])
    try:
        return options.replace(**cells)
    except InputError as error:
        raise InputError(str(error).replace("ImportOptions", manifest.where(row))) from None


def _cell(column: Column, row: int) -> str:
    if column.text is not None:
        return column.text[row]
    value = float(column.values[row])
    return "" if math.isnan(value) else f"{value:.15g} {column.unit}".strip()
