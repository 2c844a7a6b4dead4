"""Compare the effective volumes of control sweeps."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from nanotwin.api import open_run
from nanotwin.result import Result
from protocols.analysis import volume
from protocols.analysis.stated_chain import with_statement
from protocols.errors import InputError
from protocols.experiments.control_sweep import ControlSweep
from protocols.results import Analysis

Run = Result | str | PathLike[str]


def is_sweep(result: Result) -> bool:
    """Tell whether a run has an effective volume to compare."""
    return isinstance(result.record.rebuild_experiment(), ControlSweep)


def compare_sweeps(
    runs: Sequence[Run] | Mapping[str, Run],
    *,
    gamma: float | None = None,
    clipped: bool | None = None,
    resamples: int | None = None,
) -> Analysis:
    """Rank control sweeps by V_eff on one shared radius, relative to the first.

    Each frequency and temperature of a run counts as a sweep. Where a run states its amplifier or
    its stray capacitance, its corrected features are compared.

    Parameters
    ----------
    runs
        Results or stored records. A mapping also gives them names.
    gamma, clipped, resamples
        As on `ControlSweep`; by default those of the first run.
    """
    if isinstance(runs, Result | str | PathLike):
        runs = [runs]
    given = runs.items() if isinstance(runs, Mapping) else [("", run) for run in runs]
    clouds, experiments = [], []
    for number, (name, run) in enumerate(given, start=1):
        record = (run if isinstance(run, Result) else open_run(Path(run))).record
        experiment = record.rebuild_experiment()
        name = name or str(record.path or experiment.name or f"run {number}")
        if not isinstance(experiment, ControlSweep):
            raise InputError(f"{name} is a {record.protocol} run; only control sweeps compare.")
        own = experiment.clouds(with_statement(record.points, record.device))
        clouds += [(name + words, cloud) for words, cloud in own.items()]
        experiments.append(experiment)
    if not experiments:
        raise InputError("There are no control sweeps to compare.")
    first = experiments[0]
    return volume.compare_sweeps(
        clouds,
        gamma=first.gamma if gamma is None else gamma,
        clipped=first.clipped if clipped is None else clipped,
        resamples=first.resamples if resamples is None else resamples,
    )
