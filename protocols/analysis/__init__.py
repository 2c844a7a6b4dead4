"""Metrics and their errors, computed from traces whatever device gave them."""
