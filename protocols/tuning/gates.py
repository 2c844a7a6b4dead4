"""Two-input Boolean gates, read from four static outputs."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from protocols.analysis.rows import entries, mean_response, voltages_of
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import PAPER_ROLES, ElectrodeName, Roles, require_distinct
from protocols.errors import InputError
from protocols.measurement import Point
from protocols.settings import Seconds, Voltage
from protocols.signals import Constant
from protocols.stimulus import Stimulus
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
    """A gate between the input and one control; the higher (signed) output means true.

    The score is (gap - noise) / (swing + noise). The gap is the lowest true output less the
    highest false one, the swing spans all four, and the noise is the standard error of the gap.
    An ideal gate scores 1, and a dead or inverted one -1.
    """

    kind: Literal["and", "or", "xor", "nand", "nor", "xnor"]
    second_input: ElectrodeName = "U4"
    input_levels: tuple[Voltage, Voltage] = (Thresholds(-2.0), Thresholds(2.0))
    """The voltages that mean false and true, on both inputs."""
    hold: Seconds | None = None
    """The length of one reading; by default the device's choice."""

    def inputs(self) -> frozenset[str]:
        return frozenset({self.second_input})

    def stimuli(
        self, capabilities: Capabilities, roles: Roles = PAPER_ROLES, *, final: bool
    ) -> list[Stimulus]:
        require_distinct(roles.uses | {"task.second_input": [self.second_input]}, roles.electrodes)
        levels = [capabilities.volts(level) for level in self.input_levels]
        if levels[0] == levels[1]:
            raise InputError("task.input_levels: false and true need two different voltages.")
        edges = None if self.hold is None else np.array([0.0, self.hold])
        return [
            rough_look(capabilities, roles, Constant(levels[first]), edges).with_signals(
                {self.second_input: levels[second]}
            )
            for first, second in _INPUTS
        ]

    def score(self, points: Sequence[Point]) -> Estimate:
        readings, errors = _readings(points)
        true = np.array(_OUTPUTS[self.kind], dtype=bool)
        lowest = np.flatnonzero(true)[np.argmin(readings[true])]
        highest = np.flatnonzero(~true)[np.argmax(readings[~true])]
        unit = np.eye(len(_INPUTS))
        gap, swing = unit[lowest] - unit[highest], unit[readings.argmax()] - unit[readings.argmin()]
        noise = math.sqrt(gap**2 @ errors**2)
        scale = swing @ readings + noise
        if scale == 0:
            return Estimate(-1.0, 0.0)
        value = (gap @ readings - noise) / scale
        # The noise is itself estimated, from the scatter of the batches.
        doubt = noise / math.sqrt(2 * max(len(points[0].trace.weights) - 1, 1))
        error = math.hypot(*((gap - value * swing) * errors), (1 + value) * doubt) / scale
        return Estimate(float(value), float(error))

    def aim(self) -> str:
        return f"every true output above every false one by {_REQUIRED_MARGIN:g} standard errors"

    def passes(self, points: Sequence[Point]) -> bool:
        return self._margin(points) >= _REQUIRED_MARGIN

    def findings(self, tuned: Sequence[Point], untuned: Sequence[Point]) -> dict[str, Any]:
        readings, errors = _readings(tuned)
        outputs, quantity = _OUTPUTS[self.kind], str(tuned[0].trace.quantity)
        rows = [
            {
                "inputs": list(_INPUTS[row]),
                "output": outputs[row],
                "bias": float(tuned[row].stimulus.drive.at(0.0)),
                "controls": list(tuned[row].stimulus.controls),
                "voltages": voltages_of(tuned[row]),
                **entries(quantity, Estimate(readings[row], errors[row])),
            }
            for row in sorted(range(len(_INPUTS)), key=_INPUTS.__getitem__)
        ]
        true = np.array(outputs, dtype=bool)
        return {
            "first_input": tuned[0].stimulus.roles.input,
            "second_input": self.second_input,
            "input_levels": [rows[0]["bias"], rows[-1]["bias"]],
            "truth_table": rows,
            f"decision_{quantity}": float(readings[true].min() + readings[~true].max()) / 2,
            "margin": self._margin(tuned),
        }

    def _margin(self, points: Sequence[Point]) -> float:
        """Return the least lead of a true output over a false one, in standard errors."""
        readings, errors = _readings(points)
        true = np.array(_OUTPUTS[self.kind], dtype=bool)
        leads = np.subtract.outer(readings[true], readings[~true])
        noise = np.hypot.outer(errors[true], errors[~true])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(leads == 0, 0.0, leads / noise).min())


def _readings(points: Sequence[Point]) -> tuple[Floats, Floats]:
    """Return the four outputs and their errors; no error is below one counted electron."""
    readings, errors = np.array([mean_response(point.trace) for point in points]).T
    return readings, errors
