"""The exact current of examples/twin_transistor.toml, from its master equation."""

import numpy as np
from scipy.constants import e, k
from scipy.special import exprel

JUNCTION, GATE, RESISTANCE, TEMPERATURE = 2e-18, 1e-18, 25e6, 4.2
CHARGES = np.arange(-6, 7)


def exact_current(bias, gate):
    """Return the current into the grounded drain, in A, for voltages in V."""
    total, thermal = 2 * JUNCTION + GATE, k * TEMPERATURE
    # The island's potential halfway through the hop from each charge to the next.
    potential = (e * (CHARGES[:-1] + 0.5) + JUNCTION * bias + GATE * gate) / total

    def rate(voltage):
        return thermal / (e**2 * RESISTANCE) / exprel(np.minimum(-e * voltage / thermal, 600))

    rising = rate(bias - potential) + rate(-potential)
    falling = rate(potential - bias) + rate(potential)
    # Along a chain of states, the steady flow between each two neighbours is zero.
    logarithms = np.append(0.0, np.cumsum(np.log(rising) - np.log(falling)))
    chances = np.exp(logarithms - logarithms.max())
    chances /= chances.sum()
    return e * (chances[1:] @ rate(potential) - chances[:-1] @ rate(-potential))
