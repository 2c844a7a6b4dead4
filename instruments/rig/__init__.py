"""The cryostat rig as a `Device`."""

from instruments.rig.settings import RigSettings

__all__ = ["RigSettings"]
