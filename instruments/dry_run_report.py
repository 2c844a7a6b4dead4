"""Sum up what a dry run predicts for the rig."""

import math
from collections.abc import Sequence

import numpy as np

from protocols.measurement import Point
from protocols.results import Analysis, Column
from protocols.trace import Trace

_LOW_SIGNAL_TO_NOISE = 3.0
_COLUMNS = (
    Column("expected_duration", float, "s", "The time that the rig would take, with its ramps"),
    Column("signal_to_noise", float, "", "The rms response over its rms error; the lowest of all"),
    Column("peak_current", float, "A", "The largest single reading, noise included"),
    Column("clipped", bool, "", "Whether the amplifier would overload"),
    Column("amplifier_limited", bool, "", "Whether bandwidth or stray capacitance shows"),
    Column("steepest_slope", float, "V/s", "On any electrode, in a wave or a ramp"),
    Column("largest_difference", float, "V", "Between any two electrodes, 0 V among them"),
)
_CLIPPED_POINTS = Column("clipped_points", int, "", "How many points would overload")


def summarise(points: Sequence[Point]) -> Analysis:
    """Return what a dry run predicts: duration, signal-to-noise ratio, clipping and stress.

    The ratio is that of the rms response to its rms error, once all averaging is done.
    """
    rows, clock, ramp_down = [], 0.0, 0.0
    distortions: list[str] = []
    for point in points:
        # A voltage passes no signal chain, and the first release noted no slopes or differences.
        details = point.trace.details
        rehearsal, chain = details["dry_run"], details.get("signal_chain", {})
        rows.append(
            {
                "expected_duration": rehearsal["elapsed"] - clock,
                "signal_to_noise": _signal_to_noise(point.trace),
                "peak_current": chain.get("peak_current"),
                "clipped": chain.get("clipped", False),
                "amplifier_limited": rehearsal["amplifier_limited"]
                or bool(chain.get("distortion")),
                "steepest_slope": rehearsal.get("steepest_slope"),
                "largest_difference": rehearsal.get("largest_difference"),
            }
        )
        distortions += filter(None, [chain.get("distortion")])
        clock, ramp_down = rehearsal["elapsed"], rehearsal["ramp_down"]
    ratios = [row["signal_to_noise"] for row in rows if row["signal_to_noise"] is not None]
    clipped = sum(row["clipped"] for row in rows)

    def largest(key: str) -> float | None:
        return max((row[key] for row in rows if row[key] is not None), default=None)

    summary = {
        "expected_duration": clock + ramp_down,
        "signal_to_noise": min(ratios, default=None),
        "peak_current": largest("peak_current"),
        "clipped": clipped > 0,
        "clipped_points": clipped,
        "amplifier_limited": any(row["amplifier_limited"] for row in rows),
        "steepest_slope": largest("steepest_slope"),
        "largest_difference": largest("largest_difference"),
    }
    warnings = []
    if clipped:
        warnings.append(
            f"The amplifier would overload at {clipped} of {len(rows)} points. "
            "A real run stops at the first of them."
        )
    if distortions:
        warnings.append(f"At {len(distortions)} of {len(rows)} points; the first: {distortions[0]}")
    if buried := sum(ratio < _LOW_SIGNAL_TO_NOISE for ratio in ratios):
        warnings.append(
            f"The signal-to-noise ratio is below {_LOW_SIGNAL_TO_NOISE:g} at {buried} of "
            f"{len(rows)} points. Unless no current is expected there, average for longer or use "
            "a quieter amplifier setting."
        )
    return Analysis(rows, summary, warnings, {}, _COLUMNS, (*_COLUMNS, _CLIPPED_POINTS))


def _signal_to_noise(trace: Trace) -> float | None:
    power, noise = (
        float(np.average(values**2, weights=np.diff(trace.edges)))
        for values in (trace.response, trace.response_error)
    )
    # The measured power includes that of the noise.
    return math.sqrt(max(power / noise - 1, 0.0)) if noise > 0 else None
