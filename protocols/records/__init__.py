"""Run records: one HDF5 file for each run, and a journal beside it while it is being written."""

from protocols.records.reading import read_record
from protocols.records.record import RawArray, Record
from protocols.records.writing import write_record

__all__ = ["RawArray", "Record", "read_record", "write_record"]
