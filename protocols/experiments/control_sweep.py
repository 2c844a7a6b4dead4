"""The `control_sweep` protocol: how far random control voltages move the harmonics."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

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
from protocols.analysis.stability import STABILITY_COLUMNS, Stability, check_stability, is_reference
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
from protocols.device import Capabilities, Device
from protocols.electrodes import ElectrodeName, require_distinct
from protocols.errors import InputError
from protocols.experiment import Analysis, Plan
from protocols.experiments.references import Referenced, without_references
from protocols.experiments.sine import Frequency, SineDriven
from protocols.experiments.sizes import check_size
from protocols.experiments.sweep_averaging import (
    MOST_NOISE_SHARE,
    PILOT_SETS,
    Effort,
    SweepAveraging,
    VolumePrecision,
)
from protocols.measurement import Point, Request
from protocols.results import Chart, Column, Curve
from protocols.settings import Count, Integer, Number, OneOrMany, Seed, Voltage
from protocols.stimulus import Stimulus
from protocols.units import Thresholds, format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_FEATURES = Column(
    "features", list[float], "", "(A_m / A_1)(cos, sin)(phi_m - m phi_1), m = 2 to 5", error=True
)
_PERCENTILES = {"thd_5th_percentile": 5, "thd_median": 50, "thd_95th_percentile": 95}
_OWN_AVERAGING = ("precision", "repeats", "periods")
_VOLUME_PRECISIONS = (0.001, 0.5)
# A forecast takes a pilot at no more than so many frequencies and temperatures.
_MOST_FORESEEN = 3
# Each set of such a pilot may spend one in so many parts of the forecast's time.
_SHARES_OF_PATIENCE = 8


def _read_volume_precision(value: object) -> VolumePrecision | None:
    if value is None or value == "auto":
        return None if value is None else "auto"
    low, high = _VOLUME_PRECISIONS
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f'should be "auto" or a share from {low} to {high}, not {value!r}')
    return float(value)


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
        Column("corrected_noise_share", float, "", "That over the chip's own V_eff"),
        Column("corrected_noise_excess", float, "", "The share that noise has added", error=True),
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
    volume_precision: Annotated[VolumePrecision | None, PlainValidator(_read_volume_precision)] = (
        "auto"
    )
    """The share of V_eff that noise may add. None averages each set to `precision` instead."""

    @model_validator(mode="after")
    def _settle_the_averaging(self) -> Self:
        given = [key for key in _OWN_AVERAGING if getattr(self, key) is not None]
        stated = self.model_fields_set
        if isinstance(self.volume_precision, float):
            if rivals := [key for key in given if key != "periods"]:
                raise ValueError(f"give either volume_precision or {rivals[0]}, not both")
        elif given or ("budget" in stated and "volume_precision" not in stated):
            # Written past pydantic, so that `replace` does not take it for a key that was given.
            vars(self)["volume_precision"] = None
        return self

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

    def plan(self, capabilities: Capabilities) -> Plan:
        requests, averaging = next(super().plan(capabilities)), self._averaging(capabilities)
        if averaging is None:
            yield requests
            return
        of_references = None
        for stretch in self._stretches(requests):
            of_references = yield from averaging.plan(stretch, of_references)

    def envelope(self, capabilities: Capabilities) -> Iterator[Stimulus]:
        if self._averaging(capabilities) is None:
            return super().envelope(capabilities)
        return (request.stimulus for request in next(super().plan(capabilities)))

    def as_started(self, stored: Mapping[str, Any]) -> Self:
        is_older = "volume_precision" not in stored and self.volume_precision == "auto"
        return self.replace(volume_precision=None) if is_older else self

    def foreseen(
        self, capabilities: Capabilities, simulation: Device | None, patience: float
    ) -> Sequence[Request] | None:
        if (averaging := self._averaging(capabilities)) is None:
            return None
        stretches = self._stretches(next(super().plan(capabilities)))
        parts = np.array_split(np.arange(len(stretches)), min(len(stretches), _MOST_FORESEEN))
        budget = min(self.budget, patience / len(parts) / _SHARES_OF_PATIENCE)
        brief, requests = replace(averaging, budget=budget), []
        for part in parts:
            middle = stretches[part[len(part) // 2]]
            effort = Effort() if simulation is None else brief.pilot(middle, simulation)
            requests += [averaging.allot(one, effort) for at in part for one in stretches[at]]
        return requests

    def expected_cost(self, capabilities: Capabilities, point_cost: float) -> float:
        conditions = len(self.frequency) * len(self.temperatures())
        pilots = conditions * min(PILOT_SETS, self.configurations) if self.volume_precision else 0
        return super().expected_cost(capabilities, point_cost) + pilots * point_cost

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
            warnings += self._precision_warnings(volumes | chip, f"the sweep{words}")
            own = [rows[one] for one in sweep]
            condition = {key: own[0][key] if own else None for key in ("frequency", "temperature")}
            summaries.append(condition | volumes | _thd_distribution(own) | chip)
        summary = {"radius": scale.radius, "gamma": self.gamma} | first_and_all(summaries)
        return self.tabulate(list(rows.values()), summary, warnings)

    def _precision_warnings(self, volumes: Row, name: str) -> list[str]:
        # The averaging aims at the chip's own features, where the set-up's share is stated.
        prefix = "corrected_" if "corrected_radius" in volumes else ""
        share, excess, error = (
            volumes[prefix + key] for key in ("noise_share", "noise_excess", "noise_excess_error")
        )
        if self.volume_precision == "auto":
            if share > MOST_NOISE_SHARE:
                return [
                    f"The noise share of {name} is {share:.0%}, where under a third was wanted. "
                    "Take more sets, widen `control_range`, or average longer with "
                    "`volume_precision = 0.1`."
                ]
        elif self.volume_precision and excess - error > self.volume_precision:
            return [
                f"Noise has added {100 * excess:.3g}% of the V_eff of {name}, where at most "
                f"{100 * self.volume_precision:g}% was wanted. Raise `budget`, or widen "
                "`control_range`."
            ]
        return []

    def _averaging(self, capabilities: Capabilities) -> SweepAveraging | None:
        """Return what plans the averaging; None if the keys fix it, or there is no drive."""
        if self.volume_precision is None or not capabilities.volts(self.amplitude):
            return None
        return SweepAveraging(
            self.volume_precision, self.configurations, self.gamma, self.budget, self.grown
        )

    def _stretches(self, requests: Sequence[Request]) -> list[Sequence[Request]]:
        """Split the requests of a run by frequency and temperature."""
        sets = [place for place, request in enumerate(requests) if not is_reference(request)]
        bounds = [0, *sets[self.configurations :: self.configurations], len(requests)]
        return [requests[start:end] for start, end in pairwise(bounds)]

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
