"""A point as JSON values plus named arrays, the form that the journal and HDF5 both store."""

import json
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from protocols.arrays import Floats
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.stimulus import Stimulus
from protocols.trace import Trace

BATCHES = "batches/"


def _simplify(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, PurePath):
        return str(value)
    raise TypeError(f"A record holds JSON values, not {type(value).__name__}.")


def to_json(value: Any) -> str:
    """Return ASCII JSON that keeps every digit of a float."""
    return json.dumps(value, default=_simplify, separators=(",", ":"))


def as_stored(value: Any) -> Any:
    """Return a value as it will come back from a record: tuples and arrays become lists."""
    return json.loads(to_json(value))


def describe_point(point: Point) -> dict[str, Any]:
    """Return all of a point but its arrays."""
    trace, stimulus = point.trace, point.stimulus.to_dict()
    if stimulus["edges"] == trace.edges.tolist():
        del stimulus["edges"]
    return {
        "stimulus": stimulus,
        "labels": point.labels,
        "reached": point.reached,
        "timestamp": point.timestamp,
        "temperature": trace.temperature,
        "cost": trace.cost,
        "resolution": trace.resolution,
        "warnings": trace.warnings,
        "details": trace.details,
    }


def point_arrays(point: Point) -> dict[str, Floats]:
    """Return the arrays of a point by name."""
    trace = point.trace
    batches = {BATCHES + name: values for name, values in trace.batches.items()}
    return {"edges": trace.edges, "drive": trace.drive, "weights": trace.weights, **batches}


def build_point(description: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Point:
    """Undo `describe_point` and `point_arrays`."""
    trace = Trace(
        edges=arrays["edges"],
        drive=arrays["drive"],
        batches={name: arrays[BATCHES + name] for name in Observable if BATCHES + name in arrays},
        weights=arrays["weights"],
        temperature=description["temperature"],
        cost=description["cost"],
        resolution=description["resolution"],
        warnings=tuple(description["warnings"]),
        details=description["details"],
    )
    stimulus = Stimulus.from_dict({"edges": trace.edges, **description["stimulus"]})
    return Point(
        stimulus, trace, description["labels"], description["reached"], description.get("timestamp")
    )
