"""Controller and digital twin for nanoparticle networks.

Start with `run`, which measures an experiment on a twin or a rig, and `open_run`, which reads a
stored one. Names load on first use, so importing this package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nanotwin.shadowing import refuse_shadowed_packages

refuse_shadowed_packages()

if TYPE_CHECKING:
    from instruments.drivers import (
        Amplifier,
        AmplifierRating,
        Capture,
        Driver,
        Generator,
        Multimeter,
        Output,
        ReplyError,
        Scope,
        Source,
        Switch,
        Thermometer,
    )
    from instruments.rig import (
        Batches,
        ChannelOutput,
        Rack,
        Readout,
        ReadoutTable,
        Rig,
        RigSettings,
    )
    from nanotwin.api import open_run, run
    from nanotwin.describing import describe
    from nanotwin.designing import design
    from nanotwin.fitting import calibrate, compare
    from nanotwin.importing import import_data
    from nanotwin.loading import load_device, load_experiment
    from nanotwin.result import Result
    from nanotwin.studies import reproduce
    from nanotwin.tuning import tune
    from protocols.analysis.rows import mean_response
    from protocols.device import Capabilities, Device
    from protocols.electrodes import Ability, Electrode, Roles
    from protocols.errors import DeviceError, InputError, LimitError
    from protocols.experiment import Experiment, Plan
    from protocols.experiments.control_sweep import ControlSweep
    from protocols.experiments.cutoff import Cutoff
    from protocols.experiments.dc import DC
    from protocols.experiments.paired_pulse import PairedPulse
    from protocols.experiments.sine import Sine
    from protocols.experiments.waveform import Waveform
    from protocols.measurement import Point, Request
    from protocols.observables import Observable
    from protocols.results import Analysis, ColourMap, Column, Curve
    from protocols.settings import (
        Amperes,
        Count,
        Hertz,
        Kelvin,
        OneOrMany,
        Seconds,
        Settings,
        Voltage,
        Volts,
    )
    from protocols.signals import Constant, Piecewise, Sinusoid
    from protocols.stimulus import Stimulus
    from protocols.trace import Estimate, Trace
    from protocols.tuning import Tune
    from twin.device import Twin

# No submodule may bear one of these names: importing it would replace the function.
_HOMES = {
    "Ability": "protocols.electrodes",
    "Amperes": "protocols.settings",
    "Amplifier": "instruments.drivers",
    "AmplifierRating": "instruments.drivers",
    "Analysis": "protocols.results",
    "Batches": "instruments.rig",
    "Capabilities": "protocols.device",
    "Capture": "instruments.drivers",
    "ChannelOutput": "instruments.rig",
    "ColourMap": "protocols.results",
    "Column": "protocols.results",
    "Constant": "protocols.signals",
    "ControlSweep": "protocols.experiments.control_sweep",
    "Count": "protocols.settings",
    "Curve": "protocols.results",
    "Cutoff": "protocols.experiments.cutoff",
    "DC": "protocols.experiments.dc",
    "Device": "protocols.device",
    "DeviceError": "protocols.errors",
    "Driver": "instruments.drivers",
    "Electrode": "protocols.electrodes",
    "Estimate": "protocols.trace",
    "Experiment": "protocols.experiment",
    "Generator": "instruments.drivers",
    "Hertz": "protocols.settings",
    "InputError": "protocols.errors",
    "Kelvin": "protocols.settings",
    "LimitError": "protocols.errors",
    "Multimeter": "instruments.drivers",
    "Observable": "protocols.observables",
    "OneOrMany": "protocols.settings",
    "Output": "instruments.drivers",
    "PairedPulse": "protocols.experiments.paired_pulse",
    "Piecewise": "protocols.signals",
    "Plan": "protocols.experiment",
    "Point": "protocols.measurement",
    "Rack": "instruments.rig",
    "Readout": "instruments.rig",
    "ReadoutTable": "instruments.rig",
    "ReplyError": "instruments.drivers",
    "Request": "protocols.measurement",
    "Result": "nanotwin.result",
    "Rig": "instruments.rig",
    "RigSettings": "instruments.rig",
    "Roles": "protocols.electrodes",
    "Scope": "instruments.drivers",
    "Seconds": "protocols.settings",
    "Settings": "protocols.settings",
    "Sine": "protocols.experiments.sine",
    "Sinusoid": "protocols.signals",
    "Source": "instruments.drivers",
    "Stimulus": "protocols.stimulus",
    "Switch": "instruments.drivers",
    "Thermometer": "instruments.drivers",
    "Trace": "protocols.trace",
    "Tune": "protocols.tuning",
    "Twin": "twin.device",
    "Voltage": "protocols.settings",
    "Volts": "protocols.settings",
    "Waveform": "protocols.experiments.waveform",
    "calibrate": "nanotwin.fitting",
    "compare": "nanotwin.fitting",
    "describe": "nanotwin.describing",
    "design": "nanotwin.designing",
    "import_data": "nanotwin.importing",
    "load_device": "nanotwin.loading",
    "load_experiment": "nanotwin.loading",
    "mean_response": "protocols.analysis.rows",
    "open_run": "nanotwin.api",
    "reproduce": "nanotwin.studies",
    "run": "nanotwin.api",
    "tune": "nanotwin.tuning",
}

__all__ = [
    "DC",
    "Ability",
    "Amperes",
    "Amplifier",
    "AmplifierRating",
    "Analysis",
    "Batches",
    "Capabilities",
    "Capture",
    "ChannelOutput",
    "ColourMap",
    "Column",
    "Constant",
    "ControlSweep",
    "Count",
    "Curve",
    "Cutoff",
    "Device",
    "DeviceError",
    "Driver",
    "Electrode",
    "Estimate",
    "Experiment",
    "Generator",
    "Hertz",
    "InputError",
    "Kelvin",
    "LimitError",
    "Multimeter",
    "Observable",
    "OneOrMany",
    "Output",
    "PairedPulse",
    "Piecewise",
    "Plan",
    "Point",
    "Rack",
    "Readout",
    "ReadoutTable",
    "ReplyError",
    "Request",
    "Result",
    "Rig",
    "RigSettings",
    "Roles",
    "Scope",
    "Seconds",
    "Settings",
    "Sine",
    "Sinusoid",
    "Source",
    "Stimulus",
    "Switch",
    "Thermometer",
    "Trace",
    "Tune",
    "Twin",
    "Voltage",
    "Volts",
    "Waveform",
    "calibrate",
    "compare",
    "describe",
    "design",
    "import_data",
    "load_device",
    "load_experiment",
    "mean_response",
    "open_run",
    "reproduce",
    "run",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("nanotwin")
    if name not in _HOMES:
        raise AttributeError(f"module 'nanotwin' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
