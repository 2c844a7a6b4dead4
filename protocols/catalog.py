"""Find the class of a protocol by its name, importing only that one."""

from importlib import import_module

from protocols.errors import InputError, did_you_mean
from protocols.experiment import Experiment

PROTOCOLS = {
    "sine": ("protocols.experiments.sine", "Sine"),
    "cutoff": ("protocols.experiments.cutoff", "Cutoff"),
    "dc": ("protocols.experiments.dc", "DC"),
    "paired_pulse": ("protocols.experiments.paired_pulse", "PairedPulse"),
    "control_sweep": ("protocols.experiments.control_sweep", "ControlSweep"),
    "waveform": ("protocols.experiments.waveform", "Waveform"),
    "tune": ("protocols.tuning", "Tune"),
}


def experiment_class(name: object) -> type[Experiment]:
    """Return the class that a file's `protocol` key names.

    Raises
    ------
    InputError
        If no protocol has that name.
    """
    if not isinstance(name, str) or name not in PROTOCOLS:
        hint = did_you_mean(name, PROTOCOLS)
        raise InputError(
            f"protocol: {name!r} is unknown; {hint}known protocols: {', '.join(PROTOCOLS)}"
        )
    module, class_name = PROTOCOLS[name]
    return getattr(import_module(module), class_name)
