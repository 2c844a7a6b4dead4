"""The `control_sweep` protocol: how far random control voltages move the harmonics."""

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from protocols.analysis.harmonics import Spectrum, spectrum
from protocols.analysis.noise import estimate_of
from protocols.analysis.rows import (
    Row,
    at_temperature,
    averaging_warnings,
    entries,
    first_and_all,
    grouped,
)
from protocols.analysis.volume import (
    FEATURE_HARMONICS,
    GAMMA_RANGE,
    MAX_RESAMPLES,
    HarmonicFeatures,
    Scale,
    cloud_warnings,
    features,
    measure_cloud,
)
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.errors import InputError
from protocols.experiment import Analysis, Plan
from protocols.experiments.sine import (
    SINE_UNITS,
    Frequency,
    SineDriven,
    frequency_of,
    sine_row,
    thd_warnings,
)
from protocols.experiments.sizes import check_size
from protocols.measurement import Point
from protocols.settings import Count, Integer, Number, OneOrMany, Seed, Voltage
from protocols.stimulus import CONTROLS
from protocols.units import Thresholds, format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record


class ControlSweep(SineDriven):
    """Drive a sine under many random control sets, and report the volume V_eff that they reach.

    Every frequency and temperature gets the same control sets, drawn around `controls`.
    """

    protocol: Literal["control_sweep"] = "control_sweep"
    frequency: OneOrMany[Frequency]
    configurations: Count = 1000
    control_range: Annotated[OneOrMany[Voltage], Field(max_length=2)] = (Thresholds(5.0),)
    """The largest step to either side of `controls`, or the lowest and the highest step."""
    gamma: Annotated[Number, Field(ge=GAMMA_RANGE[0], le=GAMMA_RANGE[1])] = 1.0
    """The radius of the balls, in median pair distances."""
    seed: Seed = 0
    """Fixes the control sets."""
    clipped: bool = False
    """Also report the volume inside the bounding box of the features."""
    resamples: Annotated[Integer, Field(ge=0, le=MAX_RESAMPLES)] = 0
    """Also report the mean and scatter of this many resampled sweeps."""

    @model_validator(mode="after")
    def _can_be_analysed(self) -> Self:
        check_size(self, self.configurations * len(self.frequency), self.periods or 1)
        needed = 2 * FEATURE_HARMONICS + 1
        if (self.samples_per_period or needed) < needed:
            raise ValueError(
                f"samples_per_period: V_eff needs {FEATURE_HARMONICS} harmonics; "
                f"take {needed} samples or more"
            )
        return self

    def plan(self, capabilities: Capabilities) -> Plan:
        conditions = product(self.temperatures(), self.frequency, self._control_sets(capabilities))
        yield [
            self.request(self.stimulus(capabilities, frequency, temperature, draw, controls))
            for draw, (temperature, frequency, controls) in enumerate(conditions)
        ]

    def expected_points(self, capabilities: Capabilities) -> int:
        return self.configurations * len(self.frequency) * len(self.temperatures())

    def clouds(self, points: Sequence[Point]) -> dict[str, HarmonicFeatures]:
        """Return the cloud of each frequency and temperature, for `compare_sweeps`.

        The keys are words such as " at 26 MHz" to append to a name; "" if there is only one.
        """
        return {
            words: HarmonicFeatures.from_features(
                self._features(one, self.spectrum(one)) for one in own
            )
            for words, own in self._groups(points).items()
        }

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.control_sweep import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        rows, clouds = {}, {}
        for words, own in self._groups(points).items():
            rows[words], clouds[words] = self._rows_and_cloud(own)
        all_rows = [row for own_rows in rows.values() for row in own_rows]
        scale = Scale.of(list(clouds.values()), self.gamma)
        summaries, warnings = [], averaging_warnings(points) + thd_warnings(all_rows)
        for words, cloud in clouds.items():
            volumes = measure_cloud(cloud, scale, self.clipped, self.resamples)
            warnings += cloud_warnings(cloud, volumes, f"the sweep{words}")
            first = rows[words][0] if points else {}
            condition = {key: first.get(key) for key in ("frequency", "temperature")}
            summaries.append(condition | volumes | _thd_distribution(rows[words]))
        summary = {"radius": scale.radius, "gamma": self.gamma} | first_and_all(summaries)
        return Analysis(all_rows, summary, warnings, SINE_UNITS | {"controls": "V"})

    def _control_sets(self, capabilities: Capabilities) -> Floats:
        bounds = [capabilities.volts(bound) for bound in self.control_range]
        low, high = bounds if len(bounds) == 2 else (-bounds[0], bounds[0])
        if low > high:
            raise InputError(
                f"control_range runs from {format_quantity(low, 'V')} down to "
                f"{format_quantity(high, 'V')}. Give one positive voltage, or the lower one first."
            )
        shape = (self.configurations, len(CONTROLS))
        steps = np.random.default_rng(self.seed).uniform(low, high, shape)
        return np.array(self.control_levels(capabilities)) + steps

    def _groups(self, points: Sequence[Point]) -> dict[str, list[Point]]:
        def words(point: Point) -> str:
            frequency = format_quantity(frequency_of(point.stimulus), "Hz")
            temperature = at_temperature(point.stimulus.temperature)
            return (f" at {frequency}" if len(self.frequency) > 1 else "") + (
                temperature if len(self.temperatures()) > 1 else ""
            )

        return grouped(points, words) or {"": []}

    def _features(self, point: Point, harmonics: Spectrum) -> Floats:
        if self.harmonics < FEATURE_HARMONICS:
            harmonics = spectrum(point.trace, FEATURE_HARMONICS, frequency_of(point.stimulus))
        return features(harmonics)

    def _rows_and_cloud(self, points: Sequence[Point]) -> tuple[list[Row], HarmonicFeatures]:
        rows, stacks = [], []
        for point in points:
            harmonics = self.spectrum(point)
            stacks.append(self._features(point, harmonics))
            row = sine_row(point, harmonics) | {"controls": list(point.stimulus.controls)}
            rows.append(row | entries("feature", estimate_of(stacks[-1])))
        return rows, HarmonicFeatures.from_features(stacks)


def _thd_distribution(rows: Sequence[Row]) -> Row:
    values = [row["thd"] for row in rows if not math.isnan(row["thd"])]
    names = ("thd_5th_percentile", "thd_median", "thd_95th_percentile")
    return dict(zip(names, np.percentile(values or [math.nan], [5, 50, 95]).tolist(), strict=True))
