"""Two-input Boolean gates, read from four direct currents."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.errors import InputError
from protocols.experiments.dc import direct_current
from protocols.measurement import Point
from protocols.settings import Seconds, Voltage
from protocols.signals import Constant
from protocols.stimulus import ELECTRODES, ControlName, Stimulus
from protocols.trace import Estimate
from protocols.tuning.task import Task, rough_look
from protocols.units import Thresholds

# The second input changes once only, since a rig moves its controls slowly.
_INPUTS = ((0, 0), (1, 0), (1, 1), (0, 1))
_OUTPUTS = {
    "and": (0, 0, 1, 0),
    "or": (0, 1, 1, 1),
    "xor": (0, 1, 0, 1),
    "nand": (1, 1, 0, 1),
    "nor": (1, 0, 0, 0),
    "xnor": (1, 0, 1, 0),
}
_REQUIRED_MARGIN = 5.0


class Gate(Task):
    """A gate whose inputs are U0 and one control; the higher (signed) current means true.

    The score is (gap - noise) / (swing + noise). The gap is the lowest true output less the
    highest false one, the swing spans all four, and the noise is the standard error of the gap.
    An ideal gate scores 1, and a dead or inverted one -1.
    """

    kind: Literal["and", "or", "xor", "nand", "nor", "xnor"]
    second_input: ControlName = "U4"
    input_levels: tuple[Voltage, Voltage] = (Thresholds(-2.0), Thresholds(2.0))
    """The voltages that mean false and true, on both inputs."""
    hold: Seconds | None = None
    """The length of one reading; by default the device's choice."""

    def inputs(self) -> frozenset[int]:
        return frozenset({ELECTRODES.index(self.second_input)})

    def stimuli(self, capabilities: Capabilities, *, final: bool) -> list[Stimulus]:
        levels = [capabilities.volts(level) for level in self.input_levels]
        if levels[0] == levels[1]:
            raise InputError("task.input_levels: false and true need two different voltages.")
        edges = None if self.hold is None else np.array([0.0, self.hold])
        stimuli = []
        for first, second in _INPUTS:
            look = rough_look(capabilities, Constant(levels[first]), edges)
            voltages = list(look.voltages)
            voltages[ELECTRODES.index(self.second_input)] = Constant(levels[second])
            stimuli.append(look.replace(voltages=tuple(voltages)))
        return stimuli

    def score(self, points: Sequence[Point]) -> Estimate:
        currents, errors = _currents(points)
        true = np.array(_OUTPUTS[self.kind], dtype=bool)
        lowest = np.flatnonzero(true)[np.argmin(currents[true])]
        highest = np.flatnonzero(~true)[np.argmax(currents[~true])]
        unit = np.eye(len(_INPUTS))
        gap, swing = unit[lowest] - unit[highest], unit[currents.argmax()] - unit[currents.argmin()]
        noise = math.sqrt(gap**2 @ errors**2)
        scale = swing @ currents + noise
        if scale == 0:
            return Estimate(-1.0, 0.0)
        value = (gap @ currents - noise) / scale
        # The noise is itself estimated, from the scatter of the batches.
        doubt = noise / math.sqrt(2 * max(len(points[0].trace.weights) - 1, 1))
        error = math.hypot(*((gap - value * swing) * errors), (1 + value) * doubt) / scale
        return Estimate(float(value), float(error))

    def aim(self) -> str:
        return f"every true output above every false one by {_REQUIRED_MARGIN:g} standard errors"

    def passes(self, points: Sequence[Point]) -> bool:
        return self._margin(points) >= _REQUIRED_MARGIN

    def findings(self, tuned: Sequence[Point], untuned: Sequence[Point]) -> dict[str, Any]:
        currents, errors = _currents(tuned)
        outputs = _OUTPUTS[self.kind]
        rows = [
            {
                "inputs": list(_INPUTS[row]),
                "output": outputs[row],
                "bias": float(tuned[row].stimulus.drive.at(0.0)),
                "controls": list(tuned[row].stimulus.controls),
                "current": float(currents[row]),
                "current_error": float(errors[row]),
            }
            for row in sorted(range(len(_INPUTS)), key=_INPUTS.__getitem__)
        ]
        true = np.array(outputs, dtype=bool)
        return {
            "first_input": ELECTRODES[0],
            "second_input": self.second_input,
            "input_levels": [rows[0]["bias"], rows[-1]["bias"]],
            "truth_table": rows,
            "decision_current": float(currents[true].min() + currents[~true].max()) / 2,
            "margin": self._margin(tuned),
        }

    def _margin(self, points: Sequence[Point]) -> float:
        """Return the least lead of a true output over a false one, in standard errors."""
        currents, errors = _currents(points)
        true = np.array(_OUTPUTS[self.kind], dtype=bool)
        leads = np.subtract.outer(currents[true], currents[~true])
        noise = np.hypot.outer(errors[true], errors[~true])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(leads == 0, 0.0, leads / noise).min())


def _currents(points: Sequence[Point]) -> tuple[Floats, Floats]:
    """Return the four currents and their errors in A; no error is below one counted electron."""
    currents, errors = np.array([direct_current(point.trace) for point in points]).T
    return currents, errors
