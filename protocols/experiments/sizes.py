"""Limits on the size of an experiment, which catch a slip of the keyboard before it runs."""

from protocols.experiment import Experiment

MAX_POINTS = 100_000
MAX_CYCLES = 1_000_000_000


def check_size(experiment: Experiment, points_per_temperature: int, cycles: int = 1) -> None:
    """Raise `ValueError` if an experiment asks for more points or cycles than a run can take."""
    points = points_per_temperature * len(experiment.temperatures())
    if points > MAX_POINTS:
        raise ValueError(
            f"this asks for {points:,} points, and a run holds {MAX_POINTS:,}; "
            "split it into several runs"
        )
    total = cycles * (experiment.repeats or 1)
    if total > MAX_CYCLES:
        raise ValueError(
            f"repeats: this asks for {total:,} cycles at each point, and the limit is "
            f"{MAX_CYCLES:,}; take fewer, or give precision instead"
        )
