"""Strike one message of a short run with a fault, follow any advice, and judge what happened."""

import signal
import socket
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import count, pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np

from instruments.drivers import Driver
from instruments.rig import Rig, RigSettings, device
from instruments.virtual import Fault, Resistor, VirtualLab
from protocols.analysis.partial import lacks_mean
from protocols.errors import DeviceError
from protocols.experiment import Analysis, Experiment
from protocols.measurement import Request
from protocols.records import read_record
from protocols.runner import run_experiment
from tests.rig.bench import RESISTANCE, direct, history, pulse, sine

LIMIT = 0.1
STEP = 0.05
SLEW_RATE = 100.0
CONTROLS = (LIMIT, 0, 0, 0, 0, 0)
STIMULI = (
    direct(-LIMIT, CONTROLS, repeats=1, temperature=0.1),
    pulse(LIMIT, rest=-LIMIT / 2, controls=CONTROLS, repeats=1),
    sine(LIMIT, controls=CONTROLS, repeats=1),
)
BLACKOUT, SIGNAL = "blackout", "signal"
"""Every link dies at once, which leaves the chip as a hard kill does; and Ctrl-C."""
FAULTS = (*Fault, BLACKOUT, SIGNAL)
ELECTRODE_OF = dict.fromkeys(("generator", "source_meter", "lock_in"), "U0")
ELECTRODE_OF |= dict.fromkeys(("U1", "controls"), "U1")
_WIRED = ("U0", "U1", "U7")
_QUICK = {
    "amplifier": {"saturation": "1.2 V"},
    "scope": {},
    "multimeter": {"line_cycles": 1},
    "source_meter": {},
    "lock_in": {},
    "thermometer": {"stable_time": "0 s"},
}
_LEVELS = (direct(-LIMIT, repeats=1), direct(LIMIT, repeats=1))
_SINES = (
    sine(LIMIT / 2, 2000, offset=-LIMIT / 2, controls=CONTROLS, repeats=1, harmonics=1),
    sine(LIMIT, 1000, controls=CONTROLS, repeats=1, harmonics=2),
)


@dataclass(frozen=True)
class Start:
    """A rack, how an earlier user left its instruments, and what is played on it."""

    left: dict
    lab: dict = field(default_factory=dict)
    stimuli: tuple = STIMULI
    is_odd: bool = True
    residue: float = 2e-5
    """What counts as zero, in V: a converter's step, or a sine that cannot be stopped."""


STARTS = {
    "control live": Start({"U1": ":SOUR:RANG 10;:SOUR:LEV -0.08;:OUTP 1"}, is_odd=False),
    **{
        f"{model} live": Start(
            {"source_meter": ":SOUR:VOLT 0.08;:OUTP 1"},
            {"rack": "source-meter", "model": model},
            _LEVELS,
            is_odd=False,
        )
        for model in ("2400", "2450")
    },
    "SR860 playing": Start(
        {"lock_in": "SLVL 0.03;SOFF 0.04;HARM 7;PHAS 90"}, {"rack": "lock-in"}, _SINES, is_odd=False
    ),
    "SR830 playing": Start(
        {"lock_in": "SLVL 0.3;AUXV 1,0.4;HARM 7;SENS 3"},
        {"rack": "lock-in", "model": "SR830"},
        _SINES,
        is_odd=False,
        residue=5.7e-4,
    ),
    "control in a program": Start(
        {
            "U1": ":SOUR:RANG 1;:OUTP 1;:PROG:EDIT:STAR;:SOUR:LEV 0.09;:PROG:EDIT:END;"
            ":PROG:SLOP 0.5;RUN"
        }
    ),
    "off, with high settings": Start(
        {
            "U1": ":OUTP 0;:SOUR:RANG 30;:SOUR:LEV 20",
            "generator": "SOUR1:FUNC SQU;:SOUR1:VOLT 5;:SOUR1:VOLT:OFFS 2",
        }
    ),
    "generator playing, inverted": Start(
        {
            "generator": "SOUR1:FUNC SQU;:SOUR1:VOLT 0.04;:SOUR1:VOLT:OFFS 0.02;"
            ":SOUR1:VOLT:UNIT VRMS;:OUTP1:POL INV;:OUTP:TRIG:SLOP NEG;:OUTP1 1"
        }
    ),
    "slow DAC on its way": Start(
        {"controls": "SOUR1:FILT DC;:SOUR1:VOLT:SLEW 0.5;:SOUR1:VOLT -0.09"}, {"controls": "qdac2"}
    ),
    "meters and cryostat reset": Start(
        {
            "amplifier": "BSLV 20;BSON 1;INVT 1;SENS 3",
            "scope": ":CHAN2:PROB 10;:CHAN2:INV 1;:ACQ:TYPE AVER",
            "thermometer": "OUTMODE 0,3;EMUL 1",
        }
    ),
}
USUAL_START = next(iter(STARTS))


class EveryDrive(Experiment):
    """One point of each kind of drive, each of which touches the voltage limit."""

    protocol: str = "every_drive"
    start: str

    def plan(self, capabilities):
        yield [Request(stimulus) for stimulus in STARTS[self.start].stimuli]

    def analyse(self, points):
        return Analysis([])


@dataclass(frozen=True)
class Outcome:
    messages: list
    last_ramp: int
    """The number of the first message of the ramp down."""
    struck: bool
    complete: bool
    advised: bool
    violations: list


def run_with_fault(fault, step: int, out: Path, start: str = USUAL_START) -> Outcome:
    """Run with a fault at the message of that number."""
    outcome = _run(fault, step, out, start, timeout=0.2)
    slow = ("no reply came in time", "still busy", "no connection was made in time")
    if any(words in violation for violation in outcome.violations for words in slow):
        # A busy computer can outlast so short a timeout on every attempt.
        return _run(fault, step, out.with_suffix(".again.h5"), start, timeout=5)
    return outcome


def _rig(lab, timeout):
    """Return a rig with the input and one control, if the rack has any."""
    values = lab.rig_values() | {"timeout": f"{timeout} s", "retries": 3}
    values["limits"] = {
        "voltage": f"{LIMIT} V",
        "slew_rate": f"{SLEW_RATE} V/s",
        "step": f"{STEP} V",
    }
    values["wiring"] = {name: wire for name, wire in values["wiring"].items() if name in _WIRED}
    if "sources" in values:
        source = values["wiring"]["U1"]["source"]
        values["sources"] = {source: values["sources"][source]}
    for name, keys in _QUICK.items():
        if name in values:
            values[name] = {**values[name], **keys, "timeout": values["timeout"]}
    return Rig(RigSettings.from_file_values(values, Path("rig.toml")))


@contextmanager
def _before_message(step, action):
    numbers, honest = count(), Driver.write

    def write(self, command, **options):
        if next(numbers) == step:
            action()
        honest(self, command, **options)

    with patch.object(Driver, "write", write):
        yield


def _striking(lab, fault, step, struck):
    def strike():
        struck.append(fault)
        if fault == SIGNAL:
            signal.raise_signal(signal.SIGINT)
        else:
            lab.inject(Fault.DEAD, count=None)

    if fault in (BLACKOUT, SIGNAL):
        return _before_message(step, strike)
    if fault is not None:
        lab.inject(fault, after=step)
    return nullcontext()


@contextmanager
def _stopping_at_outside_signals(struck):
    """A rig takes every signal for the Ctrl-C under test, so count them behind its back."""
    heard, told = socket.socketpair()
    with heard, told:
        heard.setblocking(False)
        told.setblocking(False)
        previous = signal.set_wakeup_fd(told.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
        with suppress(BlockingIOError):
            if len(heard.recv(1024)) > struck.count(SIGNAL):
                raise KeyboardInterrupt


def _run(fault, step, out, name, timeout):
    start, experiment, struck = STARTS[name], EveryDrive(start=name), []
    with _stopping_at_outside_signals(struck), VirtualLab(Resistor(RESISTANCE), **start.lab) as lab:
        rig, done, failure, last_ramp = _rig(lab, timeout), [0], "", [0]

        def noting_the_ramp(*arguments):
            last_ramp[0] = len(lab.messages)
            return ramp_down(*arguments)

        ramp_down = device.shut_down
        for instrument, message in start.left.items():
            lab.send(instrument, message)
        found = {name: max(len(history(lab, name)) - 1, 0) for name in ("U0", "U1")}
        try:
            with (
                _striking(lab, fault, step, struck),
                patch.object(device, "shut_down", noting_the_ramp),
            ):
                run_experiment(experiment, rig, out, progress=lambda n, _: done.append(n))
        except (DeviceError, KeyboardInterrupt) as error:
            failure = f"{type(error).__name__}: {error}"
        messages, struck = lab.messages, struck + lab.faults_struck
        violations = [
            *_left_behind(lab, start, fault, failure, out),
            *_in_the_record(out, done[-1]),
        ]
        if failure and fault not in (Fault.DEAD, Fault.OVERLOAD, BLACKOUT, SIGNAL):
            violations.append(f"did not recover: {failure}")
        if advised := "may still be live" in failure:
            violations += _following_the_advice(lab, experiment, failure, out, resumes=step % 2)
        violations += _on_the_chip(lab, found)
        return Outcome(messages, last_ramp[0], bool(struck), not failure, advised, violations)


def _live(lab, start):
    return {name: level for name, level in lab.levels().items() if abs(level) > start.residue}


def _left_behind(lab, start, fault, failure, out):
    dead = {ELECTRODE_OF.get(message.instrument) for _, message in lab.faults_struck}
    for electrode, level in _live(lab, start).items():
        excused = fault == BLACKOUT or (fault is Fault.DEAD and electrode in dead)
        # A run that does not start leaves the amplifier, and so its bias, as it was.
        if electrode == "U7" and failure and not out.exists():
            continue
        if not (excused and f"{electrode} may still be live" in failure):
            yield f"{electrode} was left at {level} V after {failure!r}"
        if out.exists() and read_record(out).zero_confirmed:
            yield f"the record confirms zero, with {electrode} at {level} V"


def _following_the_advice(lab, experiment, failure, out, resumes):
    """Mend the links, and then either resume the run or ask for zero."""
    if "--zero" not in failure:
        yield f"no way to zero was given: {failure}"
    lab.clear_faults()
    rig, start = _rig(lab, timeout=5), STARTS[experiment.start]
    if resumes:
        record = run_experiment(experiment, rig, out, resume=True)
        yield from _in_the_record(out, len(start.stimuli))
        if not record.zero_confirmed:
            yield "the resumed record does not confirm zero"
    else:
        rig.zero()
    if live := _live(lab, start):
        yield f"the advice left {live}"


def _on_the_chip(lab, found):
    # A DAC rounds to its own steps.
    if lab.peak_voltage() > LIMIT + 2e-5 * ("controls" in lab.resources) + 1e-10:
        yield f"reached {lab.peak_voltage()} V"
    for electrode, first in found.items():
        for old, new in pairwise(history(lab, electrode)[first:]):
            is_step = old.low == old.high and new.low == new.high and new.slew_rate > SLEW_RATE
            # While an instrument ramps by itself, the log holds its target and not its level.
            if is_step and old.slew_rate > SLEW_RATE and abs(new.low - old.low) > STEP * 1.001:
                yield f"{electrode} jumped from {old.low} V to {new.low} V"


def _in_the_record(path, finished):
    points = read_record(path).points if finished else ()
    if len(points) != finished:
        yield f"{len(points)} of {finished} finished points were kept"
    for number, point in enumerate(points):
        expected = point.stimulus.drive.mean(point.stimulus.grid)
        expected -= expected.mean() * lacks_mean(point.trace)
        if np.abs(point.trace.current * RESISTANCE - expected).max() > 0.02 * LIMIT:
            yield f"point {number} is wrong"
