"""The one reader of every table: named columns in SI units, whatever program wrote the file."""

from protocols.formats.format import DataFile, Format
from protocols.formats.reader import read_table
from protocols.formats.table import Table, TableColumn
from protocols.formats.text import decode_text

__all__ = ["DataFile", "Format", "Table", "TableColumn", "decode_text", "read_table"]
