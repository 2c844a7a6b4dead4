"""Make one run record of a lab's files."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.formats.table import MAX_CELLS
from protocols.importers.experiments import experiment_of
from protocols.importers.manifest import Source, sources_of
from protocols.importers.options import ImportOptions
from protocols.importers.points import points_of
from protocols.importers.roles import UNKNOWN_REMEDIES, channels_of
from protocols.records import Record, read_record, write_record

_HDF5_SIGNATURE = b"\x89HDF"


def import_files(
    paths: Sequence[Path],
    options: ImportOptions,
    out: Path | None = None,
    manifest: Path | None = None,
) -> Record:
    """Return the record of some files, folders or manifests, and store it if `out` is given.

    The record's details list the `sources`, the `warnings`, and the conditions left `unknown`.
    """
    sources, files = [], []
    cells, seen = 0, set()
    for source in sources_of(paths, options, manifest):
        identity = (Path(source.table.source).resolve(), source.options.output)
        if identity in seen:
            raise InputError(
                f"{source.table.source} is given twice, which would make the errors too small; "
                "give it once."
            )
        seen.add(identity)
        cells += len(source.table) * len(source.table.columns)
        if cells > MAX_CELLS:
            raise InputError(
                f"With {source.table.source} this import passes the limit of {MAX_CELLS:,} cells. "
                "Import the files in several runs."
            )
        sources.append(source)
        files.append(channels_of(source.table, source.options))
    if not files:
        raise InputError("Nothing is left to import. Name the files that hold the output.")
    protocol, points, findings = points_of(files)
    experiment, points = experiment_of(protocol, points, options)
    unknown = sorted({name for channels in files for name in channels.unknown})
    warnings = [warning for channels in files for warning in channels.warnings] + findings
    for name in unknown:
        is_assumed = (protocol, name) == ("dc", "controls")
        warnings.append(
            f"Not stated: {UNKNOWN_REMEDIES[name]}. Comparing and calibrating need it"
            f"{'; the conductance takes them as grounded' * is_assumed}."
        )
    details = {
        "sources": [_described(source) for source in sources],
        "unknown": unknown,
        "warnings": list(dict.fromkeys(warnings)),
    }
    raw = {
        f"{number} {column.label}": (column.values, column.unit)
        for number, source in enumerate(sources, 1)
        for column in source.table.columns
        if column.text is None
    }
    return write_record(out, experiment, {"kind": "imported"}, points, details=details, raw=raw)


def load_data(data: str | PathLike[str] | Record) -> Record:
    """Return a run record that a twin can replay, from a record or a self-describing table.

    Raises
    ------
    InputError
        If the data do not state their roles, units, controls or temperature.
    """
    if isinstance(data, Record):
        record = data
    elif _is_record(path := Path(data)):
        record = read_record(path)
    else:
        record = replace(import_files([path], ImportOptions()), path=path)
    if unknown := record.details.get("unknown"):
        listed = "".join(f"\n  - {UNKNOWN_REMEDIES[name]}" for name in unknown)
        raise InputError(
            f"{record.path or 'The import'} cannot be replayed on a twin, since it does not state:"
            f"{listed}\nAdd the columns to the table, or give the options to `nanotwin import`."
        )
    return record


def _is_record(path: Path) -> bool:
    if path.suffix.lower() in (".h5", ".hdf5"):
        return True
    try:
        with path.open("rb") as stream:
            return stream.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError:
        return False


def _described(source: Source) -> dict[str, Any]:
    return {
        "file": source.table.source,
        "format": source.table.format,
        "header": dict(source.table.metadata),
        "options": source.options.model_dump(mode="json", exclude_defaults=True),
    }
