"""Search the control voltages until the network computes a task."""

from protocols.tuning.experiment import Tune

__all__ = ["Tune"]
