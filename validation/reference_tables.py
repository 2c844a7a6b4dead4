"""Check the twin against the cutoffs, THD and paired-pulse ratios of Mensing, van der Wiel, Heuer.

Run ``python -m validation.reference_tables [cutoff] [thd] [ppr]``; it exits with 1 on any miss.
The conditions are an amplitude of 2 thresholds, grounded controls and 0.1 K. The THD and PPR
values were read off the authors' figures.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from protocols.experiment import Analysis, Experiment
from protocols.experiments.cutoff import Cutoff
from protocols.experiments.paired_pulse import PairedPulse
from protocols.experiments.sine import Sine
from protocols.runner import run_experiment
from twin.device import Twin

SIZES = (3, 5, 7, 9, 11, 13, 15)
CUTOFFS = {
    0.0: (146.1, 73.0, 34.4, 20.1, 12.4, 8.4, 6.0),
    0.28: (162.0, 72.9, 44.7, 26.0, 17.5, 12.2, 8.4),
}
"""In MHz, for each substrate capacitance in aF and each of `SIZES`."""
THD = {
    0.12: 0.345,
    1: 0.301,
    5: 0.284,
    10: 0.235,
    18: 0.162,
    28: 0.234,
    36: 0.271,
    68: 0.207,
    133: 0.169,
}
"""Of the default network, for each frequency in MHz."""
WAITS = (0.4, 1.6, 6.4, 25.6, 102.4)
PPR = {
    (0.0, 5): (-0.53, -0.26, -0.05, 0.00, 0.02, 0.0),
    (0.28, 5): (-0.64, -0.30, -0.12, -0.03, 0.00, 0.0),
    (0.28, 9): (-0.77, -0.65, -0.44, -0.23, -0.18, -0.16),
    (0.28, 15): (-0.84, -0.78, -0.66, -0.53, -0.46, -0.44),
}
"""At `WAITS` in ns, then the plateau, for each substrate capacitance in aF and size."""


class Entry(NamedTuple):
    """One value of the twin beside the published one."""

    name: str
    value: float
    error: float
    published: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        """Whether the value lies within the tolerance."""
        return abs(self.value - self.published) <= self.tolerance


def cutoff_entry(substrate: float, size: int, precision: float = 0.005) -> Entry:
    """Return the cutoff of one network, in MHz."""
    summary = _measure(Cutoff(precision=precision), substrate, size).summary
    published = CUTOFFS[substrate][SIZES.index(size)]
    return Entry(
        f"cutoff (MHz), {substrate} aF, L = {size}",
        summary["cutoff_frequency"] / 1e6,
        summary["cutoff_frequency_error"] / 1e6,
        published,
        published * (0.05 if size <= 11 else 0.12),
    )


def thd_entries(frequencies: Sequence[float] = tuple(THD), precision: float = 0.004) -> list[Entry]:
    """Return the THD of the default network at frequencies in MHz."""
    experiment = Sine(frequency=[1e6 * frequency for frequency in frequencies], precision=precision)
    return [
        Entry(f"THD, {frequency} MHz", row["thd"], row["thd_error"], THD[frequency], 0.06)
        for frequency, row in zip(frequencies, _measure(experiment, 0.28, 9).points, strict=True)
    ]


def ppr_entries(substrate: float, size: int, precision: float = 0.01) -> list[Entry]:
    """Return the paired-pulse ratios and the plateau of one network."""
    analysis = _measure(PairedPulse(precision=precision), substrate, size)
    rows = {round(row["wait"] * 1e9, 1): row for row in analysis.points}
    found = {f"{wait} ns": (rows[wait]["ppr"], rows[wait]["ppr_error"]) for wait in WAITS}
    found["plateau"] = (analysis.summary["plateau"], analysis.summary["plateau_error"])
    return [
        Entry(f"PPR, {substrate} aF, L = {size}, {name}", value, error, published, 0.1)
        for (name, (value, error)), published in zip(
            found.items(), PPR[substrate, size], strict=True
        )
    ]


def _measure(experiment: Experiment, substrate: float, size: int) -> Analysis:
    twin = Twin(network={"lattice": size, "substrate_capacitance": substrate * 1e-18}, workers=1)
    return run_experiment(experiment, twin, None).analysis


def _entries(tables: Sequence[str]) -> Iterator[Entry]:
    if "cutoff" in tables:
        yield from (cutoff_entry(substrate, size) for substrate in CUTOFFS for size in SIZES)
    if "thd" in tables:
        yield from thd_entries()
    if "ppr" in tables:
        yield from (entry for network in PPR for entry in ppr_entries(*network))


def main(arguments: Sequence[str]) -> int:
    """Print every entry of the tables named, or of all; return the exit code."""
    tables = ("cutoff", "thd", "ppr")
    if set(arguments) - set(tables):
        print(f"Name any of: {', '.join(tables)}.", file=sys.stderr)
        return 2
    misses = 0
    for entry in _entries(arguments or tables):
        misses += not entry.agrees
        print(
            f"{entry.name:34}{entry.value:8.3f} +/- {entry.error:.3f}   published "
            f"{entry.published:8.3f} +/- {entry.tolerance:.3f}  {'ok' if entry.agrees else 'MISS'}",
            flush=True,
        )
    print(f"{misses} outside the tolerance")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
