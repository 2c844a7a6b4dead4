"""The `connectivity` protocol: which leads conduct, and which look open or shorted."""

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import BeforeValidator

from protocols.analysis.leads import Pair, Verdict, judge_leads, shorted_pairs
from protocols.analysis.noise import ENOUGH_REPEATS
from protocols.analysis.rows import (
    TEMPERATURE_COLUMN,
    Row,
    averaging_warnings,
    entries,
    moment_of,
    temperature_of,
)
from protocols.analysis.static import mean_responses
from protocols.controls import by_name
from protocols.device import Capabilities
from protocols.electrodes import Ability, ElectrodeName, require_distinct, require_known
from protocols.errors import InputError
from protocols.experiment import Plan
from protocols.experiments.sizes import MAX_POINTS
from protocols.experiments.static import Static
from protocols.measurement import Point, Request
from protocols.results import Analysis, Chart, Column, Curve
from protocols.settings import Voltage, as_sequence
from protocols.trace import Estimate
from protocols.units import Thresholds, format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

# Both signs cancel an amplifier's offset, and half the bias shows whether blockade is lifted.
_SHARES = (0.5, 1.0, -1.0, -0.5)
# The chance that noise makes any silent pair of a run look conducting.
_FALSE_ALARM = 1e-3


class Connectivity(Static):
    """Drive each electrode in turn and read each other one, with the rest at 0 V.

    `input` and `output` narrow the pairs to that driven or that read electrode. Electrodes named
    in `controls` are held there and take no part, so that a gate can lift a blockade.
    """

    columns = (
        Column("between", list[str], "", "The driven electrode and the one that is read"),
        Column("conductance", float, "S", "The current over the bias, for both signs", error=True),
        Column("half_bias_conductance", float, "S", "The same at half the bias", error=True),
        Column("conducts", bool, "", "Whether the conductance stands clear of the noise"),
        Column("bias", float, "V", "The voltage on the driven electrode"),
        TEMPERATURE_COLUMN,
    )
    summary_columns = (
        Column("leads", dict[str, str], "", "The verdict on each, at the highest temperature"),
        Column("open", list[str], "", "The leads that look open"),
        Column("shorted", list[str], "", "The leads that look shorted to another"),
    )
    needs_input = False

    protocol: Literal["connectivity"] = "connectivity"
    read: Literal["current"] = "current"
    bias: Voltage = Thresholds(5.0)
    gates: Annotated[tuple[ElectrodeName, ...], BeforeValidator(as_sequence)] = ()
    """Electrodes that should conduct nothing, besides those that the device knows as gates."""

    def plan(self, capabilities: Capabilities) -> Plan:
        bias, goal = abs(capabilities.volts(self.bias)), self.steady_goal()
        if not bias:
            raise InputError('bias: should not be zero; give one such as "100 mV"')
        fixed = {name: capabilities.volts(level) for name, level in by_name(self.controls).items()}
        conditions = list(product(self.temperatures(), self._pairs(capabilities)))
        if (count := len(conditions) * len(_SHARES)) > MAX_POINTS:
            raise InputError(
                f"This asks for {count:,} points, and a run holds {MAX_POINTS:,}; "
                "take fewer temperatures."
            )
        requests: list[Request] = []
        following = [[*pair] for _, pair in conditions[1:]]
        for (temperature, (driven, read)), after in zip(
            conditions, [*following, None], strict=True
        ):
            roles = capabilities.roles(driven, read, self.floating)
            settings = [(temperature, fixed | {driven: share * bias}) for share in _SHARES]
            stimuli = self.held(capabilities, roles, settings, first_draw=len(requests))
            gates = [name for name in (driven, read) if capabilities.electrode(name).is_gate]
            requests += [
                Request(stimulus, {"next": after, "gates": gates}, goal) for stimulus in stimuli
            ]
        yield requests

    def analyse(self, points: Sequence[Point]) -> Analysis:
        size = len(_SHARES)
        groups = [points[end - size : end] for end in range(size, len(points) + 1, size)]
        pairs = [_pair(group, _FALSE_ALARM / len(groups)) for group in groups]
        rows = [_row(pair, group) for pair, group in zip(pairs, groups, strict=True)]
        asked = [group[0].stimulus.temperature or 0.0 for group in groups]
        highest = max(asked, default=0.0)
        warmest = [pair for pair, own in zip(pairs, asked, strict=True) if own == highest]
        gates = {*self.gates, *(name for one in points for name in one.labels.get("gates", ()))}
        stopped = _where_it_stopped(points)
        # A lead may conduct to one that has not had its turn yet.
        verdicts = {} if stopped else judge_leads(warmest, gates)
        summary = {
            "leads": {name: str(verdict) for name, verdict in verdicts.items()},
            "open": _judged(verdicts, Verdict.OPEN),
            "shorted": list(
                dict.fromkeys(n for one in shorted_pairs(warmest) for n in one.between)
            ),
        }
        warnings = stopped + _warnings(warmest, verdicts) + averaging_warnings(points)
        return self.tabulate(rows, summary, warnings)

    def charts(self) -> Sequence[Chart]:
        return [Curve("Conductance of each pair", "#", "conductance", log_y=True, joined=False)]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.connectivity import figures

        return figures(record, analysis)

    def _pairs(self, capabilities: Capabilities) -> list[tuple[str, str]]:
        """Return each electrode that can be driven with each that can be read."""
        names, held = capabilities.names, [*by_name(self.controls)]
        chosen = {key: [name] for key in ("input", "output") if (name := getattr(self, key))}
        require_distinct(chosen | {"floating": self.floating, "controls": held}, names)
        require_known(self.gates, names, "gates")
        movable = [each.name for each in capabilities.electrodes if each.is_movable]
        readable = capabilities.able_to(Ability.READ_CURRENT)
        pairs = [
            (driven, read)
            for read, driven in product(
                chosen.get("output", readable), chosen.get("input", movable)
            )
            if driven != read and {driven, read}.isdisjoint([*held, *self.floating])
        ]
        if not pairs:
            raise InputError(
                f"No pair is left to measure: this device drives {', '.join(movable) or 'nothing'} "
                f"and reads a current on {', '.join(readable) or 'nothing'}."
            )
        return pairs


def _pair(points: Sequence[Point], false_alarm: float) -> Pair:
    from scipy.special import stdtrit

    roles = points[0].stimulus.roles
    current, error = mean_responses([point.trace for point in points])
    levels = np.array([point.stimulus.drive.extremes()[0] for point in points])
    full, half = (
        Estimate(
            float((current[up] - current[down]) / (span := levels[up] - levels[down])),
            float(math.hypot(error[up], error[down]) / span),
        )
        for up, down in ((1, 2), (0, 3))
    )
    freedom = sum(len(point.trace.weights) - 1 for point in points[1:3])
    margin = -float(stdtrit(freedom, false_alarm)) * full.error
    return Pair((str(roles.input), roles.output), full, half, margin)


def _row(pair: Pair, points: Sequence[Point]) -> Row:
    return {
        "between": list(pair.between),
        **entries("conductance", pair.full),
        **entries("half_bias_conductance", pair.half),
        "conducts": pair.conducts,
        "bias": points[1].stimulus.drive.extremes()[0],
        "temperature": temperature_of(points[-1]),
        **moment_of(points[-1]),
    }


def _judged(verdicts: dict[str, Verdict], wanted: Verdict) -> list[str]:
    return [name for name, verdict in verdicts.items() if verdict is wanted]


def _where_it_stopped(points: Sequence[Point]) -> list[str]:
    if not points:
        return []
    roles, is_midway = points[-1].stimulus.roles, len(points) % len(_SHARES)
    pair = (roles.input, roles.output) if is_midway else points[-1].labels.get("next")
    if not pair:
        return []
    return [
        f"The leads are judged once all pairs are measured; {pair[0]} to {pair[1]} is next. If an "
        "overload stopped the run there, those two may be shorted: try a far smaller bias."
    ]


def _warnings(pairs: Sequence[Pair], verdicts: dict[str, Verdict]) -> list[str]:
    warnings = [
        f"{' and '.join(pair.between)} look shorted: only "
        f"{format_quantity(1 / pair.full.value, 'Ohm')} lie between them."
        for pair in shorted_pairs(pairs)
    ]
    if names := _judged(verdicts, Verdict.OPEN):
        warnings.append(
            f"Next to no current flows through {', '.join(names)}, while the other leads are out "
            f"of blockade, so {'it looks' if len(names) == 1 else 'they look'} open. A gate "
            "should: name it in `gates`."
        )
    if names := _judged(verdicts, Verdict.LEAKING):
        warnings.append(f"A current leaks through {', '.join(names)}; a gate should conduct none.")
    if names := _judged(verdicts, Verdict.UNDECIDED):
        warnings.append(
            f"No clear current flows through {', '.join(names)}, but Coulomb blockade or noise "
            "could hide it, so that proves no fault. Raise the bias, warm the chip, or average "
            f"longer, with {ENOUGH_REPEATS} repeats or more."
        )
    return warnings
