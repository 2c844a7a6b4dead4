"""Turn measurements taken with other software into run records."""

from protocols.importers.loading import import_files, load_data

__all__ = ["import_files", "load_data"]
