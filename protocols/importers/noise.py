"""Make the points of a `noise` run from traces during which every electrode stands still."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.errors import InputError
from protocols.formats.wording import option
from protocols.importers.channels import Channels
from protocols.importers.segments import acquisitions
from protocols.importers.shapes import is_static
from protocols.measurement import Point
from protocols.signals import Constant
from protocols.stimulus import MAX_SAMPLES

_FEWEST_SAMPLES = 64
# The share of a step by which a printed time may be off.
_JITTER = 0.25


def noise_points(files: Sequence[Channels], warnings: list[str]) -> list[Point]:
    """Return a point for each trace; rows are averaged in groups if a run cannot hold them all."""
    parts = [part for channels in files for part in acquisitions(channels)]
    group = math.ceil(sum(len(part.current) for part in parts) / MAX_SAMPLES)
    if group > 1:
        warnings.append(
            f"Each {group} rows are averaged into one sample, since a run holds {MAX_SAMPLES:,}. "
            "The record keeps all rows as raw columns."
        )
    return [_point(part, group) for part in parts]


def _point(part: Channels, group: int) -> Point:
    count = len(part.current) // group
    faults = {
        "a voltage moves": bool(part.moving_controls()) or not is_static(part.recorded_drive),
        "the times are uneven": np.abs(np.diff(part.times) - part.step).max() > _JITTER * part.step,
        f"a trace has under {_FEWEST_SAMPLES} samples": count < _FEWEST_SAMPLES,
    }
    for fault, holds in faults.items():
        if holds:
            raise InputError(
                f"{part.source} gives no spectrum of the noise, since {fault}. "
                f"Give {option('protocol', 'waveform')} to keep the trace as it is."
            )
    samples = part.current[: count * group].reshape(1, count, group).mean(axis=-1)
    edges = np.arange(count + 1, dtype=float) * group * part.step
    point = part.point(Constant(float(np.median(part.recorded_drive))), edges, samples)
    return replace(point, stimulus=point.stimulus.replace(real_time=True))
