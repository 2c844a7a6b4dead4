"""The measurement protocols, one to a module."""
