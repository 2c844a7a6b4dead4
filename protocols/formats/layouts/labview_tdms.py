"""LabVIEW's binary TDMS files."""

import logging
import struct
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from protocols.errors import InputError
from protocols.formats.alignment import SAME_MOMENT, aligned
from protocols.formats.format import DataFile, Format
from protocols.formats.headings import heading_with
from protocols.formats.table import Table, TableColumn, check_size
from protocols.formats.wording import listed, option

if TYPE_CHECKING:
    from nptdms import TdmsChannel, TdmsFile

_SIGNATURE = b"TDSm"
_LEAD_IN = 28
_BIG_ENDIAN = 1 << 6


class TDMS(Format):
    """The numeric channels of all groups, or of one, which must share their sample rate."""

    name = "labview-tdms"
    suffixes = (".tdms",)
    has_parts = True

    def read(self, file: DataFile) -> Table | None:
        if not file.start.startswith(_SIGNATURE):
            return None
        nptdms = file.needs("nptdms", "a TDMS file", "npTDMS", "tdms")
        # It would print what the table reports itself.
        nptdms.log.log_manager.set_level(logging.ERROR)
        path = file.path
        try:
            is_cut = _is_cut_off(path)
            with (
                path.open("rb") as stream,
                nptdms.TdmsFile.open(stream, raw_timestamps=True) as tdms,
            ):
                table = _table(file, tdms, is_cut=is_cut)
        except InputError:
            raise
        except (ValueError, LookupError, struct.error, RuntimeError, EOFError, TypeError) as error:
            raise InputError(f"{path} is a damaged TDMS file ({error}). Save it again.") from None
        if is_cut:
            return table.with_warning(f"{path} is cut off; its complete samples were read.")
        return table


def _is_cut_off(path: Path) -> bool:
    """Follow the lengths of the segments; npTDMS overlooks a cut within a segment's header."""
    position, size = 0, path.stat().st_size
    with path.open("rb") as stream:
        while position + _LEAD_IN <= size:
            stream.seek(position)
            lead_in = stream.read(_LEAD_IN)
            length = struct.unpack(">Q" if lead_in[4] & _BIG_ENDIAN else "<Q", lead_in[12:20])[0]
            position += _LEAD_IN + length
    return position != size


def _table(file: DataFile, tdms: "TdmsFile", *, is_cut: bool) -> Table:
    source, groups = str(file.path), tdms.groups()
    if file.part is not None:
        groups = [tdms[file.choose({group.name: "" for group in groups}, "group")]]
    filled = [channel for group in groups for channel in group.channels() if len(channel)]
    channels = [channel for channel in filled if channel.dtype.kind in "fiub"]
    if not channels:
        raise InputError(f"{source} has no channel of numbers. Check that it was saved completely.")
    steps = {channel.properties.get("wf_increment") for channel in channels}
    starts, lengths, step = _starts(channels), set(map(len, channels)), next(iter(steps))
    is_shifted = bool(step) and max(starts) - min(starts) > SAME_MOMENT * step
    grouped = len({channel.group_name for channel in channels}) > 1
    if len(steps) > 1 or (len(lengths) > 1 and not is_shifted and not is_cut):
        counts = listed(f"{channel.path} has {len(channel):,}" for channel in channels)
        raise InputError(
            f"{source}: the channels differ in length or timing ({counts} samples), so they make "
            "no table. Save those that belong together in one file"
            f"{', or choose a group with ' + option('part') if grouped else ''}."
        )
    check_size(source, max(lengths), len(channels))
    count = max(lengths) if is_shifted else min(lengths)
    columns = [_column(source, channel, count, grouped=grouped) for channel in channels]
    warnings = []
    if is_shifted:
        columns, warning = aligned(source, columns, starts, step)
        warnings.append(warning)
    if others := [channel.path for channel in filled if channel.dtype.kind not in "fiub"]:
        warnings.append(f"{source}: {', '.join(others)} left out, as not real numbers.")
    metadata = {key: str(value) for key, value in tdms.properties.items()}
    table = Table(source, TDMS.name, tuple(columns), None, metadata, tuple(warnings))
    if step is None or any(column.name == "time" for column in columns):
        return table
    return table.with_time(max(starts) + step * np.arange(len(table)))


def _starts(channels: list["TdmsChannel"]) -> list[float]:
    """Return when each channel starts, in s after the first one's clock was started."""
    clocks = [channel.properties.get("wf_start_time") for channel in channels]
    starts = [float(channel.properties.get("wf_start_offset", 0.0)) for channel in channels]
    # LabVIEW writes its year zero, 1904, for a waveform that has no clock time.
    if not all(getattr(clock, "seconds", 0) > 0 for clock in clocks):
        return starts
    ticks = [(int(clock.seconds) << 64) + int(clock.second_fractions) for clock in clocks]
    return [start + (tick - min(ticks)) / 2**64 for start, tick in zip(starts, ticks, strict=True)]


def _column(source: str, channel: "TdmsChannel", count: int, *, grouped: bool) -> TableColumn:
    name = f"{channel.group_name}.{channel.name}" if grouped else channel.name
    try:
        heading = heading_with(name, str(channel.properties.get("unit_string", "")))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return TableColumn.in_si(heading, np.asarray(channel[:count], dtype=float))
