"""Controller and digital twin for nanoparticle networks.

Start with `run`, which measures an experiment on a twin or a rig, and `open_run`, which reads a
stored one. Names load on first use, so importing this package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nanotwin.shadowing import refuse_shadowed_packages

refuse_shadowed_packages()

if TYPE_CHECKING:
    from instruments.rig import Rig
    from nanotwin.api import open_run, run
    from nanotwin.designing import design
    from nanotwin.fitting import calibrate, compare
    from nanotwin.importing import import_data
    from nanotwin.loading import load_device, load_experiment
    from nanotwin.result import Result
    from nanotwin.studies import reproduce
    from nanotwin.tuning import tune
    from protocols.device import Device
    from protocols.errors import DeviceError, InputError
    from protocols.experiments.control_sweep import ControlSweep
    from protocols.experiments.cutoff import Cutoff
    from protocols.experiments.dc import DC
    from protocols.experiments.paired_pulse import PairedPulse
    from protocols.experiments.sine import Sine
    from protocols.experiments.waveform import Waveform
    from protocols.stimulus import Stimulus
    from protocols.trace import Trace
    from protocols.tuning import Tune
    from twin.device import Twin

# No submodule may bear one of these names: importing it would replace the function.
_HOMES = {
    "ControlSweep": "protocols.experiments.control_sweep",
    "Cutoff": "protocols.experiments.cutoff",
    "DC": "protocols.experiments.dc",
    "Device": "protocols.device",
    "DeviceError": "protocols.errors",
    "InputError": "protocols.errors",
    "PairedPulse": "protocols.experiments.paired_pulse",
    "Result": "nanotwin.result",
    "Rig": "instruments.rig",
    "Sine": "protocols.experiments.sine",
    "Stimulus": "protocols.stimulus",
    "Trace": "protocols.trace",
    "Tune": "protocols.tuning",
    "Twin": "twin.device",
    "Waveform": "protocols.experiments.waveform",
    "calibrate": "nanotwin.fitting",
    "compare": "nanotwin.fitting",
    "design": "nanotwin.designing",
    "import_data": "nanotwin.importing",
    "load_device": "nanotwin.loading",
    "load_experiment": "nanotwin.loading",
    "open_run": "nanotwin.api",
    "reproduce": "nanotwin.studies",
    "run": "nanotwin.api",
    "tune": "nanotwin.tuning",
}

__all__ = [
    "DC",
    "ControlSweep",
    "Cutoff",
    "Device",
    "DeviceError",
    "InputError",
    "PairedPulse",
    "Result",
    "Rig",
    "Sine",
    "Stimulus",
    "Trace",
    "Tune",
    "Twin",
    "Waveform",
    "calibrate",
    "compare",
    "design",
    "import_data",
    "load_device",
    "load_experiment",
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
