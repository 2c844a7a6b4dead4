"""Compare runs with the twin, and fit the twin to runs."""
