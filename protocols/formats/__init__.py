"""The one reader of every table: named columns in SI units, whatever program wrote the file."""

from protocols.formats.reader import read_table
from protocols.formats.table import Column, Table
from protocols.formats.text import decode_text

__all__ = ["Column", "Table", "decode_text", "read_table"]
