"""The cryostat rig as a `Device`, and what a lab's own read-out is made of."""

from instruments.rig.batches import Batches
from instruments.rig.device import Rig
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.outputs import ChannelOutput
from instruments.rig.rack import Rack
from instruments.rig.readout import Readout
from instruments.rig.settings import RigSettings
from instruments.rig.static import StaticReadout

__all__ = [
    "Batches",
    "ChannelOutput",
    "Rack",
    "Readout",
    "ReadoutTable",
    "Rig",
    "RigSettings",
    "StaticReadout",
]
