"""Turn measurements taken with other software into run records."""

from protocols.importers.loading import import_files, load_data
from protocols.importers.options import ImportOptions

__all__ = ["ImportOptions", "import_files", "load_data"]
