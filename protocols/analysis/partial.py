"""The details by which a read-out such as a lock-in says what its trace does and does not hold."""

from dataclasses import replace

from protocols.trace import Trace

AC_COUPLED = "ac_coupled"
"""True if the read-out is blind to the mean."""
MEASURED_HARMONICS = "harmonics"
"""How many harmonics were measured, if the trace is built from those alone."""
PLAYED_AMPLITUDE = "played_amplitude"
"""The sine's peak value in V, from a source too coarse to give exactly the one asked for."""


def lacks_mean(trace: Trace) -> bool:
    """Tell whether the mean of a trace was not measured."""
    return bool(trace.details.get(AC_COUPLED))


def as_partial_as(measured: Trace, whole: Trace) -> Trace:
    """Return a trace of which an analysis uses only what was measured in another."""
    keys = measured.details.keys() & {AC_COUPLED, MEASURED_HARMONICS}
    stated = {key: measured.details[key] for key in keys}
    return replace(whole, details={**whole.details, **stated}) if stated else whole
