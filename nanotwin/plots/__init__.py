"""Figures of runs and fits; each protocol has a module with `figures(record, analysis)`."""
