"""Make the points of imported files, under the protocol that their drive shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.errors import InputError
from protocols.formats.wording import option
from protocols.importers.channels import SAME_TEMPERATURE, Channels, temperature_moves
from protocols.importers.cycles import pair_point, sine_point
from protocols.importers.dc import dc_points
from protocols.importers.noise import noise_points
from protocols.importers.pulses import PulsePair
from protocols.importers.segments import Segment, acquisitions, segments_of
from protocols.importers.shapes import varies
from protocols.importers.shots import waveform_point, waveform_samples
from protocols.importers.sine import SineTrace
from protocols.importers.timing import FASTEST_READING, is_recording
from protocols.measurement import Point

# Pulses of one series agree within this share of their width and height.
_SAME_PULSES = 0.1


def points_of(files: Sequence[Channels]) -> tuple[str, list[Point], list[str]]:
    """Return the protocol, the points and the warnings of files that follow one protocol."""
    kinds: dict[str, str] = {}
    points: list[Point] = []
    segments: list[Segment] = []
    warnings: list[str] = []
    if files[0].options.protocol == "noise":
        return "noise", noise_points(files, warnings), warnings
    for channels in files:
        if found := _segments(channels):
            segments += found
        else:
            points += dc_points(channels, warnings)
            if channels.time is not None:
                warnings.append(
                    f"{channels.source}: the rows are taken as static readings, without their "
                    f"times. Give {option('protocol')} as waveform or noise to keep a trace."
                )
        for protocol in [segment.protocol for segment in found] or ["dc"]:
            kinds.setdefault(protocol, channels.source)
    if len(kinds) > 1:
        listed = ", ".join(f"{source} looks like {kind}" for kind, source in kinds.items())
        raise InputError(
            f"A run follows one protocol, but {listed}. Import them apart, or give "
            f"{option('protocol')}."
        )
    groups = _repeats(segments)
    points += _at_shared_temperatures(groups, [_point(group, warnings) for group in groups])
    protocol = kinds.popitem()[0]
    return protocol, points, warnings + _series_warnings(protocol, points)


def _series_warnings(protocol: str, points: Sequence[Point]) -> list[str]:
    """Warn where a summary would part points that belong together, or join those that do not."""
    warnings = []
    kelvins = np.unique([point.stimulus.temperature or 0.0 for point in points])
    runs = np.split(kelvins, np.flatnonzero(np.diff(kelvins) > SAME_TEMPERATURE * kelvins[1:]) + 1)
    # A longer run of close temperatures is a ramp.
    if close := [run for run in runs if 0 < np.ptp(run) <= SAME_TEMPERATURE * run[-1]]:
        warnings.append(
            f"{close[0][0]:g} K and {close[0][1]:g} K count as two temperatures, each with its own "
            "summary. If they are readings of one setpoint, state the setpoint instead."
        )
    if protocol == "paired_pulse":
        shapes = np.array(
            [
                (point.labels["width"], point.labels["amplitude"], *point.stimulus.controls)
                for point in points
            ]
        )
        width, height = np.abs(shapes[0, :2])
        scales = np.array([width, *[height] * (shapes.shape[1] - 1)])
        if np.any(np.ptp(shapes, axis=0) > _SAME_PULSES * scales):
            warnings.append(
                "The pulses differ in width, height or controls, so the memory time and the "
                "verdict mix several forgetting curves. Import each series by itself for those."
            )
    return warnings


def _segments(channels: Channels) -> list[Segment]:
    """Return the segments of a trace; none for static readings, even if they have time stamps."""
    if channels.time is None or channels.roles.input is None:
        return []
    is_trace = channels.options.protocol is not None or is_recording(channels, channels.time)
    if not is_trace and _is_no_trace(channels):
        return []
    parts = acquisitions(channels)
    if not is_trace and any(part.moving_controls() for part in parts):
        return []
    segments = [segment for part in parts for segment in segments_of(part)]
    is_plain = not is_trace and all(segment.shape is None for segment in segments)
    return [] if is_plain and _looks_like_readings(channels, parts[0]) else segments


def _is_no_trace(channels: Channels) -> bool:
    is_static = channels.drive is not None and not varies(channels.drive)
    return is_static or (channels.error is not None and bool(np.any(np.diff(channels.times) <= 0)))


def _looks_like_readings(whole: Channels, part: Channels) -> bool:
    """A program that steps a source stamps its readings unevenly, or states their errors."""
    is_uneven = np.ptp(np.diff(part.times)) > 0.01 * part.step and part.step > FASTEST_READING
    is_stepped = bool(whole.moving_controls()) or temperature_moves(whole.temperature)
    return part.error is not None or bool(is_uneven) or is_stepped


def _repeats(segments: Sequence[Segment]) -> list[list[Segment]]:
    """Group equal segments that follow each other in a file, and all equal pulse pairs."""
    groups: list[list[Segment]] = []
    for segment in segments:
        candidates = groups
        if segment.protocol != "paired_pulse":
            candidates = [
                one for one in groups[-1:] if one[0].channels.table is segment.channels.table
            ]
        group = next((group for group in candidates if group[0].repeats(segment)), None)
        if group is None:
            groups.append([segment])
        else:
            group.append(segment)
    return groups


def _at_shared_temperatures(groups: list[list[Segment]], points: list[Point]) -> list[Point]:
    """Give traces whose thermometer readings agree one setpoint, so that a series stays whole."""
    setpoints: list[float] = []
    shared = []
    for group, point in zip(groups, points, strict=True):
        readings, mean = group[0].channels.temperature, point.stimulus.temperature
        if readings is not None and mean is not None and np.ptp(readings):
            near = (one for one in setpoints if abs(one - mean) <= SAME_TEMPERATURE * mean)
            setpoints.append(next(near, mean))
            point = replace(point, stimulus=point.stimulus.replace(temperature=setpoints[-1]))
        shared.append(point)
    return shared


def _point(group: list[Segment], warnings: list[str]) -> Point:
    first = group[0].channels
    if temperature_moves(first.temperature):
        warnings.append(f"{first.source}: the temperature moves by over 5 %; its mean is used.")
    if sines := [one.shape for one in group if isinstance(one.shape, SineTrace)]:
        return sine_point(first, sines, warnings)
    if pairs := [(one.channels, one.shape) for one in group if isinstance(one.shape, PulsePair)]:
        return pair_point(pairs)
    if first.options.protocol is None and not first.moving_controls():
        warnings.append(
            f"{first.source}: the drive is neither a whole period of a clean sine nor a pulse "
            f"pair, so it is imported as a waveform. Give {option('protocol')} to decide otherwise."
        )
    if (samples := waveform_samples(len(first.times))) < len(first.times):
        warnings.append(
            f"{first.source}: the trace is averaged into {samples:,} samples. "
            "The record keeps all rows as raw columns."
        )
    return waveform_point([segment.channels for segment in group])
