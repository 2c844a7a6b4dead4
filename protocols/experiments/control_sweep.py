"""The `control_sweep` protocol: how far random control voltages move the harmonics."""

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from protocols.analysis.rows import (
    CONTROLS_COLUMN,
    TEMPERATURE_COLUMN,
    Row,
    at_temperature,
    first_and_all,
    grouped,
)
from protocols.analysis.sine_metrics import (
    SineMetrics,
    corrected_column,
    frequency_of,
    sine_columns,
    sine_warnings,
)
from protocols.analysis.stability import STABILITY_COLUMNS, Stability, check_stability
from protocols.analysis.sweep_metrics import (
    chip_cloud,
    corrected_volumes,
    drift_of,
    feature_entries,
    recorded_cloud,
    relative_volumes,
    with_feature_harmonics,
)
from protocols.analysis.volume import (
    FEATURE_HARMONICS,
    GAMMA_RANGE,
    MAX_RESAMPLES,
    RELATIVE_COLUMNS,
    SCALE_COLUMNS,
    VOLUME_COLUMNS,
    HarmonicFeatures,
    Scale,
    cloud_warnings,
    measure_cloud,
)
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import ElectrodeName, require_distinct
from protocols.errors import InputError
from protocols.experiment import Analysis
from protocols.experiments.references import Referenced, without_references
from protocols.experiments.sine import Frequency, SineDriven
from protocols.experiments.sizes import check_size
from protocols.measurement import Point, Request
from protocols.results import Chart, Column, Curve
from protocols.settings import Count, Integer, Number, OneOrMany, Seed, Voltage
from protocols.units import Thresholds, format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_FEATURES = Column(
    "features", list[float], "", "(A_m / A_1)(cos, sin)(phi_m - m phi_1), m = 2 to 5", error=True
)
_PERCENTILES = {"thd_5th_percentile": 5, "thd_median": 50, "thd_95th_percentile": 95}


class ControlSweep(Referenced, SineDriven):
    """Drive a sine under many random control sets, and report the volume V_eff that they reach.

    Every frequency and temperature gets the same control sets, drawn around `controls`.
    """

    columns = (
        *sine_columns(),
        CONTROLS_COLUMN,
        Column("voltages", dict[str, float], "V", "The same by name"),
        _FEATURES,
        corrected_column(_FEATURES),
    )
    summary_columns = (
        *SCALE_COLUMNS,
        Column("frequency", float, "Hz", "Of the drive"),
        TEMPERATURE_COLUMN,
        *VOLUME_COLUMNS,
        *RELATIVE_COLUMNS,
        *(Column(name, float, "", "Over the control sets") for name in _PERCENTILES),
        corrected_column(VOLUME_COLUMNS[1]),
        Column("corrected_noise_volume", float, "", "What noise alone would give of that"),
        Column("corrected_radius", float, "", "The radius of that volume"),
        *STABILITY_COLUMNS,
    )

    protocol: Literal["control_sweep"] = "control_sweep"
    frequency: OneOrMany[Frequency]
    configurations: Count = 1000
    control_range: Annotated[OneOrMany[Voltage], Field(max_length=2)] = (Thresholds(5.0),)
    """The largest step to either side of `controls`, or the lowest and the highest step."""
    swept: OneOrMany[ElectrodeName] | None = None
    """The controls to vary; by default all that the device can move."""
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

    def requests(self, capabilities: Capabilities) -> list[Request]:
        conditions = product(self.temperatures(), self.frequency, self._control_sets(capabilities))
        return [
            self.request(self.stimulus(capabilities, frequency, temperature, draw, controls))
            for draw, (temperature, frequency, controls) in enumerate(conditions)
        ]

    def expected_points(self, capabilities: Capabilities) -> int:
        if self.reference_every:
            return super().expected_points(capabilities)
        return self.configurations * len(self.frequency) * len(self.temperatures())

    def clouds(self, points: Sequence[Point]) -> dict[str, HarmonicFeatures]:
        """Return the chip's own features at each frequency and temperature, for a comparison.

        The keys are words such as " at 26 MHz" to append to a name; "" if there is only one.
        """
        stability, metrics = check_stability(points), self.metrics(without_references(points))
        drift = drift_of(stability, self.metrics(stability.witnesses))
        sweeps = self._sweeps([with_feature_harmonics(one) for one in metrics])
        return {words: chip_cloud(sweep, drift) for words, sweep in sweeps.items()}

    @property
    def needed_harmonics(self) -> int:
        return max(self.harmonics, FEATURE_HARMONICS)

    def charts(self) -> Sequence[Chart]:
        by = ("frequency", "temperature")
        return [
            Curve("THD", "#", "thd", by, joined=False),
            Curve("Second harmonic", "features.0", "features.1", by, joined=False),
            Curve("Third harmonic", "features.2", "features.3", by, joined=False),
        ]

    def own_figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.control_sweep import figures

        return figures(record, analysis)

    def analyse_measured(self, points: Sequence[Point], stability: Stability) -> Analysis:
        metrics, drift = (
            self.metrics(points),
            drift_of(stability, self.metrics(stability.witnesses)),
        )
        featured = [with_feature_harmonics(one) for one in metrics]
        rows = {
            own: one.row | _controls(one.point) | feature_entries(own)
            for one, own in zip(metrics, featured, strict=True)
        }
        sweeps = self._sweeps(featured)
        clouds = [recorded_cloud(sweep, drift) for sweep in sweeps.values()]
        scale = Scale.of(clouds, self.gamma)
        corrected = corrected_volumes(list(sweeps.values()), self.gamma, drift)
        relative = relative_volumes(list(sweeps.values()), self.gamma, drift)
        summaries, warnings = [], sine_warnings(metrics)
        for (words, sweep), cloud, chip, ratio in zip(
            sweeps.items(), clouds, corrected, relative, strict=True
        ):
            volumes = measure_cloud(cloud, scale, self.clipped, self.resamples) | ratio
            warnings += cloud_warnings(cloud, volumes, f"the sweep{words}")
            own = [rows[one] for one in sweep]
            condition = {key: own[0][key] if own else None for key in ("frequency", "temperature")}
            summaries.append(condition | volumes | _thd_distribution(own) | chip)
        summary = {"radius": scale.radius, "gamma": self.gamma} | first_and_all(summaries)
        return self.tabulate(list(rows.values()), summary, warnings)

    def _control_sets(self, capabilities: Capabilities) -> Floats:
        """Return a row of voltages for each configuration, in the order of the controls."""
        bounds = [capabilities.volts(bound) for bound in self.control_range]
        low, high = bounds if len(bounds) == 2 else (-bounds[0], bounds[0])
        if low > high:
            raise InputError(
                f"control_range runs from {format_quantity(low, 'V')} down to "
                f"{format_quantity(high, 'V')}. Give one positive voltage, or the lower one first."
            )
        centre, swept = self.control_voltages_on(capabilities), self._swept(capabilities)
        shape = (self.configurations, len(centre))
        steps = np.random.default_rng(self.seed).uniform(low, high, shape)
        return np.array(list(centre.values())) + steps * [name in swept for name in centre]

    def _swept(self, capabilities: Capabilities) -> Sequence[str]:
        roles = self.roles(capabilities)
        if self.swept is not None:
            taken = {"input": [roles.input or ""], "output": [roles.output]}
            uses = taken | {"floating": roles.floating, "swept": self.swept}
            require_distinct(uses, roles.electrodes)
            return self.swept
        movable = [name for name in roles.controls if capabilities.electrode(name).is_movable]
        if not movable:
            raise InputError(
                "A control sweep needs a control that the device can move, besides the input, the "
                f"output and the floating leads; the electrodes are {', '.join(roles.electrodes)}."
            )
        return movable

    def _sweeps(self, metrics: Sequence[SineMetrics]) -> dict[str, list[SineMetrics]]:
        """Return the points of each frequency and temperature, under the words that name it."""

        def words(one: SineMetrics) -> str:
            frequency = format_quantity(frequency_of(one.point.stimulus), "Hz")
            temperature = at_temperature(one.point.stimulus.temperature)
            return (f" at {frequency}" if len(self.frequency) > 1 else "") + (
                temperature if len(self.temperatures()) > 1 else ""
            )

        return grouped(metrics, words) or {"": []}


def _controls(point: Point) -> Row:
    names, levels = point.stimulus.roles.controls, point.stimulus.controls
    return {"controls": list(levels), "voltages": dict(zip(names, levels, strict=True))}


def _thd_distribution(rows: Sequence[Row]) -> Row:
    values = [row["thd"] for row in rows if not math.isnan(row["thd"])]
    found = np.percentile(values or [math.nan], list(_PERCENTILES.values()))
    return dict(zip(_PERCENTILES, found.tolist(), strict=True))
