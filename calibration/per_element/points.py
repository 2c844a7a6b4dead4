"""The static currents that a fit of every element uses, and those that it keeps aside."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from calibration.data import Data, Observation
from protocols.analysis.partial import lacks_mean
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.stimulus import Observable
from protocols.units import format_quantity
from twin.fit_settings import FittedRange
from twin.sensitivity import Conditions, Flags, Indices

FEWEST_SETTINGS = 40
HELD_OUT_SHARE = 0.1
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 10, 400
# An output and a temperature with this many points have a typical current of their own.
_FEWEST_IN_A_GROUP = 20
# A fit expects to miss by about this share of a point's scale; larger errors lower its weight.
_USUAL_MISS = 0.05
# In V. Settings that differ by less are the same, as a source's read-back may.
_SAME_VOLTAGE = 1e-5


@dataclass(frozen=True, eq=False)
class Points:
    """Measured currents with their standard errors, in A."""

    conditions: Conditions
    current: Floats
    error: Floats
    scale: Floats
    """What a fit divides each point's miss by. It grows only slowly with the current, since
    the largest currents say the most about higher voltages."""

    @classmethod
    def of(cls, conditions: Conditions, current: Floats, error: Floats) -> Self:
        """Return points with the scale of each."""
        typical = np.full(len(current), _typical(current))
        groups = _labels([conditions.output, np.rint(np.log2(conditions.temperature + 1))])
        for group in np.flatnonzero(np.bincount(groups) >= _FEWEST_IN_A_GROUP):
            alike = groups == group
            typical[alike] = np.maximum(_typical(current[alike]), typical[alike] / 10)
        scale = np.sqrt(typical * (0.8 * typical + 0.2 * np.abs(current)))
        return cls(conditions, current, error, np.hypot(scale, error / _USUAL_MISS))

    def __len__(self) -> int:
        return len(self.current)

    def __getitem__(self, rows: Indices | Flags | slice) -> Self:
        return type(self)(
            self.conditions[rows], self.current[rows], self.error[rows], self.scale[rows]
        )

    def sample(self, most: int, generator: np.random.Generator) -> Self:
        """Return up to `most` points, in a random order."""
        return self[generator.permutation(len(self))[:most]]

    @cached_property
    def settings(self) -> Indices:
        """A number for each point, shared by those that repeat one setting."""
        at = self.conditions
        voltages, warmth = np.rint(at.voltages / _SAME_VOLTAGE), np.log(at.temperature + 0.1)
        return _labels([*voltages.T, np.rint(20 * warmth), at.output, *at.floating.T])

    @property
    def setting_count(self) -> int:
        """How many different settings there are."""
        return int(self.settings.max()) + 1

    def held_out(self, generator: np.random.Generator) -> Flags:
        """Choose the points to keep out of the fit; the repeats of a setting stay together."""
        count = self.setting_count
        wanted = int(np.clip(HELD_OUT_SHARE * count, _FEWEST_HELD_OUT, _MOST_HELD_OUT))
        return np.isin(self.settings, generator.permutation(count)[:wanted])

    def ranges(self, names: Sequence[str]) -> tuple[FittedRange, ...]:
        """Return the voltages that each electrode had while it was connected."""
        columns = zip(names, self.conditions.voltages.T, self.conditions.floating.T, strict=True)
        return tuple(
            FittedRange(electrode=name, lowest=levels[~off].min(), highest=levels[~off].max())
            for name, levels, off in columns
            if not off.all()
        )


def static_points(data: Data, names: Sequence[str], temperature: float) -> tuple[Points, list[str]]:
    """Return the steady currents among some data, and what a reader must know about them.

    `temperature` stands in where a point states none.
    """
    used = [each for each in data.observations if _is_steady_current(each)]
    if not used:
        raise InputError(
            "A fit of every element needs steady currents, and these data hold none: only waves, "
            "pulses or voltages. Measure a survey, or fit the three parameters of a uniform twin."
        )
    stimuli = [each.probe.stimulus for each in used]
    conditions = Conditions(
        np.array(
            [[levels.get(name, 0.0) for name in names] for levels in (s.levels for s in stimuli)]
        ),
        np.array([temperature if s.temperature is None else s.temperature for s in stimuli], float),
        np.array([names.index(stimulus.roles.output) for stimulus in stimuli]),
        np.array([[name in stimulus.roles.floating for name in names] for stimulus in stimuli]),
    )
    current = np.array([each.value[0] - each.probe.chain.offset for each in used])
    if not np.ptp(current):
        raise InputError(
            f"Every current is {format_quantity(current[0], 'A')}, so there is nothing to fit. "
            "Check the wiring, or use voltages large enough to lift the blockade."
        )
    points = Points.of(conditions, current, np.sqrt(data.only(used).variance))
    if (count := points.setting_count) < FEWEST_SETTINGS:
        raise InputError(
            f"The data hold {count} different settings, too few to fit every element: it takes at "
            f"least {FEWEST_SETTINGS}, and about 1,000 for a good twin. Measure a survey, or fit "
            "the three parameters of a uniform twin."
        )
    skipped = Counter(each.source for each in data.observations if not _is_steady_current(each))
    warnings = [
        f"{count} readings of {data.names[source]} are no steady currents, and are not used."
        for source, count in skipped.items()
    ]
    return points, warnings + _coverage_warnings(points, names)


def _is_steady_current(observation: Observation) -> bool:
    is_current = observation.probe.stimulus.roles.read is Observable.CURRENT
    return observation.probe.is_direct and is_current and not lacks_mean(observation.point.trace)


def _coverage_warnings(points: Points, names: Sequence[str]) -> list[str]:
    at = points.conditions
    is_still = np.ptp(at.voltages, axis=0) < _SAME_VOLTAGE
    is_idle = at.floating.all(axis=0) | np.isin(np.arange(len(names)), at.output)
    warnings = []
    if still := [name for name, flag in zip(names, is_still & ~is_idle, strict=True) if flag]:
        verb, their = ("moves", "its") if len(still) == 1 else ("move", "their")
        warnings.append(
            f"{', '.join(still)} never {verb} in the data, so the twin can only guess {their} "
            "effect, and the held-out points do not test that guess. A survey moves them all."
        )
    moving = at.voltages[:, ~is_still]
    # Points that fill a box have as many different levels on each electrode as along any other.
    levels = [len(np.unique(np.rint(column / _SAME_VOLTAGE))) for column in moving.T]
    directions = np.linalg.matrix_rank(moving - moving[0], rtol=0.02) if levels else 0
    if directions < len(levels) or (len(levels) > 1 and min(levels) < 10):
        warnings.append(
            "The data lie on a few curves, and so do the held-out points. Away from those curves "
            "the twin may miss by far more than its errors say. A survey fills the space between."
        )
    return warnings


def _typical(current: Floats) -> float:
    """Return about the root mean square, unmoved by a few wild values."""
    sizes = np.abs(current)
    capped = np.minimum(sizes, np.quantile(sizes, 0.98, method="lower"))
    return float(np.sqrt(np.mean(capped**2)) or sizes.max() / 4)


def _labels(columns: Sequence[Floats | Indices]) -> Indices:
    # Adding zero turns -0.0 into 0.0, which compare as different rows.
    return np.unique(np.column_stack(columns) + 0.0, axis=0, return_inverse=True)[1].ravel()
