"""Drivers of the default rack, and the roles that a lab's own driver can fill."""

from instruments.drivers.roles import (
    Amplifier,
    AmplifierRating,
    Capture,
    Generator,
    Multimeter,
    Output,
    Pace,
    SampledWave,
    Scope,
    SineWave,
    Source,
    Thermometer,
    Window,
)
from instruments.drivers.scpi import Driver, ReplyError
from instruments.drivers.switch import Switch

__all__ = [
    "Amplifier",
    "AmplifierRating",
    "Capture",
    "Driver",
    "Generator",
    "Multimeter",
    "Output",
    "Pace",
    "ReplyError",
    "SampledWave",
    "Scope",
    "SineWave",
    "Source",
    "Switch",
    "Thermometer",
    "Window",
]
