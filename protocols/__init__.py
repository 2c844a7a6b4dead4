"""The Device contract, measurement protocols, analysis, run records and importers."""
