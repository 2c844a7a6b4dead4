"""Turn measurements taken with other software into run records."""

from protocols.importers.conditions import Conditions, read_conditions
from protocols.importers.loading import import_files, load_data

__all__ = ["Conditions", "import_files", "load_data", "read_conditions"]
