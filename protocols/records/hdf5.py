"""The layout of a record in HDF5, as docs/runs.md describes it.

Points whose arrays have equal shapes are stacked in one group: a group for each point would make
a long sweep take longer to store than to simulate.
"""

import io
import json
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from protocols.analysis.rows import grouped
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.records.encoding import BATCHES, build_point, describe_point, point_arrays, to_json
from protocols.records.record import RawArray, Record

FORMAT = "nanotwin run"
FORMAT_VERSION = 2

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_JSON_FIELDS = ("experiment", "device", "details", "sessions", "state")
_SIMULATED_IN_FORMAT_1 = ("twin", "dry_run", "signal_chain", "resistor")
_CHUNK_NUMBERS = 65_536
_ARRAY_UNITS = {
    "edges": "s",
    "time": "s",
    "drive": "V",
    "weights": "cycles",
    "current": "A",
    "current_error": "A",
    "voltage": "V",
    "voltage_error": "V",
    **{BATCHES + name: name.unit for name in Observable},
}


def to_image(record: Record, *, journal_open: bool = False) -> memoryview:
    """Return the bytes of a record's file.

    They are built in memory because the HDF5 library does not recover from a full disk.
    """
    image = io.BytesIO()
    # The 1.10 format is the oldest in which the index of chunks carries checksums.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        _label(file, protocol=record.protocol, started=record.sessions[0]["started"])
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["points"] = len(record.points)
        file.attrs["complete"] = record.complete
        file.attrs["journal_open"] = journal_open
        for name in _JSON_FIELDS:
            _write_json(file, name, getattr(record, name))
        traces = file.create_group("traces")
        for number, indices in enumerate(_equal_shapes(record.points)):
            _write_stack(traces.create_group(str(number)), record.points, indices)
        raw = _write_raw(file.create_group("raw"), record.raw)
        index: dict[str, Any] = {
            "identity": record.identity,
            "finished": record.finished,
            "raw": raw,
        }
        index |= {"zero_confirmed": record.zero_confirmed, "simulated": record.simulated}
        _write_json(file, "index", index)
    return image.getbuffer()


def _label(node: h5py.HLObject, **texts: str) -> None:
    # Only for people. These live in a heap without checksums, where damage can hang a reader.
    for name, text in texts.items():
        node.attrs[name] = text.replace("\0", "").encode("utf-8", "replace").decode("utf-8")


def _write_json(file: h5py.File, name: str, value: Any) -> None:
    text = to_json(value).encode("ascii")
    file[name] = np.bytes_(text)
    # HDF5's own checksums do not cover a scalar.
    file[name].attrs["crc32"] = zlib.crc32(text)


def _read_json(file: h5py.File, name: str) -> Any:
    text = file[name][()]
    if zlib.crc32(text) != file[name].attrs["crc32"]:
        raise ValueError(f"the checksum of /{name} is wrong")
    return json.loads(text)


def _equal_shapes(points: Sequence[Point]) -> list[list[int]]:
    stacks = defaultdict(list)
    for index, point in enumerate(points):
        shapes = frozenset((name, array.shape) for name, array in point_arrays(point).items())
        stacks[shapes].append(index)
    return list(stacks.values())


def _stacked(points: Sequence[Point]) -> dict[str, Floats]:
    """Return the arrays of equally shaped points, and their means, with a row for each point."""
    arrays = [point_arrays(point) for point in points]
    stacks = {name: np.array([each[name] for each in arrays]) for name in arrays[0]}
    quantity, edges = points[0].trace.quantity, stacks["edges"]
    means, errors = np.empty((2, *stacks["drive"].shape))
    # Traces with equal weights are averaged side by side, which is far quicker than one by one.
    for rows in grouped(range(len(points)), lambda row: stacks["weights"][row].tobytes()).values():
        batches = {quantity: stacks[BATCHES + quantity][rows].swapaxes(0, 1)}
        together = replace(points[rows[0]].trace, batches=batches)
        means[rows], errors[rows] = together.response, together.response_error
    times = (edges[:, 1:] + edges[:, :-1]) / 2
    return stacks | {"time": times, str(quantity): means, f"{quantity}_error": errors}


def _write_stack(group: h5py.Group, points: Sequence[Point], indices: list[int]) -> None:
    members = [points[index] for index in indices]
    descriptions = np.array([to_json(describe_point(point)) for point in members], dtype="S")
    group.create_dataset("point", data=indices, fletcher32=True)
    group.create_dataset("description", data=descriptions, compression="gzip", fletcher32=True)
    first = {name: stack[0] for name, stack in _stacked(members[:1]).items()}
    rows = min(max(_CHUNK_NUMBERS // max(array.size for array in first.values()), 1), len(members))
    for name, array in first.items():
        shape, chunks = (len(members), *array.shape), (rows, *array.shape)
        dataset = group.create_dataset(name, shape, "f8", chunks=chunks, fletcher32=True)
        _label(dataset, units=_ARRAY_UNITS[name])
    for start in range(0, len(members), rows):
        for name, stack in _stacked(members[start : start + rows]).items():
            group[name][start : start + rows] = stack


def _write_raw(group: h5py.Group, raw: Mapping[str, RawArray]) -> list[dict[str, str]]:
    entries = []
    for name, (values, unit) in raw.items():
        key = re.sub(r"[^\w ()+-]", "_", name) or "_"
        while key in group:
            key += "_"
        numbers = np.asarray(values, dtype=float)
        checked = numbers.ndim > 0 and math.prod(numbers.shape) > 0
        _label(group.create_dataset(key, data=numbers, fletcher32=checked), units=unit)
        entries.append({"key": key, "name": name, "unit": unit})
    return entries


def from_file(handle: BinaryIO, path: Path) -> tuple[Record, bool]:
    """Return the record in an open file, and whether a journal belongs beside it."""
    with _opened(handle, path) as file:
        return _read(file, path), bool(file.attrs["journal_open"])


def heading_from_file(handle: BinaryIO, path: Path) -> tuple[Record, int]:
    """Return the record in an open file without its arrays, and the number of its points."""
    with _opened(handle, path) as file:
        return _read_heading(file, path, ("experiment", "sessions")), int(file.attrs["points"])


@contextmanager
def _opened(handle: BinaryIO, path: Path) -> Iterator[h5py.File]:
    if handle.read(len(SIGNATURE)) != SIGNATURE:
        raise InputError(
            f"{path} is not a run record: it is empty or not an HDF5 file. "
            "Give a file written by `nanotwin run`; `nanotwin import` makes one from a table."
        )
    try:
        with h5py.File(handle, "r") as file:
            _check_format(file, path)
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy it again from where it was written."
        ) from None


def _check_format(file: h5py.File, path: Path) -> None:
    stated = file.attrs.get("format")
    if not isinstance(stated, bytes) or stated != FORMAT.encode():
        raise InputError(
            f"{path} is an HDF5 file, but not a nanotwin run record. "
            "Give a file written by `nanotwin run` or `nanotwin import`."
        )
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer record format {version}, and this nanotwin reads up to "
            f"version {FORMAT_VERSION}. Upgrade nanotwin."
        )


def _read_heading(file: h5py.File, path: Path, names: Sequence[str]) -> Record:
    fields: dict[str, Any] = {"device": {}} | {name: _read_json(file, name) for name in names}
    fields["sessions"] = tuple(fields["sessions"])
    if not isinstance(fields["experiment"]["protocol"], str):
        raise ValueError("it names no protocol")
    index = _read_json(file, "index")
    return Record(
        path=path,
        complete=bool(file.attrs["complete"]),
        finished=index["finished"],
        identity=index["identity"],
        zero_confirmed=index.get("zero_confirmed"),
        simulated=index.get("simulated", fields["device"].get("kind") in _SIMULATED_IN_FORMAT_1),
        **fields,
    )


def _read(file: h5py.File, path: Path) -> Record:
    heading = _read_heading(file, path, _JSON_FIELDS)
    points: dict[int, Point] = {}
    for name in file["traces"]:
        points |= _read_stack(file["traces"][name])
    return replace(
        heading,
        points=tuple(points[number] for number in range(file.attrs["points"])),
        raw={
            entry["name"]: RawArray(file["raw"][entry["key"]][()], entry["unit"])
            for entry in _read_json(file, "index")["raw"]
        },
    )


def _read_stack(group: h5py.Group) -> dict[int, Point]:
    names = ["edges", "drive", "weights", *(BATCHES + name for name in group[BATCHES])]
    stacks = {name: group[name][()] for name in names}
    rows = zip(group["point"][()].tolist(), group["description"][()], strict=True)
    return {
        index: build_point(json.loads(text), {name: stack[row] for name, stack in stacks.items()})
        for row, (index, text) in enumerate(rows)
    }
