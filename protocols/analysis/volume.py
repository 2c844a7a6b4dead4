"""The effective volume V_eff: how much of the space of harmonics the controls can reach."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.harmonics import Spectrum
from protocols.analysis.pairing import JointVolumes, number_sets
from protocols.analysis.rows import UNKNOWN, Row, entries
from protocols.analysis.union import (
    Box,
    Union,
    median_distance,
    sole_volumes,
    union_volume,
)
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.results import Analysis, Column
from protocols.trace import Estimate

FEATURE_HARMONICS = 5
MAX_RESAMPLES = 1000
GAMMA_RANGE = (1e-3, 1e3)

_DIMENSIONS = 2 * (FEATURE_HARMONICS - 1)
_GAMMA_FACTORS = (0.25, 0.5, 1.0, 2.0)
_NOISE_DRAWS = 4
# How far the effect of further noise misses that of the first, in clouds whose truth is known.
_EXTRAPOLATION_ERROR = 0.2
# For volumes whose own scatter, or whose use, makes finer integration pointless.
_ROUGH = 0.03
# Features closer than this differ by rounding alone.
_ROUNDING = 1e-9

VOLUME_COLUMNS = (
    Column("configurations", int, "", "The control sets that have a fundamental"),
    Column("effective_volume", float, "", "V_eff, the volume that the features reach", error=True),
    Column("integration_uncertainty", float, "", "The Monte Carlo part of its error"),
    Column("noise_volume", float, "", "The volume that noise alone would fill", error=True),
    Column("noise_share", float, "", "That volume over V_eff", error=True),
    Column("noise_excess", float, "", "The share of V_eff that noise has added", error=True),
    Column("clipped_volume", float, "", "V_eff inside the features' bounding box", error=True),
    Column("resampled_volume", float, "", "The mean and scatter of resampled V_eff", error=True),
    Column("resampled_clipped_volume", float, "", "The same inside the box", error=True),
)
SCALE_COLUMNS = (
    Column("radius", float, "", "Of the ball around each control set's features"),
    Column("gamma", float, "", "That radius, in median pair distances"),
)
RELATIVE_COLUMNS = (
    Column("relative_volume", float, "", "V_eff over that of the first sweep", error=True),
    Column("paired", bool, "", "Whether that error is paired, as they share their control sets"),
)
_COMPARISON_COLUMNS = (
    Column("name", str, "", "The sweep"),
    *VOLUME_COLUMNS,
    *RELATIVE_COLUMNS,
    Column("rank", int, "", "1 for the largest V_eff"),
    Column("gamma_ratios", list[float], "", "The relative volume at each of gammas", error=True),
)
_COMPARISON_SUMMARY = (
    *SCALE_COLUMNS,
    Column("ranking_holds", bool, "", "Whether the ranking is the same at all gammas"),
    Column("gammas", list[float], "", "The radii at which the sweeps were ranked"),
    Column("rankings", list[str], "", "The order of the sweeps at each"),
)


def features(spectrum: Spectrum) -> Floats:
    """Return the stack of (A_m / A_1)(cos, sin)(phi_m - m phi_1) for m = 2 to 5.

    It is NaN where there is no fundamental to divide by, or there are too few harmonics.
    """
    if spectrum.phasors.shape[1] < FEATURE_HARMONICS or not spectrum.has_fundamental:
        return np.full((len(spectrum.phasors), _DIMENSIONS), math.nan)
    first, higher = spectrum.phasors[:, :1], spectrum.phasors[:, 1:FEATURE_HARMONICS]
    turn = np.exp(-1j * np.angle(first) * np.arange(2, FEATURE_HARMONICS + 1))
    return np.ascontiguousarray(higher * turn / np.abs(first)).view(np.float64)


class Drift(NamedTuple):
    """The relative error of a changing chip's response, and the distance its features moved."""

    share: float = 0.0
    distance: float = 0.0

    def widen(self, volume: Union | Estimate, radius: float) -> Estimate:
        """Return a volume whose error allows for it, roughly."""
        value = volume.volume if isinstance(volume, Union) else volume.value
        share = math.hypot(self.share, self.distance / radius if radius else 0.0)
        return Estimate(value, math.hypot(volume.error, value * share))


_STEADY = Drift()


@dataclass(frozen=True, eq=False)
class HarmonicFeatures:
    """The features of one sweep.

    Attributes
    ----------
    centres
        One row for each control set that has a fundamental; shape (sets, 8).
    noise
        Matrices that turn unit Gaussians into each row's measurement noise; shape (sets, 8, 8).
        None if the noise is unknown.
    drift
        How much the chip changed during the sweep.
    control_sets
        The voltages of all sets, in V; shape (all sets, controls). None if they are unknown.
    kept
        Which of all sets have a fundamental, and so a row in `centres`; None if all have.
    """

    centres: Floats
    noise: Floats | None = None
    drift: Drift = _STEADY
    control_sets: Floats | None = None
    kept: NDArray[np.bool_] | None = None

    @classmethod
    def from_features(
        cls, stacks: Iterable[Floats], drift: Drift = _STEADY, control_sets: Floats | None = None
    ) -> Self:
        """Return the cloud of the stacks that `features` gave."""
        centres, covariances, kept, has_errors = [], [], [], True
        for stack in stacks:
            kept.append(not math.isnan(stack[0, 0]))
            if not kept[-1]:
                continue
            shifts = stack[1:] - stack[1:].mean(axis=0)
            centres.append(stack[0].copy())
            covariances.append(shifts.T @ shifts * (1 - 1 / len(shifts)))
            has_errors &= len(shifts) > 1
        variances, axes = np.linalg.eigh(np.reshape(covariances, (-1, _DIMENSIONS, _DIMENSIONS)))
        noise = axes * np.sqrt(np.maximum(variances, 0.0))[:, np.newaxis, :]
        rows = np.reshape(centres, (-1, _DIMENSIONS))
        return cls(rows, noise if has_errors else None, drift, control_sets, np.array(kept, bool))

    @property
    def left_out(self) -> int:
        """The number of control sets without a fundamental."""
        return 0 if self.kept is None else int(np.sum(~self.kept))

    @property
    def variances(self) -> Floats:
        """The variance of each row, summed over its features; 0 if unknown."""
        return np.zeros(len(self.centres)) if self.noise is None else np.sum(self.noise**2, (1, 2))

    def draw_noise(self, random: np.random.Generator, rows: np.ndarray) -> Floats:
        """Return a fresh draw of the measurement noise of some rows."""
        unit = random.normal(size=(len(rows), self.centres.shape[1]))
        if self.noise is None:
            return np.zeros_like(unit)
        return np.einsum("nij,nj->ni", self.noise[rows], unit)


@dataclass(frozen=True, eq=False)
class Scale:
    """The radius and bounding box that all clouds of a comparison share."""

    radius: float
    box: Box

    @classmethod
    def of(cls, clouds: Sequence[HarmonicFeatures], gamma: float) -> Self:
        """Return the scale with a radius of gamma times the median pair distance; NaN if none."""
        pooled = np.concatenate([cloud.centres for cloud in clouds])
        distance = median_distance(pooled)
        box = (pooled.min(axis=0, initial=math.inf), pooled.max(axis=0, initial=-math.inf))
        return cls(0.0 if distance < _ROUNDING else gamma * distance, box)


def measure_cloud(
    cloud: HarmonicFeatures, scale: Scale, clipped: bool = False, resamples: int = 0
) -> Row:
    """Return V_eff and the noise-only volume; on request also the clipped and resampled ones."""
    union, noise = _union(cloud.centres, scale.radius), _noise_volume(cloud, scale.radius)
    row = {
        "configurations": len(cloud.centres),
        **entries("effective_volume", cloud.drift.widen(union, scale.radius)),
        "integration_uncertainty": union.integration_error,
        **entries("noise_volume", noise),
        **entries("noise_share", Estimate(*(part / (union.volume or math.nan) for part in noise))),
        **entries("noise_excess", noise_excess(cloud, scale.radius)),
    }
    if clipped:
        inside = _union(cloud.centres, scale.radius, box=scale.box)
        row |= entries("clipped_volume", cloud.drift.widen(inside, scale.radius))
    if resamples:
        row |= entries("resampled_volume", _resampled(cloud, scale.radius, None, resamples))
    if resamples and clipped:
        estimate = _resampled(cloud, scale.radius, scale.box, resamples)
        row |= entries("resampled_clipped_volume", estimate)
    return row


def joint_volumes(clouds: Mapping[str, HarmonicFeatures], radius: float) -> JointVolumes:
    """Return V_eff of named clouds, with errors that are paired as far as they share their sets."""
    numbers = number_sets([_control_sets(cloud) for cloud in clouds.values()])
    shape = (len(clouds), max(int(own.max(initial=-1)) for own in numbers) + 1)
    influences, measured, estimates = np.zeros(shape), np.zeros(shape, bool), []
    for place, (cloud, own) in enumerate(zip(clouds.values(), numbers, strict=True)):
        union, alone = _union(cloud.centres, radius), np.zeros(len(own))
        if union.volume > 0:
            alone[slice(None) if cloud.kept is None else cloud.kept] = sole_volumes(
                cloud.centres, radius
            )
            influences[place, own] = alone - alone.mean()
        measured[place, own] = True
        estimates.append(cloud.drift.widen(Estimate(union.volume, union.integration_error), radius))
    volumes, own_errors = np.array(estimates).T
    return JointVolumes(tuple(clouds), volumes, influences, measured, own_errors)


def relative_entries(joint: JointVolumes, name: str) -> Row:
    """Return the entries of `RELATIVE_COLUMNS` for one sweep."""
    first = joint.names[0]
    paired = None if name == first else joint.are_paired(name, first)
    return entries("relative_volume", joint.ratio(name, first)) | {"paired": paired}


def rough_volume(centres: Floats, gamma: float) -> float:
    """Return V_eff of features on their own radius, to 3 %; rows that hold NaN are left out."""
    cloud = HarmonicFeatures(centres[np.isfinite(centres).all(axis=1)])
    return _union(cloud.centres, Scale.of([cloud], gamma).radius, rough_seed=0).volume


def noise_excess(cloud: HarmonicFeatures, radius: float) -> Estimate:
    """Return the share of V_eff that noise has added at this radius: what as much again adds."""
    if cloud.noise is None or not (radius > 0 and len(cloud.centres)):
        return UNKNOWN
    random, rows = np.random.default_rng(3), np.arange(len(cloud.centres))
    shares = []
    for draw in range(_NOISE_DRAWS):
        more = cloud.draw_noise(random, rows)
        # Opposite draws cancel most of what chance does to either.
        plain, *swollen = (
            _union(cloud.centres + side * more, radius, rough_seed=draw).volume
            for side in (0, 1, -1)
        )
        shares.append(np.mean(swollen) / plain - 1)
    excess = float(np.clip(np.mean(shares), 0.0, 1.0))
    error = np.std(shares, ddof=1) / math.sqrt(_NOISE_DRAWS)
    return Estimate(excess, math.hypot(error, _EXTRAPOLATION_ERROR * excess))


def cloud_warnings(cloud: HarmonicFeatures, row: Row, name: str) -> list[str]:
    """Return warnings on a cloud, given its row from `measure_cloud` and words that name it."""
    warnings = []
    if cloud.left_out:
        warnings.append(
            f"{cloud.left_out} control sets of {name} have no fundamental clear of the noise, "
            "and are left out of V_eff."
        )
    if row["effective_volume"] == 0:
        warnings.append(f"Most control sets of {name} give the same harmonics, so V_eff is zero.")
    elif (share := row["noise_share"]) > 0.5:
        warnings.append(
            f"Noise alone would give {share:.0%} of the V_eff of {name}, so V_eff says "
            "little about the controls. Average longer, or widen `control_range`."
        )
    return warnings


def compare_sweeps(
    sweeps: Sequence[tuple[str, HarmonicFeatures]],
    *,
    gamma: float = 1.0,
    clipped: bool = False,
    resamples: int = 0,
) -> Analysis:
    """Compare named clouds on one shared radius, relative to the first, in pairs where they can be.

    Parameters
    ----------
    gamma
        The radius, in median pair distances. The ranking is also taken at 1/4, 1/2 and 2 times it.
    clipped
        Also give the volume inside the bounding box of all clouds.
    resamples
        Also give the mean and scatter of this many resampled clouds.
    """
    _check_comparison(sweeps, gamma, resamples)
    names, clouds = [name for name, _ in sweeps], [cloud for _, cloud in sweeps]
    scale = Scale.of(clouds, gamma)
    rows = [
        {"name": name, **measure_cloud(cloud, scale, clipped, resamples)} for name, cloud in sweeps
    ]
    # The same file may be given twice, so names need not differ.
    placed = {str(place): cloud for place, cloud in enumerate(clouds)}
    joints = [joint_volumes(placed, scale.radius * factor) for factor in _GAMMA_FACTORS]
    relative = np.array([[one.ratio(key, "0") for key in placed] for one in joints])
    # Shape (gammas, sweeps).
    ratios, errors = relative[..., 0], relative[..., 1]
    orders = np.argsort(-ratios, axis=1, kind="stable")
    chosen = _GAMMA_FACTORS.index(1.0)
    for index, row in enumerate(rows):
        row |= relative_entries(joints[chosen], str(index))
        row["rank"] = orders[chosen].tolist().index(index) + 1
        row |= entries("gamma_ratio", Estimate(ratios[:, index], errors[:, index]))
    holds = bool(np.all(orders == orders[chosen])) if scale.radius else None
    summary = {
        "radius": scale.radius,
        "gamma": gamma,
        "ranking_holds": holds,
        "gammas": [gamma * factor for factor in _GAMMA_FACTORS],
        "rankings": [" > ".join(names[index] for index in order) for order in orders],
    }
    warnings = _comparison_warnings(clouds, rows, holds) + _ties(joints[chosen], names)
    return Analysis(rows, summary, warnings, {}, _COMPARISON_COLUMNS, _COMPARISON_SUMMARY)


def _check_comparison(
    sweeps: Sequence[tuple[str, HarmonicFeatures]], gamma: float, resamples: int
) -> None:
    if not sweeps:
        raise InputError("There are no control sweeps to compare.")
    if not GAMMA_RANGE[0] <= gamma <= GAMMA_RANGE[1]:
        raise InputError(f"gamma is {GAMMA_RANGE[0]:g} to {GAMMA_RANGE[1]:g}, not {gamma:g}.")
    if not 0 <= resamples <= MAX_RESAMPLES:
        raise InputError(f"resamples is 0 to {MAX_RESAMPLES}, not {resamples}.")
    for name, cloud in sweeps:
        if len(cloud.centres) < 2:
            raise InputError(
                f"{name} holds fewer than two control sets with a fundamental, so it has no "
                "volume to compare. Finish that run, or leave it out."
            )


def _comparison_warnings(
    clouds: Sequence[HarmonicFeatures], rows: Sequence[Row], holds: bool | None
) -> list[str]:
    warnings = [
        warning
        for cloud, row in zip(clouds, rows, strict=True)
        for warning in cloud_warnings(cloud, row, row["name"])
    ]
    warnings += [
        f"The chip changed during {row['name']}, so the error of its V_eff is widened."
        for cloud, row in zip(clouds, rows, strict=True)
        if any(cloud.drift)
    ]
    sizes = [row["configurations"] for row in rows]
    if max(sizes) > 1.1 * min(sizes):
        warnings.append(
            f"The sweeps hold {min(sizes)} to {max(sizes)} control sets. V_eff grows with their "
            "number, so compare sweeps of equal size."
        )
    first = rows[0]
    for row in rows[1:]:
        shift = row["noise_excess"] - first["noise_excess"]
        doubt = math.hypot(row["noise_excess_error"], first["noise_excess_error"])
        if abs(shift) > max(doubt, row["relative_volume_error"] / (row["relative_volume"] or 1)):
            warnings.append(
                f"Noise has added {row['noise_excess']:.0%} of the V_eff of {row['name']} and "
                f"{first['noise_excess']:.0%} of that of {first['name']}, which moves their ratio "
                "by more than its error. Run both with a smaller `volume_precision`."
            )
    if holds is False:
        warnings.append("The ranking changes with gamma, so it depends on the radius chosen.")
    return warnings


def _ties(joint: JointVolumes, names: Sequence[str]) -> list[str]:
    """Return a warning for each two neighbours in the ranking whose order is in doubt."""
    warnings = []
    for upper, lower in pairwise(np.argsort(-joint.volumes, kind="stable")):
        pair = joint.names[lower], joint.names[upper]
        ratio, kind = joint.ratio(*pair), "paired" if joint.are_paired(*pair) else "unpaired"
        if 1 - ratio.value < 2 * ratio.error:
            warnings.append(f"{names[upper]} and {names[lower]} agree within their {kind} errors.")
    return warnings


def _control_sets(cloud: HarmonicFeatures) -> Floats:
    """Return the voltages of a cloud's sets; rows of none where they are unknown."""
    if cloud.control_sets is None:
        return np.empty((len(cloud.centres) + cloud.left_out, 0))
    return cloud.control_sets


def _union(
    centres: Floats, radius: float, box: Box | None = None, rough_seed: int | None = None
) -> Union:
    if math.isnan(radius) or not len(centres):
        return Union(math.nan, math.nan, math.nan)
    if rough_seed is None:
        return union_volume(centres, radius, box=box)
    return union_volume(centres, radius, box=box, precision=_ROUGH, seed=rough_seed)


def _noise_volume(cloud: HarmonicFeatures, radius: float) -> Estimate:
    """Return the volume of as many points, were they all one response with this cloud's noise."""
    if cloud.noise is None:
        return UNKNOWN
    random, rows = np.random.default_rng(1), np.arange(len(cloud.centres))
    volumes = [
        _union(cloud.draw_noise(random, rows), radius, rough_seed=draw).volume
        for draw in range(_NOISE_DRAWS)
    ]
    return Estimate(np.mean(volumes), np.std(volumes, ddof=1) / math.sqrt(_NOISE_DRAWS))


def _resampled(cloud: HarmonicFeatures, radius: float, box: Box | None, resamples: int) -> Estimate:
    """Return the mean and scatter over control sets drawn with replacement, with fresh noise."""
    random, count = np.random.default_rng(2), len(cloud.centres)
    volumes = []
    for draw in range(resamples):
        rows = random.integers(max(count, 1), size=count)
        centres = cloud.centres[rows] + cloud.draw_noise(random, rows)
        volumes.append(_union(centres, radius, box, rough_seed=draw).volume)
    scatter = np.std(volumes, ddof=1) if resamples > 1 else math.nan
    return cloud.drift.widen(Estimate(np.mean(volumes), scatter), radius)
