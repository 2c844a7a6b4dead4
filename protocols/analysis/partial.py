"""The details by which a read-out such as a lock-in says what its trace does and does not hold."""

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
