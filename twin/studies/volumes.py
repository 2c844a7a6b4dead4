"""Effective volumes of several sweeps on one radius, with a check that noise did not make them."""

from collections.abc import Mapping, Sequence

import numpy as np

from protocols.analysis.volume import compare_sweeps
from protocols.arrays import Floats
from protocols.experiments.control_sweep import ControlSweep
from protocols.plots.series import column
from protocols.records import Record
from protocols.trace import Estimate
from twin.studies.claims import estimate, ratio

MOST_NOISE = 1 / 3
"""The share of a volume that noise alone may give, before a claim that uses it is undecided."""


class Volumes:
    """The effective volumes of named sweeps."""

    def __init__(self, sweeps: Mapping[str, Record]) -> None:
        clouds = []
        for name, record in sweeps.items():
            experiment = ControlSweep(**record.experiment)
            clouds.append((name, experiment.clouds(record.points)[""]))
        comparison = compare_sweeps(clouds)
        self._rows = {row["name"]: row for row in comparison.points}
        self._summary = comparison.summary

    def __getitem__(self, name: str) -> Estimate:
        return estimate(self._rows[name], "effective_volume")

    def relative(self, name: str, reference: str) -> Estimate:
        """Return one volume over another."""
        return ratio(self[name], self[reference])

    def noise_share(self, name: str) -> float:
        """Return the volume that noise alone would give, over the measured one."""
        return float(self._rows[name]["noise_volume"] / self[name].value)

    def doubt(self, names: Sequence[str]) -> str:
        """Return why these volumes cannot decide a claim; empty if they can."""
        worst = max(map(self.noise_share, names))
        return "" if worst <= MOST_NOISE else f"noise alone gives {worst:.0%} of a volume"

    def note(self) -> str:
        """Return a sentence on the radius and the noise."""
        shares = [self.noise_share(name) for name in self._rows]
        ranking = "stays the same" if self._summary["ranking_holds"] else "changes"
        return (
            f"All volumes share the radius {self._summary['radius']:.3g} (gamma = 1). Noise alone "
            f"gives {min(shares):.0%} to {max(shares):.0%} of them. Their full ranking {ranking} "
            "between gamma = 0.25 and 2."
        )


def distortions(*records: Record) -> Floats:
    """Return the THD of every control set that has one."""
    values = np.concatenate([column(record.analysis.points, "thd") for record in records])
    return values[np.isfinite(values)]


def percentile_gap(upper: Floats, lower: Floats, percentiles: tuple[float, float]) -> Estimate:
    """Return a percentile of one sample minus one of another, with its bootstrap error."""
    random = np.random.default_rng(0)
    first = random.choice(upper, (400, len(upper)))
    second = first if lower is upper else random.choice(lower, (400, len(lower)))
    high, low = percentiles
    gaps = np.percentile(first, high, axis=1) - np.percentile(second, low, axis=1)
    return Estimate(np.percentile(upper, high) - np.percentile(lower, low), gaps.std())
