"""Fit every junction, offset charge and capacitance of one chip."""
