"""Compare sweeps that share their control sets, with a check that noise did not decide."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from protocols.analysis.noise import widened
from protocols.analysis.rows import Row
from protocols.analysis.volume import HarmonicFeatures, Scale, joint_volumes, measure_cloud
from protocols.arrays import Floats
from protocols.experiments.control_sweep import ControlSweep
from protocols.plots.series import column
from protocols.records import Record
from protocols.trace import Estimate
from twin.studies.claims import Claim, estimate

MOST_NOISE = 1 / 3
"""The share of a volume that noise alone may give, before a claim that uses it is undecided."""
FINER_GAMMA = 0.5
"""The paper does not state gamma. We take 1, at which outlying responses weigh much, and this."""

_BOOTSTRAPS = 400
_RESAMPLES = 12


class Volumes:
    """The effective volumes of named sweeps, on one radius of `gamma` median pair distances."""

    def __init__(self, clouds: Mapping[str, HarmonicFeatures], gamma: float = 1.0) -> None:
        self._clouds = clouds
        self._scale = Scale.of(list(self._clouds.values()), gamma)
        self._joint = joint_volumes(self._clouds, self._scale.radius)
        self._rows: dict[str, Row] = {}

    @classmethod
    def of(cls, sweeps: Mapping[str, Record]) -> Self:
        """Return the volumes of stored sweeps, at gamma = 1."""
        return cls(
            {
                name: ControlSweep(**record.experiment).clouds(record.points)[""]
                for name, record in sweeps.items()
            }
        )

    @cached_property
    def finer(self) -> "Volumes":
        """The same sweeps at `FINER_GAMMA`."""
        return Volumes(self._clouds, FINER_GAMMA)

    def claim(
        self,
        quantity: str,
        paper: str,
        measure: Callable[["Volumes"], Estimate],
        uses: Sequence[str],
        **keys: Any,
    ) -> Claim:
        """Return a claim on the volumes that it `uses`, read at both radii."""
        claim = Claim(quantity, paper, measure(self), doubt=self.doubt(uses), **keys)
        return claim.or_read_as(
            f"at gamma = {FINER_GAMMA}",
            unstated="gamma",
            ours=measure(self.finer),
            doubt=self.finer.doubt(uses),
        )

    def relative(self, names: str | Sequence[str], reference: str) -> Estimate:
        """Return a volume, or the mean of several, over another, with its paired error.

        Noise swells both. As far as it swells one more than the other, that counts as error too.
        """
        found = self._joint.ratio(names, reference)
        excess = np.mean([*map(self.noise_excess, [names] if isinstance(names, str) else names)])
        return widened(found, found.value * abs(excess - self.noise_excess(reference)))

    def as_published(self, name: str) -> Estimate:
        """Return the paper's own estimate: clipped to the box of all sweeps, and resampled."""
        row = measure_cloud(self._clouds[name], self._scale, clipped=True, resamples=_RESAMPLES)
        return estimate(row, "resampled_clipped_volume")

    def noise_share(self, name: str) -> float:
        """Return the volume that noise alone would give, over the measured one."""
        return float(self._row(name)["noise_share"])

    def noise_excess(self, name: str) -> float:
        """Return the share of a volume that noise has added to it."""
        return float(self._row(name)["noise_excess"])

    def doubt(self, names: Sequence[str]) -> str:
        """Return why these volumes cannot decide a claim; empty if they can."""
        worst = np.max([self.noise_share(name) for name in names])
        if np.isnan(worst):
            return "a sweep has no volume"
        return "" if worst <= MOST_NOISE else f"noise alone gives {worst:.0%} of a volume"

    def note(self) -> str:
        """Return a sentence on the radius and the noise."""
        shares = [self.noise_share(name) for name in self._clouds]
        excesses = [self.noise_excess(name) for name in self._clouds]
        return (
            f"The volumes share the radius {self._scale.radius:.3g} (gamma = 1). Noise alone would "
            f"give {min(shares):.0%} to {max(shares):.0%} of them, and has added "
            f"{min(excesses):.0%} to {max(excesses):.0%}. The error of a ratio is paired by "
            "control set, and includes the difference in what noise has added."
        )

    def _row(self, name: str) -> Row:
        if name not in self._rows:
            self._rows[name] = measure_cloud(self._clouds[name], self._scale)
        return self._rows[name]


def distortions(*records: Record) -> Floats:
    """Return the THD in each sweep and control set, NaN if it has none; shape (sweeps, sets)."""
    return np.array([column(record.analysis.points, "thd") for record in records])


def over_control_sets(statistic: Callable[[Floats], float | Floats], values: Floats) -> Estimate:
    """Return a statistic of values of shape (..., sets), with its paired bootstrap error.

    A control set with an unknown value in any sweep is left out of all.
    """
    known = values[..., np.isfinite(values).reshape(-1, values.shape[-1]).all(axis=0)]
    count = known.shape[-1]
    if count < 2:
        unknown = np.nan * statistic(np.ones_like(values))
        return Estimate(unknown, unknown)
    draws = np.random.default_rng(0).integers(count, size=(_BOOTSTRAPS, count))
    again = np.array([statistic(known[..., draw]) for draw in draws])
    return Estimate(statistic(known), np.std(again, axis=0, ddof=1))
