"""Describe static points on electrodes of any names as a map or as scattered points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from protocols.electrodes import PAPER_ELECTRODES
from protocols.experiment import Experiment
from protocols.experiments.survey import Survey
from protocols.experiments.sweep import Sweep
from protocols.experiments.sweep_axes import MAX_AXES, axes_of
from protocols.importers.shapes import is_static
from protocols.measurement import Point
from protocols.stimulus import Stimulus

# The share of its range by which a voltage that was read back may jitter.
_JITTER = 0.02


def static_protocol(stimuli: Sequence[Stimulus]) -> str:
    """Choose I-V curves, a map, or scattered points. Tables of U0 to U6 alone are always curves."""
    roles, levels = stimuli[0].roles, [stimulus.levels for stimulus in stimuli]
    courses = {name: np.array([each[name] for each in levels]) for name in levels[0]}
    moving = {name: course for name, course in courses.items() if not is_static(course)}
    if roles.input is not None and all(name in (roles.input, *PAPER_ELECTRODES) for name in moving):
        return "dc"
    # On a grid, most rows differ from the one before along a single axis.
    axes = {one.tobytes(): np.abs(np.diff(one)) > _JITTER * np.ptp(one) for one in moving.values()}
    is_grid = 0 < len(axes) <= MAX_AXES and np.median(np.sum(list(axes.values()), axis=0)) < 2
    is_warmed = not moving and len({stimulus.temperature for stimulus in stimuli}) > 1
    return "sweep" if is_grid or is_warmed else "survey"


def map_or_survey(
    protocol: str, points: list[Point], keys: dict[str, Any]
) -> tuple[Experiment, list[Point]]:
    """Return the sweep or the survey of static points; `keys` are those of their roles."""
    stimuli = [point.stimulus for point in points]
    first, roles = stimuli[0].levels, stimuli[0].roles
    temperatures = list(dict.fromkeys(one.temperature for one in stimuli))
    is_known = None not in temperatures
    if protocol == "survey":
        levels = np.array([list(one.levels.values()) for one in stimuli])
        bounds = zip(first, levels.min(axis=0).tolist(), levels.max(axis=0).tolist(), strict=True)
        box = {name: (low, high) for name, low, high in bounds if low < high}
        held = {name: level for name, level in first.items() if name not in (*box, roles.output)}
        keys |= {"points": max(len(points) // len(temperatures), 1), "controls": held}
        keys |= {"range": box} if box else {}
        return Survey(**keys, temperature=temperatures if is_known else None), points
    axes, points = axes_of(points)
    swept = [name for axis in axes for name in axis.electrode or ()]
    held = {name: first[name] for name in roles.controls if name not in swept}
    if roles.input is not None and roles.input not in swept:
        keys["bias"] = first[roles.input]
    if is_known and len(temperatures) == 1:
        keys["temperature"] = temperatures
    return Sweep(**keys, axes=axes, controls=held), points
