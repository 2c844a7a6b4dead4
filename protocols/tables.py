"""The name that `protocols.formats` was released under."""

from protocols.formats import Table, decode_text, read_table
from protocols.formats import TableColumn as Column

__all__ = ["Column", "Table", "decode_text", "read_table"]
