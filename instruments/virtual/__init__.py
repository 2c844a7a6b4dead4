"""A rack of emulated SCPI instruments on loopback sockets, wired to any device as its chip."""

from instruments.virtual.drift import Change, DriftingChip
from instruments.virtual.faults import Fault
from instruments.virtual.lab import VirtualLab
from instruments.virtual.resistor import Resistor

__all__ = ["Change", "DriftingChip", "Fault", "Resistor", "VirtualLab"]
