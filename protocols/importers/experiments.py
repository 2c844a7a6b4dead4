"""Describe imported points as the experiment that would have asked for them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from protocols.analysis.harmonics import DEFAULT_HARMONICS
from protocols.analysis.volume import FEATURE_HARMONICS
from protocols.catalog import experiment_class
from protocols.controls import NO_CONTROLS
from protocols.electrodes import PAPER_ROLES, Roles
from protocols.errors import InputError
from protocols.experiment import Experiment
from protocols.experiments.sizes import MAX_POINTS
from protocols.formats.wording import option
from protocols.importers.maps import map_or_survey, static_protocol
from protocols.importers.options import ImportOptions
from protocols.importers.segments import same_sine
from protocols.measurement import Point
from protocols.signals import Piecewise, Sinusoid

_MIN_CONTROL_SETS = 3


def experiment_of(
    protocol: str, points: list[Point], options: ImportOptions
) -> tuple[Experiment, list[Point]]:
    """Return the nearest experiment, and the points, which keep their own exact conditions."""
    stimuli = [point.stimulus for point in points]
    roles = stimuli[0].roles
    temperatures = list(dict.fromkeys(one.temperature for one in stimuli))
    keys: dict[str, Any] = _role_keys(roles)
    if protocol == "dc":
        protocol = options.protocol or static_protocol(stimuli)
    if protocol in ("sweep", "survey"):
        return map_or_survey(protocol, points, keys)
    keys["controls"] = _control_key(roles, stimuli[0].controls)
    if None not in temperatures and len(temperatures) * len(points) <= MAX_POINTS:
        keys["temperature"] = temperatures
    if protocol == "dc":
        controls = list(dict.fromkeys(one.controls for one in stimuli))
        keys["bias"] = list(dict.fromkeys(float(one.drive.at(0.0)) for one in stimuli))
        if len(keys["bias"]) * len(controls) * len(temperatures) <= MAX_POINTS:
            keys["controls"] = [_control_key(roles, levels) for levels in controls]
    elif protocol == "noise":
        shortest = min(stimuli, key=lambda stimulus: len(stimulus.edges))
        keys.pop("temperature", None)
        keys["bias"] = list(dict.fromkeys(float(one.drive.at(0.0)) for one in stimuli))
        keys |= {"duration": shortest.cycle_time, "samples": len(shortest.edges) - 1}
    elif protocol == "paired_pulse":
        keys |= {name: points[0].labels[name] for name in ("amplitude", "width")}
        keys["wait"] = list(dict.fromkeys(point.labels["wait"] for point in points))
        keys["blanking"] = options.blanking or 0.0
    elif isinstance(drive := stimuli[0].drive, Piecewise):
        signals = {name: stimuli[0].signal(name) for name in roles.controls}
        waves = {name: one.levels for name, one in signals.items() if isinstance(one, Piecewise)}
        held = [0.0 if name in waves else stimuli[0].levels[name] for name in roles.controls]
        keys |= {"times": drive.times, "voltages": drive.levels, "control_voltages": waves}
        keys["controls"] = _control_key(roles, held, without=waves)
    else:
        keys["amplitude"] = _sine(points[0]).amplitude
        keys["harmonics"] = options.harmonics or DEFAULT_HARMONICS
        if sweeps := _sweeps(points, options):
            protocol, points = "control_sweep", [one for sweep in sweeps for one in sweep]
            keys["volume_precision"] = None
            keys |= _sweep_keys(sweeps, len(keys.get("temperature", [None])))
        keys["frequency"] = list(dict.fromkeys(_sine(point).frequency for point in points))
    return experiment_class(protocol)(**keys), points


def _role_keys(roles: Roles) -> dict[str, Any]:
    """Return the keys of an experiment that differ from their defaults."""
    keys = {"input": roles.input, "output": roles.output, "floating": roles.floating}
    own = {key: value for key, value in keys.items() if value != getattr(PAPER_ROLES, key)}
    return own | {"read": str(roles.read)}


def _control_key(
    roles: Roles, levels: Sequence[float], without: Collection[str] = ()
) -> Sequence[float] | dict[str, float]:
    if roles.controls == PAPER_ROLES.controls:
        return levels
    pairs = zip(roles.controls, levels, strict=True)
    return {name: level for name, level in pairs if name not in without}


def _sine(point: Point) -> Sinusoid:
    drive = point.stimulus.drive
    assert isinstance(drive, Sinusoid)
    return drive


def _sweeps(points: Sequence[Point], options: ImportOptions) -> list[list[Point]]:
    """Return the points of each drive frequency if the controls were swept; otherwise none."""
    if options.protocol == "sine":
        return []
    sweeps: list[list[Point]] = []
    for point in points:
        sweep = next((one for one in sweeps if same_sine(_sine(one[0]), _sine(point))), None)
        if sweep is None:
            sweeps.append([point])
        else:
            sweep.append(point)
    sets = min(len({point.stimulus.controls for point in sweep}) for sweep in sweeps)
    resolved = min(len(point.trace.drive) for point in points) > 2 * FEATURE_HARMONICS
    first = _sine(points[0])
    is_level = all(
        same_sine(first, replace(_sine(sweep[0]), frequency=first.frequency)) for sweep in sweeps
    )
    if sets >= _MIN_CONTROL_SETS and resolved and is_level:
        return [_at_one_frequency(sweep) for sweep in sweeps]
    if options.protocol == "control_sweep":
        raise InputError(
            f"A control sweep needs one amplitude, {_MIN_CONTROL_SETS} or more control sets at "
            f"each frequency, and over {2 * FEATURE_HARMONICS} samples a period. "
            "Give the controls of each file in a manifest, or give "
            f"{option('protocol', 'sine')}."
        )
    return []


def _at_one_frequency(sweep: list[Point]) -> list[Point]:
    """Put the points of one generator setting on the mean of their fitted frequencies."""
    frequency = float(np.mean([_sine(point).frequency for point in sweep]))
    points = []
    for point in sweep:
        edges = np.linspace(0, 1 / frequency, len(point.trace.edges))
        drive = {str(point.stimulus.roles.input): replace(_sine(point), frequency=frequency)}
        stimulus = point.stimulus.with_signals(drive).replace(edges=tuple(edges))
        points.append(replace(point, stimulus=stimulus, trace=replace(point.trace, edges=edges)))
    return points


def _sweep_keys(sweeps: list[list[Point]], temperatures: int) -> dict[str, Any]:
    levels = [level for sweep in sweeps for point in sweep for level in point.stimulus.controls]
    return {
        "controls": NO_CONTROLS,
        "control_range": (min(levels), max(levels)),
        "configurations": max(max(map(len, sweeps)) // temperatures, 1),
    }
