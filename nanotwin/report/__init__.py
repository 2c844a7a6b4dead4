"""Self-contained HTML pages, and files that never overwrite."""

from nanotwin.report.page import Page
from protocols.records.files import fresh_path, require_new, write_new

__all__ = ["Page", "fresh_path", "require_new", "write_new"]
