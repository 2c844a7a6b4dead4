"""A virtual lab around a resistor, and stimuli for it."""

import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np

from instruments.rig import Rig, RigSettings
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Stimulus

EXAMPLE = Path(__file__).parents[2] / "examples" / "rig.toml"
RESISTANCE = 1e6
NO_CONTROLS = (0.0,) * 6


def rig_values(lab, *, only=None, **changes):
    """Return the lab's rig file, with tables updated by `changes` and removed by None."""
    values = lab.rig_values()
    values["limits"] = {"voltage": "0.5 V", "slew_rate": "20 V/s", "step": "50 mV"}
    values["amplifier"] = {
        "model": "SR570",
        "resource": lab.resources["amplifier"],
        "sensitivity": "100 nA/V",
        "mode": "high_bandwidth",
    }
    values["timeout"] = "20 s"
    for name in ("scope", "multimeter"):
        values[name].pop("timeout", None)
    values["multimeter"]["line_cycles"] = 1
    if only is not None:
        values["wiring"] = {name: values["wiring"][name] for name in only}
        values["sources"] = {name: values["sources"][name] for name in only if name != "U0"}
    for key, change in changes.items():
        if change is None:
            del values[key]
        else:
            values[key] = values[key] | change if isinstance(change, dict) else change
    return values


def example(changes=(), path=EXAMPLE):
    """Return the example rig with dotted keys changed; None removes one."""
    values = tomllib.loads((path if path.exists() else EXAMPLE).read_text(encoding="utf-8"))
    for key, value in dict(changes).items():
        *parents, last = key.split(".")
        table = values
        for parent in parents:
            table = table[parent]
        table[last] = value
        if value is None:
            del table[last]
    return RigSettings.from_file_values(values, path)


def settings_for(lab, **changes):
    return RigSettings.from_file_values(rig_values(lab, **changes), Path("rig.toml"))


def rig_for(lab, **changes):
    return Rig(settings_for(lab, **changes))


def rack_for(lab, **changes):
    """Return the rig of any of the lab's racks, with its tables updated by `changes`."""
    values = lab.rig_values() | {"timeout": "20 s"}
    values["limits"] = {"voltage": "0.5 V", "slew_rate": "20 V/s", "step": "50 mV"}
    values |= {key: values[key] | change for key, change in changes.items()}
    return Rig(RigSettings.from_file_values(values, Path("rig.toml")))


def direct(bias, controls=NO_CONTROLS, **options):
    return Stimulus.on_input(Constant(bias), (0, 0.02), controls, **{"repeats": 4} | options)


def sine(amplitude, frequency=100.0, offset=0.0, phase=0.0, controls=NO_CONTROLS, **options):
    drive, edges = Sinusoid(amplitude, frequency, offset, phase), np.linspace(0, 1 / frequency, 21)
    return Stimulus.on_input(drive, edges, controls, **{"repeats": 2} | options)


def pulse(height, rest=0.0, controls=NO_CONTROLS, **options):
    drive = Piecewise([0, 0.01, 0.02], [rest, height, rest])
    options = {"repeats": 2, "periodic": False} | options
    return Stimulus.on_input(drive, (0, 0.01, 0.012, 0.02, 0.022, 0.04), controls, **options)


def history(lab, electrode):
    return [entry for entry in lab.voltage_log if entry.electrode == electrode]


def static_steps(entries):
    """Return the size and the duration of each step from one static level to another."""
    return [
        (abs(new.low - old.low), new.time - old.time)
        for old, new in pairwise(entries)
        if old.low == old.high and new.low == new.high and new.low != old.low
    ]


def all_at_zero(lab):
    return not any(lab.levels().values())
