"""Tasks that shape the response to a sine drive, up to scale and offset."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from protocols.analysis.harmonics import DEFAULT_HARMONICS, spectrum
from protocols.analysis.noise import estimate_of, mean_and_replicas
from protocols.analysis.rows import entries
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import PAPER_ROLES, Roles
from protocols.errors import InputError
from protocols.experiments.sine import Frequency, Magnitude
from protocols.measurement import Point
from protocols.settings import Number, source_file
from protocols.signals import Piecewise, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Estimate
from protocols.tuning.task import Task, rough_look
from protocols.units import Thresholds

logger = logging.getLogger(__name__)

_SAMPLES = 40
_MAX_ROWS = 10_000
_DOUBLING = 3.0
# A doubler is spoilt most by what is left of the drive, so A_1 counts this many times.
_LEAK_WEIGHT = 2.0
# A response below this share of its own mean is rounding.
_ROUNDING = 1e-9


class SineTask(Task):
    """The drive that all shaping tasks share."""

    amplitude: Magnitude = Thresholds(3.0)
    frequency: Frequency = 5e6

    default_evaluations: ClassVar[int] = 2000

    def stimuli(
        self, capabilities: Capabilities, roles: Roles = PAPER_ROLES, *, final: bool
    ) -> list[Stimulus]:
        drive = Sinusoid(capabilities.volts(self.amplitude), self.frequency)
        if not drive.amplitude:
            raise InputError("task.amplitude: there is no response to shape; give one above zero.")
        return [
            rough_look(
                capabilities, roles, drive, np.linspace(0.0, 1 / self.frequency, _SAMPLES + 1)
            )
        ]

    def aim(self) -> float | str:
        return 0.95

    def findings(self, tuned: Sequence[Point], untuned: Sequence[Point]) -> dict[str, Any]:
        low, high = tuned[0].stimulus.drive.extremes()
        return {
            "frequency": self.frequency,
            "drive_amplitude": (high - low) / 2,
            **entries("amplitude", spectrum(tuned[0].trace).amplitudes),
        }


class HarmonicPattern(SineTask):
    """Scored by the share of the first nine harmonics' power that follows a pattern; 1 is all."""

    kind: Literal["doubler", "harmonics"]
    pattern: Annotated[
        tuple[Annotated[Number, Field(ge=0, le=1e100)], ...], Field(max_length=DEFAULT_HARMONICS)
    ] = ()
    """The relative amplitudes A_1, A_2, ...; those left out are wanted to be zero."""

    @model_validator(mode="after")
    def _has_a_pattern(self) -> Self:
        if self.kind == "doubler" and self.pattern:
            raise ValueError('a doubler has its own pattern; write kind = "harmonics" to give one')
        if self.kind == "harmonics" and not any(self.pattern):
            raise ValueError("needs a pattern that is not all zero, such as pattern = [0, 0, 1]")
        return self

    def wanted(self) -> Floats:
        """Return the pattern over all harmonics, with unit norm."""
        pattern = np.array(self.pattern or (0.0, 1.0))
        return np.pad(pattern, (0, DEFAULT_HARMONICS - len(pattern))) / math.hypot(*pattern)

    def score(self, points: Sequence[Point]) -> Estimate:
        harmonics = spectrum(points[0].trace)
        amplitudes = np.abs(harmonics.phasors)
        if self.kind == "doubler":
            amplitudes[:, 0] *= _LEAK_WEIGHT
        return _alignment(amplitudes, self.wanted(), harmonics.offsets[0])

    def aim(self) -> float | str:
        if self.kind == "doubler":
            return f"A_2 above {_DOUBLING:g} A_1 by 2 standard errors"
        return super().aim()

    def passes(self, points: Sequence[Point]) -> bool:
        harmonics = spectrum(points[0].trace)
        amplitudes = np.abs(harmonics.phasors)
        lead = estimate_of(amplitudes[:, 1] - _DOUBLING * amplitudes[:, 0])
        return bool(lead.value > max(2 * lead.error, _ROUNDING * abs(harmonics.offsets[0])))


class TargetWaveform(SineTask):
    """Scored by R^2 between the current and one period of a target; the scale may be negative."""

    kind: Literal["rectifier", "waveform"]
    table: str | None = None
    """A file whose last column gives `levels`; a record keeps the levels themselves."""
    levels: Annotated[tuple[Number, ...], Field(max_length=_MAX_ROWS)] = ()
    """The target at evenly spaced phases from the drive's rising zero, without the end point."""

    @model_validator(mode="before")
    @classmethod
    def _read_the_table(cls, values: Any, info: ValidationInfo) -> Any:
        if not isinstance(values, Mapping) or not isinstance(values.get("table"), str | Path):
            return values
        source = source_file(info)
        if values.get("levels") is not None:
            if source:
                raise ValueError("give either table or levels, not both")
            return values
        path = (source.parent if source else Path()) / Path(values["table"]).expanduser()
        return {**values, "table": str(values["table"]), "levels": _read_levels(path)}

    @model_validator(mode="after")
    def _has_a_target(self) -> Self:
        if self.kind == "rectifier" and self.levels:
            raise ValueError('a rectifier has its own target; write kind = "waveform" to give one')
        if self.kind == "waveform" and len(set(self.levels)) < 2:
            raise ValueError('needs a target that varies: give table = "FILE.csv", or levels')
        return self

    def wanted(self) -> Floats:
        """Return the target's mean in each sample, less its offset and with unit norm."""
        rectified = np.maximum(np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False)), 0)
        levels = np.array(self.levels or rectified)
        levels = np.append(levels, levels[0]) / np.abs(levels).max()
        shape = Piecewise(np.linspace(0, 1, len(levels)), levels, "linear")
        samples = shape.mean(np.linspace(0, 1, _SAMPLES + 1))
        samples -= samples.mean()
        return samples / (np.linalg.norm(samples) or 1.0)

    def score(self, points: Sequence[Point]) -> Estimate:
        currents = mean_and_replicas(points[0].trace)
        offsets = currents.mean(axis=1, keepdims=True)
        return _alignment(currents - offsets, self.wanted(), offsets[0, 0])

    def findings(self, tuned: Sequence[Point], untuned: Sequence[Point]) -> dict[str, Any]:
        inverted = bool(tuned[0].trace.response @ self.wanted() < 0)
        return super().findings(tuned, untuned) | {"inverted": inverted}


def _alignment(stack: Floats, wanted: Floats, offset: float) -> Estimate:
    """Return the squared cosine between a stack of vectors and a unit vector.

    Noise is left in the denominator on purpose, so that a faint response scores low.
    """
    power = np.sum(stack**2, axis=-1)
    if power.min() <= (_ROUNDING * offset) ** 2:
        return Estimate(0.0, 0.0)
    value, error = estimate_of((stack @ wanted) ** 2 / power)
    return Estimate(float(value), float(error))


def _read_levels(path: Path) -> list[float]:
    from protocols.formats import read_table

    table = read_table(path)
    for warning in table.warnings:
        logger.warning("%s", warning)
    named = table.find("time", "phase")
    others = [column for column in table.columns if column is not named and column.text is None]
    columns = [named, *others] if named else others
    if not others or len(columns) > 2 or not 2 <= len(table) <= _MAX_ROWS:
        raise InputError(
            f"{table.source} has {len(table):,} rows of {table.labels}. A target has 2 to "
            f"{_MAX_ROWS:,} rows of one column of levels, perhaps after a time or phase."
        )
    *axis, levels = (table.numbers(column, column.unit) for column in columns)
    steps = np.diff(axis[0]) if axis else np.ones(1)
    usual = np.median(steps)
    if (uneven := (steps <= 0) | (np.abs(steps - usual) > 0.05 * usual)).any():
        raise InputError(
            f"{table.where(int(uneven.argmax()) + 1)}: column {columns[0].name!r} does not rise in "
            "even steps. Give the target at evenly spaced points of one period."
        )
    return levels.tolist()
