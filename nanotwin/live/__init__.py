"""A read-only page on this computer that shows a run as it goes."""

from nanotwin.live.process import live_page
from nanotwin.live.server import watch

__all__ = ["live_page", "watch"]
