"""Bring channels that started at different moments onto one time axis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.errors import InputError
from protocols.formats.table import TableColumn
from protocols.units import format_quantity

# A share of a sample that counts as no shift: under a milliradian at ten samples a period.
SAME_MOMENT = 1e-3


def aligned(
    source: str, channels: Sequence[TableColumn], starts: Sequence[float], step: float
) -> tuple[list[TableColumn], str]:
    """Return the channels over the time that all cover, from the last start on, and a warning."""
    shifts = [(max(starts) - start) / step for start in starts]
    count = min(
        int(np.floor(len(channel.values) - shift + SAME_MOMENT))
        for channel, shift in zip(channels, shifts, strict=True)
    )
    apart = format_quantity(max(starts) - min(starts), "s")
    if count < 2:
        raise InputError(
            f"{source}: the channels start {apart} apart and share no time, so they make no table. "
            "Save those that belong together in one file."
        )
    columns, is_interpolated = [], False
    for channel, shift in zip(channels, shifts, strict=True):
        first = round(shift)
        values = channel.values[first : first + count]
        if abs(shift - first) > SAME_MOMENT:
            from scipy.ndimage import map_coordinates

            # Straight lines between the samples would damp the higher harmonics.
            places = [shift + np.arange(count)]
            values = map_coordinates(channel.values, places, order=5, mode="nearest")
            is_interpolated = True
        columns.append(replace(channel, values=values))
    return columns, (
        f"{source}: the channels start {apart} apart. They were aligned"
        f"{' by interpolation' * is_interpolated}, and cut to the {count:,} samples that all cover."
    )
