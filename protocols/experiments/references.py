"""Measure one reference point again and again during a run, to see whether the chip changes."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, ClassVar, Self

from pydantic import model_validator

from protocols.analysis.noise import ENOUGH_REPEATS
from protocols.analysis.rows import averaging_warnings, moment_of
from protocols.analysis.stability import (
    REFERENCE,
    STABILITY_COLUMNS,
    Stability,
    check_stability,
    is_reference,
    reference_entries,
)
from protocols.device import Capabilities
from protocols.electrodes import ElectrodeName, require_distinct
from protocols.experiment import Experiment, Plan
from protocols.measurement import Point, Request
from protocols.results import Analysis, Column
from protocols.settings import Count, Voltage
from protocols.signals import Constant, Sinusoid
from protocols.stimulus import Stimulus

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

# A change is told from the difference of two references, so each is averaged twice as long.
_AVERAGING = 2


def without_references(points: Iterable[Point]) -> list[Point]:
    """Return the points that an experiment is about."""
    return [point for point in points if not is_reference(point)]


class Referenced(Experiment):
    """The keys and steps of every protocol that watches whether its chip stays the same.

    References are among a record's points, but give no rows. Its summary lists them.
    """

    summary_columns: ClassVar[tuple[Column, ...]] = STABILITY_COLUMNS

    reference_every: Count | None = None
    """Measure the reference first, last, and after every so many points."""
    reference: dict[ElectrodeName, Voltage] | None = None
    """Its voltages, where they differ from those of the first point with the largest bias."""

    @model_validator(mode="after")
    def _reference_is_used(self) -> Self:
        if self.reference is not None and self.reference_every is None:
            raise ValueError("reference: is only measured with reference_every; add that key")
        return self

    @abstractmethod
    def requests(self, capabilities: Capabilities) -> list[Request]:
        """Return the points to measure, in order and without references."""

    @abstractmethod
    def analyse_measured(self, points: Sequence[Point], stability: Stability) -> Analysis:
        """Return the metrics of the points that are no references, widening what is derived."""

    def own_figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        """Return the figures of a record without references; by default its `charts`."""
        return super().figures(record, analysis)

    def plan(self, capabilities: Capabilities) -> Plan:
        requests = self.requests(capabilities)
        if self.reference_every is None:
            yield requests
        else:
            reference = self._reference_for(requests, capabilities)
            yield _interleaved(requests, reference, self.reference_every)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        stability, measured = check_stability(points), without_references(points)
        analysis = self.analyse_measured(measured, stability)
        for row, point in zip(analysis.points, measured, strict=True):
            row.update(moment_of(point))
        return replace(
            analysis,
            summary=analysis.summary | stability.entries() | reference_entries(points),
            warnings=[*stability.warnings, *averaging_warnings(measured), *analysis.warnings],
        )

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.references import reference_figure

        measured = without_references(record.points)
        figures = self.own_figures(replace(record, points=measured), analysis) if measured else {}
        if "references_after" in analysis.summary:
            quantity = record.points[0].trace.quantity
            figures["Reference"] = reference_figure(analysis.summary, quantity)
        return figures

    def _reference_for(self, requests: Sequence[Request], capabilities: Capabilities) -> Request:
        # A change is most likely to show where much current flows.
        model = max(requests, key=lambda request: _bias_of(request.stimulus))
        roles, signals = model.stimulus.roles, list(model.stimulus.voltages)
        levels = self.reference or {}
        uses = {"output": [roles.output], "floating": roles.floating, "reference": [*levels]}
        require_distinct(uses, roles.electrodes)
        for name, voltage in levels.items():
            place, level = roles.electrodes.index(name), capabilities.volts(voltage)
            usual = signals[place]
            signals[place] = (
                replace(usual, offset=level) if isinstance(usual, Sinusoid) else Constant(level)
            )
        repeats = _AVERAGING * max(model.stimulus.repeats, ENOUGH_REPEATS)
        stimulus = model.stimulus.replace(voltages=tuple(signals), repeats=repeats)
        goal = model.goal and replace(
            model.goal, precision=model.goal.precision / math.sqrt(_AVERAGING)
        )
        return Request(stimulus, {REFERENCE: True}, goal)


def _bias_of(stimulus: Stimulus) -> tuple[float, float]:
    """Return the largest voltage on the input, and on any electrode if the input is at rest."""
    drive = max(map(abs, stimulus.drive.extremes()))
    return drive, 0.0 if drive else sum(abs(each.extremes()[1]) for each in stimulus.voltages)


def _interleaved(requests: Sequence[Request], reference: Request, every: int) -> list[Request]:
    """Put references between the requests, each at the temperature of its neighbour."""
    planned: list[Request] = []
    since = 0

    def add_reference(temperature: float | None) -> None:
        nonlocal since
        # Ordinary points have a draw of one number, so that this one is new to a twin.
        stimulus = reference.stimulus.replace(temperature=temperature, draw=(len(planned), 0))
        planned.append(replace(reference, stimulus=stimulus))
        since = 0

    for temperature, group in groupby(requests, lambda request: request.stimulus.temperature):
        stretch = list(group)
        # Only references at one temperature can be compared, so a long stay has its own two.
        is_long = len(stretch) >= every
        if is_long or not planned:
            add_reference(temperature)
        for request in stretch:
            planned.append(request)
            since += 1
            if since == every:
                add_reference(temperature)
        if since and (is_long or stretch[-1] is requests[-1]):
            add_reference(temperature)
    return planned
