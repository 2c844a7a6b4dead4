"""Small devices whose answers are known, with electrodes of their own names."""

import numpy as np

from protocols.device import Capabilities, Device
from protocols.electrodes import Electrode
from protocols.trace import Trace, pool

NAMES = ("S", "D", "G", "BG")


class Law(Device):
    """Answers with `law(voltages, temperature, number of the point)`, plus Gaussian noise."""

    def __init__(self, law, noise=0.0, seed=0, electrodes=None, **capabilities):
        self.law, self.noise, self.count = law, noise, 0
        self.random = np.random.default_rng(seed)
        electrodes = electrodes or [Electrode(name, 1.0) for name in NAMES]
        self._capabilities = Capabilities(electrodes=electrodes, simulated=True, **capabilities)

    @property
    def capabilities(self):
        return self._capabilities

    def settings(self):
        return {"kind": "law"}

    def duration(self, stimulus):
        return 1e-4 * stimulus.cycles * stimulus.repeats

    def truth(self, stimulus):
        voltages = {name: signal.mean(stimulus.grid) for name, signal in stimulus.signals.items()}
        return self.law(voltages, stimulus.temperature, self.count)

    def acquire(self, stimulus):
        self.check(stimulus)
        truth, self.count = self.truth(stimulus), self.count + 1
        scatter = self.random.normal(size=(stimulus.repeats, len(stimulus.edges) - 1))
        weights = np.full(stimulus.repeats, float(stimulus.cycles))
        batches, weights = pool(truth + scatter * self.noise / stimulus.cycles**0.5, weights)
        drive, cost = stimulus.drive.mean(stimulus.grid), self.duration(stimulus)
        read = {stimulus.roles.read: batches}
        return Trace(stimulus.grid, drive, read, weights, stimulus.temperature, cost)


def column(result, key):
    return np.array([row[key] for row in result.points])


def levels(result, name):
    return np.array([row["voltages"][name] for row in result.points])
