"""Strike one message of a short run with a fault, and judge what follows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from instruments.virtual import Fault, Resistor, VirtualLab
from protocols.errors import DeviceError
from protocols.experiment import Analysis, Experiment
from protocols.measurement import Request
from protocols.records import read_record
from protocols.runner import run_experiment
from tests.rig.bench import RESISTANCE, direct, history, pulse, rig_for, sine, static_steps

LIMIT = 0.1
STEP = 0.05
CONTROLS = (LIMIT, 0, 0, 0, 0, 0)
STIMULI = (
    direct(-LIMIT, CONTROLS, repeats=1, temperature=0.1),
    pulse(LIMIT, rest=-LIMIT / 2, controls=CONTROLS, repeats=1),
    sine(LIMIT, repeats=1),
)
ELECTRODE_OF = {"generator": "U0", "U1": "U1"}


class EveryDrive(Experiment):
    """One point of each kind of drive, each of which touches the voltage limit."""

    protocol: str = "waveform"

    def plan(self, capabilities):
        yield [Request(stimulus) for stimulus in STIMULI]

    def analyse(self, points):
        return Analysis([])


@dataclass(frozen=True)
class Outcome:
    messages: list
    struck: bool
    complete: bool
    violations: list


def run_with_fault(fault: Fault | None, step: int, out: Path) -> Outcome:
    """Run with a fault at the message of that number, starting with U1 left live."""
    outcome = _run(fault, step, out, timeout=0.2)
    if len(outcome.violations) == 1 and "no reply came in time" in outcome.violations[0]:
        # A busy computer can outlast so short a timeout on every attempt.
        return _run(fault, step, out.with_suffix(".again.h5"), timeout=5)
    return outcome


def _run(fault, step, out, timeout):
    with VirtualLab(Resistor(RESISTANCE)) as lab:
        lab.send("U1", ":SOUR:RANG 10;:SOUR:LEV -0.08;:OUTP 1")
        rig = rig_for(
            lab,
            only=["U0", "U1"],
            limits={"voltage": f"{LIMIT} V", "slew_rate": "100 V/s", "step": f"{STEP} V"},
            amplifier={"saturation": "1.2 V"},
            thermometer={"stable_time": "0 s"},
            timeout=f"{timeout} s",
            retries=3,
        )
        if fault is not None:
            lab.inject(fault, after=step)
        progress, failure = [0], ""
        try:
            run_experiment(EveryDrive(), rig, out, progress=lambda done, _: progress.append(done))
        except DeviceError as error:
            failure = str(error)
        struck = [message.instrument for _, message in lab.faults_struck]
        dead = {ELECTRODE_OF.get(name) for name in struck if fault is Fault.DEAD}
        violations = [*_on_the_chip(lab, dead, failure), *_in_the_record(out, progress[-1])]
        if failure and fault not in (Fault.DEAD, Fault.OVERLOAD):
            violations.append(f"did not recover: {failure}")
        return Outcome(lab.messages, bool(struck), not failure, violations)


def _on_the_chip(lab, dead, failure):
    if lab.peak_voltage() > LIMIT * (1 + 1e-9):
        yield f"reached {lab.peak_voltage()} V"
    for electrode in ("U0", "U1"):
        entries = history(lab, electrode)
        start = next((n for n, entry in enumerate(entries) if entry.low), 0)
        if any(size > STEP * 1.001 for size, _ in static_steps(entries[start:])):
            yield f"{electrode} jumped"
    for electrode, level in lab.levels().items():
        if level and not (electrode in dead and f"{electrode} may still be live" in failure):
            yield f"{electrode} was left at {level} V after {failure!r}"


def _in_the_record(path, finished):
    points = read_record(path).points if finished else ()
    if len(points) != finished:
        yield f"{len(points)} of {finished} finished points were kept"
    for number, point in enumerate(points):
        expected = point.stimulus.drive.mean(point.stimulus.grid)
        if np.abs(point.trace.current * RESISTANCE - expected).max() > 0.02 * LIMIT:
            yield f"point {number} is wrong"
