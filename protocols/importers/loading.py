"""Make one run record of a lab's files."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.errors import InputError
from protocols.formats import DataFile
from protocols.formats.layouts.netcdf import HDF5_SIGNATURE, is_netcdf
from protocols.formats.table import MAX_CELLS
from protocols.formats.wording import option
from protocols.importers.channels import Channels
from protocols.importers.experiments import experiment_of
from protocols.importers.manifest import Source, sources_of
from protocols.importers.matching import grounded_note, on_device
from protocols.importers.options import ImportOptions
from protocols.importers.points import points_of
from protocols.importers.roles import UNKNOWN_REMEDIES
from protocols.importers.scaling import channels_of
from protocols.records import Record, read_record, write_record


def import_files(
    paths: Sequence[Path],
    options: ImportOptions,
    out: Path | None = None,
    manifest: Path | None = None,
    device: Sequence[str] = (),
) -> Record:
    """Return the record of some files, folders or manifests, and store it if `out` is given.

    `device` has the names of the electrodes to look for, if they are known. The record's details
    list the `sources`, the `warnings`, the conditions left `unknown`, and under `electrodes` what
    is needed to match them to a device's.
    """
    sources, files = [], []
    cells, seen = 0, set()
    for source in sources_of(paths, options, manifest):
        identity = (Path(source.table.source).resolve(), source.options.part, source.options.output)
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
        files.append(channels_of(source.table, source.options, device))
    if not files:
        raise InputError("Nothing is left to import. Name the files that hold the output.")
    files = _on_shared_electrodes(files)
    protocol, points, findings = points_of(files)
    experiment, points = experiment_of(protocol, points, options)
    unknown = sorted({name for channels in files for name in channels.unknown})
    warnings = [warning for channels in files for warning in channels.warnings] + findings
    for name in unknown:
        is_assumed = (experiment.protocol, name) == ("dc", "controls")
        warnings.append(
            f"Not stated: {UNKNOWN_REMEDIES[name]}. Comparing and calibrating need it"
            f"{'; the conductance takes them as grounded' * is_assumed}."
        )
    details = {
        "sources": [_described(source) for source in sources],
        "unknown": unknown,
        "electrodes": {
            "headings": dict(files[0].wiring.headings),
            "unstated": sorted(set.intersection(*(set(one.wiring.unstated) for one in files))),
            "others_grounded": all(one.wiring.are_others_grounded for one in files),
        },
        "warnings": list(dict.fromkeys(warnings)),
    }
    chains = [channels.options.signal_chain for channels in files]
    shared = {
        key: value
        for key, value in chains[0].items()
        if all(one.get(key) == value for one in chains)
    }
    setup = {"kind": "imported", **({"signal_chain": shared} if shared else {})}
    return write_record(out, experiment, setup, points, details=details, raw=_raw(sources))


def load_data(data: str | PathLike[str] | Record, device: Capabilities | None = None) -> Record:
    """Return a run record that a twin can replay, from a record or a self-describing table.

    Given a `device`, imported data come back on its electrodes: a heading "V_BG" stands for "BG".

    Raises
    ------
    InputError
        If the data do not state their roles, units, controls or temperature, or name an electrode
        that the device lacks.
    """
    if isinstance(data, Record):
        record = data
    elif _is_record(path := Path(data)):
        record = read_record(path)
    else:
        names = () if device is None else device.names
        record = replace(import_files([path], ImportOptions(), device=names), path=path)
    if device is not None and "sources" in record.details:
        record = on_device(record, device)
    if unknown := record.details.get("unknown"):
        listed = "".join(f"\n  - {UNKNOWN_REMEDIES[name]}" for name in unknown)
        raise InputError(
            f"{record.path or 'The import'} cannot be replayed on a twin, since it does not state:"
            f"{listed}\nAdd the columns to the table, or import it with these options."
        )
    return record


def _is_record(path: Path) -> bool:
    file = DataFile(path)
    is_named = path.suffix.lower() in (".h5", ".hdf5")
    try:
        return (is_named or file.start.startswith(HDF5_SIGNATURE)) and not is_netcdf(file)
    except OSError:
        return is_named


def _on_shared_electrodes(files: list[Channels]) -> list[Channels]:
    """Give all files the same electrodes; one that a file does not name was at 0 V there."""
    first = files[0].roles
    names = tuple(dict.fromkeys(name for one in files for name in one.roles.electrodes))
    shared = []
    for channels in files:
        roles = replace(channels.roles, electrodes=names)
        if roles != replace(first, electrodes=names):
            raise InputError(
                f"{files[0].source} and {channels.source} differ in their input, output or "
                f"floating electrodes. Import them apart, or name the same ones for both, as in "
                f"{option('drive', 'NAME=COLUMN')}."
            )
        absent = [name for name in roles.controls if name not in channels.controls]
        zeros = dict.fromkeys(absent, np.broadcast_to(0.0, len(channels.current)))
        notes = (
            [] if channels.wiring.are_others_grounded else grounded_note(channels.source, absent)
        )
        shared.append(
            replace(
                channels,
                wiring=replace(channels.wiring, roles=roles),
                controls={**channels.controls, **zeros},
                warnings=(*channels.warnings, *notes),
            )
        )
    return shared


def _raw(sources: Sequence[Source]) -> dict[str, tuple[Floats, str]]:
    """Return every column of numbers, under its file's number and its label."""
    raw = {}
    for number, source in enumerate(sources, 1):
        for place, column in enumerate(source.table.columns, 1):
            name = f"{number} {column.label}"
            if column.text is None:
                raw[f"{name} {place}" if name in raw else name] = (column.values, column.unit)
    return raw


def _described(source: Source) -> dict[str, Any]:
    return {
        "file": source.table.source,
        "format": source.table.format,
        "header": dict(source.table.metadata),
        "options": source.options.model_dump(mode="json", exclude_defaults=True),
    }
