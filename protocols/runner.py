"""Run an experiment on a device, storing each point as it finishes."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from protocols.device import Device, require_bearable_duration
from protocols.errors import InputError, InterruptedAtZero
from protocols.experiment import PROTOCOLS, Experiment, Plan
from protocols.measurement import Mapper, Point, Request, measure
from protocols.records import Record, read_record
from protocols.records.differences import differences
from protocols.records.encoding import as_stored
from protocols.records.files import require_new
from protocols.records.journal import journal_path, read_journal
from protocols.records.reading import belongs_to
from protocols.records.writing import Recorder, merge_journal, sole_writer

logger = logging.getLogger(__name__)

Progress = Callable[[int, int], None]
"""Is told how many points are done, and how many are expected."""

MAYBE_LIVE = "The electrodes were not confirmed at 0 V when this run stopped, and may be live."

PointCallback = Callable[[Point], None]
"""Is given each point once it is stored. An error in it is logged, and does not stop the run."""

# Another machine may round a threshold differently in its last digits.
_REPLAY_TOLERANCE = 1e-9


def run_experiment(
    experiment: Experiment,
    device: Device,
    out: Path | None,
    *,
    resume: bool = False,
    mapper: Mapper | None = None,
    progress: Progress | None = None,
    on_point: PointCallback | None = None,
) -> Record:
    """Check a whole experiment, then enter the device and measure it.

    Parameters
    ----------
    out
        The record to create; None keeps the run in memory.
    resume
        Continue the run in `out`, or start it if there is none yet.
    mapper
        Spreads the points over other processes; only for an independent device.
    """
    if mapper not in (None, map):
        require_independent(device)
    _check_destination(out, resume)
    check_experiment(experiment, device)
    if PROTOCOLS.find(experiment.protocol) is not type(experiment):
        logger.warning(
            "The protocol name %r is not that of %s alone, so a reopened record will not use this "
            "class. Give its `protocol` a default of its own.",
            experiment.protocol,
            type(experiment).__name__,
        )
    wanted = _blank_record(experiment, device, out)
    with nullcontext() if wanted.path is None else sole_writer(wanted.path):
        record, experiment = _starting_point(wanted, experiment, device, resume)
        if resume and not record.sessions:
            logger.warning("%s does not exist yet, so the run starts from its beginning.", out)
        for warning in record.warnings:
            logger.warning("%s", warning)
        if record.complete:
            return _wind_up(record, device)
        return _continue(record, experiment, device, mapper or map, progress, on_point)


def record_path(out: Path | None, *, resume: bool = False) -> Path:
    """Return `out` if it can name the record of a run, or raise `InputError`."""
    _check_destination(out, resume)
    if out is None:
        raise InputError("A stored run needs the path of its record.")
    return out


def check_start(experiment: Experiment, device: Device, out: Path, *, resume: bool = False) -> None:
    """Raise the `InputError` that a stored run would raise before its first point."""
    _check_destination(out, resume)
    check_experiment(experiment, device)
    if os.path.lexists(out):
        stored, experiment = _starting_point(
            _blank_record(experiment, device, out), experiment, device, resume
        )
        if not stored.complete:
            _replay(experiment.plan(device.capabilities), stored)


def check_experiment(experiment: Experiment, device: Device) -> None:
    """Raise `InputError` unless the device can play the whole experiment; touch no hardware."""
    capabilities = device.capabilities
    for stimulus in experiment.envelope(capabilities):
        device.check(stimulus)
        if not capabilities.simulated:
            require_bearable_duration(device.duration(stimulus))


def require_independent(device: Device) -> None:
    """Raise `InputError` unless copies of the device may work in other processes."""
    if not device.capabilities.independent:
        raise InputError(
            "This run cannot be spread over a cluster: a rig, a dry run and a twin with "
            'memory = "carried" each measure one point after another. Give no scheduler.'
        )


def _check_destination(out: Path | None, resume: bool) -> None:
    if resume and out is None:
        raise InputError(
            "Resuming needs the record to continue; name it with --out, or `out` in Python."
        )
    if out is not None and os.path.isdir(out):  # noqa: PTH112 (Path.is_dir raises on long names)
        raise InputError(f"{out} is a folder; name a file, such as {Path(out, 'run.h5')}.")


def _blank_record(experiment: Experiment, device: Device, out: Path | None) -> Record:
    return Record(
        path=None if out is None else Path(out),
        experiment=as_stored(experiment.model_dump(mode="json")),
        device=as_stored(device.settings()),
        simulated=device.capabilities.simulated,
        protocol_class=type(experiment),
    )


def _starting_point(
    wanted: Record, experiment: Experiment, device: Device, resume: bool
) -> tuple[Record, Experiment]:
    """Return the record to continue, and the experiment as that was started."""
    path = wanted.path
    if path is None:
        return wanted, experiment
    if not os.path.lexists(path):
        require_new(path)
        return wanted, experiment
    if not resume:
        raise InputError(
            f"{path} already exists, and nothing is overwritten. "
            "Choose another name, or finish an interrupted run with --resume."
        )
    stored = read_record(path)
    experiment = experiment.as_started(stored.experiment)
    restated = replace(
        stored,
        experiment=as_stored(experiment.restate(stored.experiment)),
        device=as_stored(device.restate(stored.device)),
    )
    _refuse_changes(restated, _blank_record(experiment, device, path))
    return replace(stored, protocol_class=wanted.protocol_class), experiment


def _refuse_changes(stored: Record, wanted: Record) -> None:
    changes: list[str] = []
    for part, kind in (("experiment", "protocol"), ("device", "kind")):
        before, now = getattr(stored, part), getattr(wanted, part)
        of_kind = list(differences(before.get(kind), now.get(kind), f"{part}.{kind}"))
        changes += of_kind or islice(differences(before, now, part), 5)
    if changes:
        raise InputError(
            f"{stored.path} cannot be resumed with other settings: {'; '.join(changes)} "
            "(numbers are in SI units). Undo the change, or start a new run under another name."
            + (f" {MAYBE_LIVE}" if stored.zero_confirmed is False else "")
        )


def _wind_up(record: Record, device: Device) -> Record:
    """Do what a run that has all its points may still owe: the ramp to zero, and its journal."""
    journal = None if record.path is None else read_journal(journal_path(record.path))
    is_outdated = journal is not None and belongs_to(journal, record)
    if not device.capabilities.simulated and not record.zero_confirmed:
        with device:
            record, is_outdated = replace(record, zero_confirmed=True), True
    if is_outdated:
        merge_journal(record)
    return record


def _continue(
    record: Record,
    experiment: Experiment,
    device: Device,
    mapper: Mapper,
    progress: Progress | None,
    on_point: PointCallback | None,
) -> Record:
    plan = experiment.plan(device.capabilities)
    group, points = _replay(plan, record)
    done = len(record.points)
    expected = experiment.expected_points(device.capabilities) if progress or record.path else 0
    report = progress or (lambda done, expected: None)
    report(done, max(expected, done))
    is_hardware = not device.capabilities.simulated
    recorder = Recorder(replace(record, zero_confirmed=False if is_hardware else None))
    measure_one = partial(measure, device)
    stopped_by: BaseException | None = None
    try:
        with device:
            try:
                if record.state:
                    device.restore_state(record.state)
                recorder.begin(device.details(), expected)
                while group is not None:
                    for point in mapper(measure_one, group[len(points) :]):
                        points.append(recorder.add(point, device.save_state()))
                        done += 1
                        report(done, max(expected, done))
                        on_point = on_point and _tell(on_point, points[-1])
                    group, points = _next_group(plan, points), []
                recorder.note(device.details())
                recorder.finish()
            except BaseException as error:
                stopped_by = error
                raise
    except BaseException as error:
        # A device that cannot confirm zero raises an error of its own in place of this one.
        if is_hardware and (error is stopped_by or isinstance(error, InterruptedAtZero)):
            recorder.confirm_zero()
        try:
            recorder.close(hurried=isinstance(error, KeyboardInterrupt))
        except (OSError, InputError):
            # What stopped the run matters more than this failure.
            logger.warning("Keep %s.journal beside the record: it holds the points.", record.path)
        raise
    if is_hardware:
        recorder.confirm_zero()
    recorder.close()
    return recorder.record


def _tell(callback: PointCallback, point: Point) -> PointCallback | None:
    """Give a point to a callback, and return the callback unless it has failed."""
    try:
        callback(point)
    except Exception as error:
        # A slip in a plotting script must not cost a night's measuring.
        logger.warning("on_point raised %r, and is not called again. The run goes on.", error)
        return None
    return callback


def _next_group(plan: Plan, points: Sequence[Point]) -> Sequence[Request] | None:
    try:
        return plan.send(points)
    except StopIteration:
        return None


def _replay(plan: Plan, record: Record) -> tuple[Sequence[Request] | None, list[Point]]:
    """Feed the stored points to a plan; return its open group and the points that it has."""
    group, position = next(plan, None), 0
    while group is not None:
        points = list(record.points[position : position + len(group)])
        for request, point in zip(group, points, strict=False):
            if request.stimulus != point.stimulus:
                _refuse_other_stimulus(record, point, request)
        if len(points) < len(group):
            return group, points
        group, position = _next_group(plan, points), position + len(points)
    return None, []


def _refuse_other_stimulus(record: Record, point: Point, request: Request) -> None:
    stored, planned = (as_stored(each.stimulus.to_dict()) for each in (point, request))
    if change := next(differences(stored, planned, "stimulus", _REPLAY_TOLERANCE), None):
        version = record.sessions[0]["software"]["nanotwin"]
        raise InputError(
            f"{record.path} cannot be resumed, since its points are now planned differently: "
            f"{change}. Use the files and the nanotwin ({version}) that started it, or start anew."
        )
