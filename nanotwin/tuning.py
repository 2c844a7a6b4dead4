"""Tune the controls of a twin or a chip."""

import logging
from collections.abc import Sequence
from inspect import signature
from pathlib import Path
from typing import Any

from instruments.chain import ChainSettings
from nanotwin.api import open_run, run
from nanotwin.loading import load_device, load_experiment
from nanotwin.result import Result
from protocols.device import Device
from protocols.electrodes import PAPER_CONTROLS
from protocols.errors import InputError
from protocols.experiment import Experiment
from protocols.stimulus import Stimulus
from protocols.tuning import Tune
from protocols.tuning.custom import Custom, ScoreFunction
from protocols.units import format_quantity

logger = logging.getLogger(__name__)


def tune(
    task: Tune | Path | str | None = None,
    device: Device | Path | str | None = None,
    out: Path | str | None = None,
    *,
    start: Result | Path | str | None = None,
    score: ScoreFunction | None = None,
    stimuli: Experiment | Sequence[Stimulus] | None = None,
    **options: Any,
) -> Result:
    """Search for the control voltages that solve a task; the verdict is in `Result.summary`.

    Parameters
    ----------
    task
        Such as ``Tune(task="xor")``, or the path of its TOML file. With `score`, it is optional
        and has no task of its own: ``Tune(evaluations=200)``.
    device, out
        As for `run`.
    start
        An earlier search, or the path of its record, whose controls are refined locally.
    score
        Your own task: a function of a list of traces that returns a number, higher for better,
        or that number and its standard error. It must give the same for the same traces.
    stimuli
        What is played to get those traces: stimuli, or an experiment such as ``DC(bias=...)``.
        Controls that they leave grounded are tuned.
    options
        Those of `run`: resume, dry_run, twin, workers, scheduler and progress. Any other replaces
        that key of the task, such as ``evaluations=200``.
    """
    chosen = device if isinstance(device, Device) else load_device(device)
    search = _load_search(task) if isinstance(task, Path | str) else task
    if score is not None or stimuli is not None:
        search = _with_own_task(search, score, stimuli, chosen)
    if not isinstance(search, Tune):
        raise InputError(f"The task is a Tune or a file's path, not {task!r:.60}.")
    keys = options.keys() - signature(run).parameters.keys()
    search = search.replace(**{key: options.pop(key) for key in keys})
    if start is not None:
        search = _refining(search, start if isinstance(start, Result) else open_run(start))
    _warn_of_a_partial_start(search, chosen)
    _warn_of_a_slow_amplifier(search, chosen)
    return run(search, device, out, **options)


def _load_search(path: Path | str) -> Tune:
    """Return the search that a TOML file describes."""
    search = load_experiment(path)
    if not isinstance(search, Tune):
        raise InputError(
            f'{path}: protocol: is "{search.protocol}", not "tune". Measure it with '
            "`nanotwin run`, or give a task such as examples/tune_xor.toml."
        )
    return search


def _with_own_task(
    search: Tune | None,
    score: ScoreFunction | None,
    stimuli: Experiment | Sequence[Stimulus] | None,
    device: Device,
) -> Tune:
    if not callable(score) or not stimuli:
        raise InputError("Your own task needs both a function as `score` and its `stimuli`.")
    search = Tune() if search is None else search
    if not isinstance(search, Tune) or not isinstance(search.task, Custom):
        raise InputError(
            "With `score`, give no task, or a Tune without one: Tune(evaluations=200)."
        )
    if isinstance(stimuli, Experiment):
        stimuli = [request.stimulus for request in next(stimuli.plan(device.capabilities))]
    return search.replace(task=Custom(kind="custom", played=stimuli, function=score))


def _refining(search: Tune, earlier: Result) -> Tune:
    """Return a search that starts at an earlier one's controls, with the same input volts."""
    source = earlier.path or "The start"
    if not isinstance(earlier.record.rebuild_experiment(), Tune):
        raise InputError(
            f"{source} is a {earlier.protocol} run; start from the record of a search."
        )
    controls = earlier.summary["control_voltages"]
    if controls is None:
        raise InputError(f"{source} holds no scored controls yet; resume it first.")
    if not earlier.complete:
        logger.warning("%s is incomplete; starting from its best controls so far.", source)
    if search.model_dump(mode="json")["task"] != earlier.record.experiment["task"]:
        logger.warning("%s was tuned with another [task], so it may be a poor start.", source)
    # The paper's controls stay a list, as in the unfinished records of earlier versions.
    moved = {name: level for name, level in controls.items() if level}
    start = list(controls.values()) if tuple(controls) == PAPER_CONTROLS else moved
    return search.replace(start=start, threshold=search.threshold or earlier.summary["threshold"])


def _warn_of_a_partial_start(search: Tune, device: Device) -> None:
    for name, (given, kept) in search.unused_start(device.capabilities).items():
        logger.warning(
            "%s is not tuned here, so it stays at %s although the start has %s. "
            "Set it in `controls` if the device reaches it.",
            name,
            *(format_quantity(level, "V") for level in (kept, given)),
        )


def _warn_of_a_slow_amplifier(search: Tune, device: Device) -> None:
    """Say so before the search, since tasks tuned on a twin tend to be far too fast for a rig."""
    if chain := device.settings().get("signal_chain"):
        stimulus = next(search.envelope(device.capabilities))
        if warning := ChainSettings(**chain).bandwidth_warning(stimulus):
            logger.warning("%s", warning)
