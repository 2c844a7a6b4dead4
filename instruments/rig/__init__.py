"""The cryostat rig as a `Device`."""

from instruments.rig.device import Rig
from instruments.rig.settings import RigSettings

__all__ = ["Rig", "RigSettings"]
