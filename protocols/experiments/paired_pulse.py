"""The `paired_pulse` protocol: how long the network remembers a pulse."""

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from protocols.analysis.memory import fit_forgetting
from protocols.analysis.noise import ENOUGH_REPEATS, estimate_of, systematic_share, widened
from protocols.analysis.pulse_warnings import output_warnings
from protocols.analysis.pulses import Pulses
from protocols.analysis.rows import (
    TEMPERATURE_COLUMN,
    UNKNOWN,
    Row,
    at_temperature,
    averaging_warnings,
    entries,
    first_and_all,
    grouped,
    temperature_of,
)
from protocols.device import Capabilities
from protocols.experiment import DEFAULT_PRECISION, Analysis, Experiment, Plan
from protocols.experiments.patience import stop_if_no_signal
from protocols.experiments.sizes import check_size
from protocols.measurement import Point, Request
from protocols.observables import Observable
from protocols.results import Chart, Column, Curve
from protocols.settings import OneOrMany, Seconds, Voltage, quantity
from protocols.signals import Piecewise
from protocols.trace import Estimate
from protocols.units import Thresholds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_USUAL_WIDTH = 102.4e-9
_SAMPLES_PER_PULSE = 4
# Far shorter than any hop, so a sample of this length is a snapshot.
_INSTANT = 1e-15

Duration = Annotated[Seconds, Field(ge=1e-12, le=1e4)]


class PairedPulse(Experiment):
    """Play two equal pulses a wait apart, and compare the responses.

    `precision` is the absolute error of the PPR, or of the output PPR without potentials.
    """

    columns = (
        Column("wait", float, "s", "From the end of the first pulse to the start of the second"),
        TEMPERATURE_COLUMN,
        Column("ppr", float, "", "The ratio for the potentials, where they show", error=True),
        Column("output_ppr", float, "", "The ratio for the output, above its baseline", error=True),
        Column("first_charge", float, "C", "What the first pulse sends to the output", error=True),
        Column("second_charge", float, "C", "What the second sends", error=True),
        Column("mean_current", float, "A", "Over both pulses, above the baseline", error=True),
        Column("baseline_current", float, "A", "Before the first pulse", error=True),
        Column("first_voltage", float, "V", "With a voltage read: its mean rise", error=True),
        Column("second_voltage", float, "V", "The same for the second pulse", error=True),
        Column("baseline_voltage", float, "V", "Its level before the first pulse", error=True),
    )
    summary_columns = (
        TEMPERATURE_COLUMN,
        Column("memory_time", float, "s", "The mean time of the fitted decay", error=True),
        Column("plateau", float, "", "The ratio after a long wait", error=True),
        Column("verdict", str, "", "fading, persistent or undecided"),
        Column("fitted", str, "", "The ratio that was fitted: ppr or output_ppr"),
        Column("decay_size", float, "", "The part of the ratio that fades", error=True),
        Column("stretch", float, "", "The exponent of the stretched exponential", error=True),
        Column("reduced_chi_square", float, "", "Of the fit"),
        Column("trapped_charge", float, "e", "Left at the end of the longest wait", error=True),
    )

    protocol: Literal["paired_pulse"] = "paired_pulse"
    amplitude: Voltage = Thresholds(2.0)
    width: Duration = _USUAL_WIDTH
    wait: OneOrMany[Duration] | None = None
    """By default 17 doubling waits from width / 1024, which is 0.1 ns at the default width."""
    rest: Duration | None = None
    """The time at 0 V before the first pulse."""
    blanking: Annotated[float, Field(ge=0), quantity("s")] = 0.0
    """The time after each rising edge that is left out of the output charge."""

    @model_validator(mode="after")
    def _makes_two_pulses(self) -> Self:
        check_size(self, len(self.waits()))
        if self.amplitude in (0.0, Thresholds(0.0)):
            raise ValueError("amplitude: a pulse needs a height other than zero")
        if self.blanking > 0.9 * self.width:
            raise ValueError("blanking: should leave at least a tenth of the width; shorten it")
        span = (self.rest or 0.0) + 3 * self.width + max(self.waits())
        if min(self.width, *self.waits()) < 1e-12 * span:
            raise ValueError("width, wait and rest differ by more than 1e12; check their units")
        return self

    def waits(self) -> tuple[float, ...]:
        """Return the times between the pulses, in s."""
        return self.wait or tuple(float(f"{self.width * 2**k:.12g}") for k in range(-10, 7))

    def plan(self, capabilities: Capabilities) -> Plan:
        conditions = enumerate(product(self.temperatures(), self.waits()))
        longest = max(self.waits())
        yield [
            self._request(capabilities, wait, temperature, draw, wants_charges=wait == longest)
            for draw, (temperature, wait) in conditions
        ]

    def charts(self) -> Sequence[Chart]:
        titles = {"ppr": "PPR of the potentials", "output_ppr": "Output PPR"}
        return [
            Curve(title, "wait", key, ("temperature",), log_x=True) for key, title in titles.items()
        ]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.paired_pulse import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        rows = [self._row(point) for point in points]
        warnings = averaging_warnings(points) + output_warnings(points, self.blanking)
        groups = grouped(zip(points, rows, strict=True), lambda pair: pair[0].stimulus.temperature)
        summaries = []
        for pairs in groups.values() or [[]]:
            summary, doubts = self._curve([point for point, _ in pairs], [row for _, row in pairs])
            summaries.append(summary)
            warnings += doubts
        return self.tabulate(rows, first_and_all(summaries), list(dict.fromkeys(warnings)))

    def _request(
        self,
        capabilities: Capabilities,
        wait: float,
        temperature: float | None,
        draw: int,
        wants_charges: bool,
    ) -> Request:
        # A device that carries its charges must also forget the shot before.
        usual_rest = self.width if capabilities.independent else max(4 * self.width, wait)
        times = np.cumsum([0.0, self.rest or usual_rest, self.width, wait, self.width, self.width])
        sees_inside = Observable.POTENTIALS in capabilities.observables
        wanted = {Observable.POTENTIALS} | ({Observable.CHARGES} if wants_charges else set())
        height = capabilities.volts(self.amplitude)
        pulses = Pulses((times[1], times[2]), (times[3], times[4]), self.blanking, height)
        stimulus = self.make_stimulus(
            capabilities,
            Piecewise(times[:5], (0.0, height, 0.0, height, 0.0)),
            _sample_edges(pulses, times[-1], sees_inside),
            temperature=temperature,
            periodic=False,
            observables=capabilities.observables & wanted if sees_inside else frozenset(),
            draw=(draw,),
        )
        statistic = pulses.ppr if sees_inside else pulses.output_ppr
        goal = self.goal(statistic, floor=self.precision or DEFAULT_PRECISION)
        return Request(stimulus, {"wait": wait}, stop_if_no_signal(goal, _is_undefined))

    def _row(self, point: Point) -> Row:
        pulses, trace = Pulses.of(point.stimulus, self.blanking), point.trace
        output_ppr, *responses, total = pulses.output_estimates(trace)
        ppr = widened(pulses.ppr(trace), systematic_share(trace))
        counted_time = pulses.first[1] - pulses.first[0] - self.blanking
        row = {
            "wait": point.labels.get("wait", float(pulses.second[0] - pulses.first[1])),
            "temperature": temperature_of(point),
            **entries("ppr", UNKNOWN if _is_undefined(ppr) else ppr),
            **entries("output_ppr", UNKNOWN if _is_undefined(output_ppr) else output_ppr),
        }
        for name, response in zip(("first", "second"), responses, strict=True):
            if trace.quantity is Observable.CURRENT:
                row |= entries(f"{name}_charge", response)
            else:
                row |= entries(f"{name}_voltage", Estimate(*np.divide(response, counted_time)))
        if trace.quantity is Observable.CURRENT:
            row |= entries("mean_current", Estimate(*np.divide(total, 2 * counted_time)))
        baseline = estimate_of(pulses.charges(trace).baseline)
        return row | entries(f"baseline_{trace.quantity}", baseline)

    def _curve(self, points: Sequence[Point], rows: Sequence[Row]) -> tuple[Row, list[str]]:
        """Return the summary of the waits at one temperature, and the warnings on it."""
        sees_inside = all(Observable.POTENTIALS in point.trace.batches for point in points)
        fitted = "ppr" if sees_inside else "output_ppr"
        waits, values, errors = (
            np.array([row[key] for row in rows], dtype=float)
            for key in ("wait", fitted, f"{fitted}_error")
        )
        known = np.isfinite(values)
        is_rough = any(len(point.trace.weights) < ENOUGH_REPEATS for point in points)
        if is_rough and known.any():
            # Otherwise a wait whose few repeats happen to agree would rule the fit.
            errors = np.full_like(errors, math.sqrt(np.mean(errors[known] ** 2)))
        curve = fit_forgetting(waits, Estimate(values, errors))
        verdict = curve.verdict(waits[known].max(initial=0.0), self.width)
        trapped = UNKNOWN
        for point in points:
            if Observable.CHARGES in point.trace.batches:
                charges = Pulses.of(point.stimulus).trapped_charges(point.trace)
                trapped = estimate_of(charges.sum(axis=1))
        summary = {
            "temperature": rows[0]["temperature"] if rows else None,
            **entries("memory_time", curve.memory_time),
            **entries("plateau", curve.plateau),
            "verdict": "undecided" if is_rough else verdict,
            "fitted": fitted,
            **entries("decay_size", curve.size),
            **entries("stretch", curve.stretch),
            "reduced_chi_square": curve.reduced_chi_square,
            **entries("trapped_charge", trapped),
        }
        warnings = _curve_warnings(summary, rows)
        if is_rough:
            warnings.append(f"A verdict needs {ENOUGH_REPEATS} repeats or more at every wait.")
        elif curve.misses:
            warnings.append(
                f"The ratios{at_temperature(summary['temperature'])} do not follow one stretched "
                "exponential, so there is no verdict and the memory time is only a guide."
            )
        return summary, warnings


def _is_undefined(ratio: Estimate) -> bool:
    return math.isnan(ratio.value)


def _sample_edges(pulses: Pulses, end: float, with_snapshots: bool) -> list[float]:
    instant = max(_INSTANT, 8 * math.ulp(end))
    edges = {0.0, end}
    for rise, fall in (pulses.first, pulses.second):
        edges.update((rise, *np.linspace(rise + pulses.blanking, fall, _SAMPLES_PER_PULSE + 1)))
        if with_snapshots:
            edges.update((rise + instant, fall - instant))
    return sorted(edges)


def _curve_warnings(summary: Row, rows: Sequence[Row]) -> list[str]:
    where, fitted = at_temperature(summary["temperature"]), summary["fitted"]
    undefined = sum(math.isnan(row[fitted]) for row in rows)
    warnings = []
    if undefined:
        warnings.append(
            f"The ratio is undefined at {undefined} of {len(rows)} waits{where}, where neither "
            "pulse gave a response clear of the noise. Raise the amplitude or average longer."
        )
    if fitted == "output_ppr":
        warnings.append(
            "This device shows no potentials, so the fit and the verdict describe the output PPR. "
            "It can be near zero while charge is trapped inside: never compare it with the PPR."
        )
    if summary["memory_time_error"] > summary["memory_time"]:
        warnings.append(
            f"These waits do not fix the memory time{where}. Add shorter and longer ones."
        )
    if summary["stretch"] == 1 and math.isnan(summary["stretch_error"]):
        warnings.append("With fewer than five waits, the fit is a plain exponential.")
    return warnings
