"""What the live page shows of a record. Nothing is read or computed unless a browser asks."""

import json
import os
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from nanotwin.live.plots import plotly_figure
from nanotwin.result import Result, headline, state_warnings
from protocols.analysis.rows import mean_response
from protocols.errors import InputError
from protocols.measurement import Point
from protocols.plots.chart_data import chart_data
from protocols.plots.series import spelled
from protocols.records import Record
from protocols.records.following import Follower
from protocols.records.listing import state_of
from protocols.signals import Signal
from protocols.units import format_duration

# After each analysis the page rests this many times as long, which leaves the cores to the run.
_REST = 3.0


class View:
    """The status and the charts of one record, or of the newest in a folder, as JSON.

    Attributes
    ----------
    delivered_at
        When a browser last asked for charts and got the newest, by `time.monotonic`.
    """

    def __init__(self, run: Path) -> None:
        self._run, self._follower = run, Follower(run)
        self._reading, self._analysing = threading.Lock(), threading.Lock()
        self._charted: Record | None = None
        self._version, self._charts = "", b"{}"
        self._rested_at = self.delivered_at = 0.0

    def status(self) -> bytes:
        """Return the state, the progress and the last point; quick at any size."""
        try:
            record = self._latest()
        except InputError as error:
            return _encoded(
                {"title": self._run.name, "state": "waiting", "facts": [["Record", str(error)]]}
            )
        state, done = state_of(record), len(record.points)
        expected = max(record.sessions[-1].get("expected_points") or 0, done)
        facts = [("Record", self._follower.path.name)]
        if state == "running" and expected > done:
            facts += [
                ("Points", f"{done:,} of {expected:,}"),
                ("Time left", _time_left(record, expected)),
            ]
        last = _point_facts(record.points[-1]) if done else []
        return _encoded(
            {
                "title": headline(record, with_state=False),
                "state": state,
                "simulated": record.simulated,
                "share": 1.0 if record.complete else done / (expected or 1),
                "facts": facts,
                "last_point": last,
                "voltages": _voltages(record, state),
            }
        )

    def charts(self, have: str) -> bytes:
        """Return the charts and warnings; or "{}" if the browser has that version already."""
        with self._analysing:
            started = time.monotonic()
            try:
                record = self._latest()
            except InputError:
                return b"{}"
            is_due = started >= self._rested_at or state_of(record) != "running"
            if record is not self._charted and is_due:
                self._charted, self._version = record, f"{time.time_ns():x}"
                self._charts = _encoded({"version": self._version, **_findings(record)})
                now = time.monotonic()
                self._rested_at = now + _REST * (now - started)
            if record is self._charted:
                self.delivered_at = started
            return b"{}" if have == self._version else self._charts

    def _latest(self) -> Record:
        with self._reading:
            if (newest := _newest(self._run)) != self._follower.path:
                self._follower = Follower(newest)
            return self._follower.latest()


def _newest(run: Path) -> Path:
    if not run.is_dir():
        return run
    try:
        newest = max([*run.glob("*.h5"), *run.glob("*.h5.journal")], key=os.path.getmtime)
    except (ValueError, OSError):
        raise InputError(f"{run} holds no run yet.") from None
    return newest.with_name(newest.name.removesuffix(".journal"))


def _findings(record: Record) -> dict[str, object]:
    try:
        result = Result(record)
        data = chart_data(record.rebuild_experiment().charts(), result.analysis)
        figures = [plotly_figure(each, record.identity) for each in data]
        # The page says in its own way that a run is still going.
        obvious = state_warnings(record) if state_of(record) == "running" else []
        warnings = [warning for warning in result.warnings if warning not in obvious]
    except Exception as error:
        figures, warnings = (
            [],
            [f"The points so far cannot be analysed ({error}). The run is not affected."],
        )
    return {"figures": figures, "warnings": warnings}


def _time_left(record: Record, expected: int) -> str:
    session = record.sessions[-1]
    measured = len(record.points) - session["first_point"]
    if measured < 1:
        return "not known yet"
    elapsed = (datetime.now(UTC) - datetime.fromisoformat(session["started"])).total_seconds()
    return f"about {format_duration(max(elapsed, 0) / measured * (expected - len(record.points)))}"


def _point_facts(point: Point) -> list[tuple[str, str]]:
    quantity, (value, error) = point.trace.quantity, mean_response(point.trace)
    facts = [
        (f"Mean {quantity} at {point.stimulus.roles.output}", spelled(value, quantity.unit, error))
    ]
    if point.trace.temperature is not None:
        facts.append(("Temperature", spelled(point.trace.temperature, "K")))
    if point.timestamp is not None:
        facts.append(
            ("Measured", f"{datetime.fromisoformat(point.timestamp).astimezone():%d %b, %H:%M:%S}")
        )
    return facts


def _voltages(record: Record, state: str) -> list[tuple[str, str]]:
    if not record.points:
        return []
    stimulus = record.points[-1].stimulus
    if state != "running" and record.zero_confirmed:
        return [("All electrodes", "confirmed at 0 V")]
    names, floating = stimulus.roles.electrodes, stimulus.roles.unconnected
    return [
        (name, "floating" if name in floating else _span(stimulus.signal(name))) for name in names
    ]


def _span(signal: Signal) -> str:
    return " to ".join(dict.fromkeys(spelled(level, "V") for level in signal.extremes()))


def _encoded(values: dict[str, object]) -> bytes:
    return json.dumps(values, allow_nan=False).encode("ascii")
