"""The features of a control sweep's points, and its V_eff as recorded and as the chip's own."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from protocols.analysis.harmonics import Spectrum
from protocols.analysis.noise import estimate_of, largest_shift, widened
from protocols.analysis.rows import Row, entries
from protocols.analysis.sine_metrics import SineMetrics
from protocols.analysis.stability import Stability
from protocols.analysis.volume import (
    FEATURE_HARMONICS,
    Drift,
    HarmonicFeatures,
    Scale,
    features,
    joint_volumes,
    measure_cloud,
    relative_entries,
    rough_volume,
)
from protocols.arrays import Floats
from protocols.trace import Estimate

_OF_NOISE = ("noise_volume", "noise_share", "noise_excess", "noise_excess_error")


def with_feature_harmonics(metrics: SineMetrics) -> SineMetrics:
    """Return the metrics with at least the harmonics that features need."""
    is_enough = metrics.harmonics >= FEATURE_HARMONICS
    return metrics if is_enough else replace(metrics, harmonics=FEATURE_HARMONICS)


def feature_entries(metrics: SineMetrics) -> Row:
    """Return a point's features and, if it can be corrected, the chip's own."""
    row = entries("feature", _features(metrics.recorded))
    if metrics.is_corrected:
        row |= entries("corrected_feature", metrics.correction.estimate(_features))
    return row


def drift_of(stability: Stability, witnesses: Sequence[SineMetrics]) -> Drift:
    """Return how much a chip changed, given the metrics of the two points that show it."""
    moved = [features(with_feature_harmonics(one).recorded)[0] for one in witnesses]
    distance = np.linalg.norm(moved[1] - moved[0]) if moved else 0.0
    return Drift(stability.doubt(1.0), float(np.nan_to_num(distance)))


def recorded_cloud(sweep: Sequence[SineMetrics], drift: Drift) -> HarmonicFeatures:
    """Return the features of the output as it was recorded."""
    stacks = (features(one.recorded) for one in sweep)
    return HarmonicFeatures.from_features(stacks, drift, _control_sets(sweep))


def chip_cloud(sweep: Sequence[SineMetrics], drift: Drift) -> HarmonicFeatures:
    """Return the features without whatever amplifier and leads the points state."""
    stacks = (features(one.correction.chip if one.is_corrected else one.recorded) for one in sweep)
    return HarmonicFeatures.from_features(stacks, drift, _control_sets(sweep))


def corrected_volumes(
    sweeps: Sequence[Sequence[SineMetrics]], gamma: float, drift: Drift
) -> list[Row]:
    """Return the chip's own V_eff in each sweep, on one radius; nothing without a statement."""
    if not all(sweep and all(one.is_corrected for one in sweep) for sweep in sweeps):
        return [{} for _ in sweeps]
    clouds = [chip_cloud(sweep, drift) for sweep in sweeps]
    scale, rows = Scale.of(clouds, gamma), []
    for sweep, cloud in zip(sweeps, clouds, strict=True):
        row = measure_cloud(cloud, scale)
        volume = Estimate(row["effective_volume"], row["effective_volume_error"])
        shares = _shares_of_the_chain(sweep, gamma) if volume.value > 0 else []
        rows.append(
            entries(
                "corrected_effective_volume", widened(volume, *(volume.value * np.array(shares)))
            )
            | {f"corrected_{key}": row[key] for key in _OF_NOISE}
            | {"corrected_radius": scale.radius}
        )
    return rows


def relative_volumes(
    sweeps: Sequence[Sequence[SineMetrics]], gamma: float, drift: Drift
) -> list[Row]:
    """Return each V_eff over the first, as a comparison of runs does; nothing for a lone sweep."""
    if len(sweeps) < 2:
        return [{} for _ in sweeps]
    clouds = {str(place): chip_cloud(sweep, drift) for place, sweep in enumerate(sweeps)}
    joint = joint_volumes(clouds, Scale.of(list(clouds.values()), gamma).radius)
    return [relative_entries(joint, name) for name in clouds]


def _control_sets(sweep: Sequence[SineMetrics]) -> Floats | None:
    return np.array([one.point.stimulus.controls for one in sweep], float) if sweep else None


def _features(harmonics: Spectrum) -> Estimate:
    return widened(estimate_of(features(harmonics)), harmonics.systematic)


def _shares_of_the_chain(sweep: Sequence[SineMetrics], gamma: float) -> list[float]:
    """Return V_eff's relative error from each doubt about the chain, which all points share."""

    def volume(spectra: Sequence[Spectrum]) -> float:
        return rough_volume(np.array([features(one)[0] for one in spectra]), gamma)

    best, shares = volume([one.correction.chip for one in sweep]), []
    for doubt in zip(*(one.correction.alternatives for one in sweep), strict=True):
        others = map(volume, zip(*(one.spectra for one in doubt), strict=True))
        shift = float(largest_shift(best, others)) / doubt[0].distance
        shares.append(shift / best if best else math.nan)
    return shares
