"""A device with a known response and Gaussian noise, and a loop that runs a plan."""

import numpy as np

from protocols.device import Capabilities, Device
from protocols.measurement import measure
from protocols.stimulus import Observable
from protocols.trace import Trace, pool


class Formula(Device):
    """Answers with `response(stimulus)`: the current in each sample, or a dict of observables."""

    def __init__(self, response, noise=0.0, seed=0, resolution=0.0, **capabilities):
        self.response, self.noise, self.resolution = response, noise, resolution
        self.random = np.random.default_rng(seed)
        self._capabilities = Capabilities(**{"first_repeats": 32, **capabilities})

    @property
    def capabilities(self):
        return self._capabilities

    def settings(self):
        return {"kind": "formula"}

    def duration(self, stimulus):
        return 1e-4 * stimulus.cycles * stimulus.repeats

    def acquire(self, stimulus):
        self.check(stimulus)
        truth = self.response(stimulus)
        truth = truth if isinstance(truth, dict) else {Observable.CURRENT: truth}
        weights = np.full(stimulus.repeats, float(stimulus.cycles))
        batches = {}
        for name, values in truth.items():
            noise = self.noise[name] if isinstance(self.noise, dict) else self.noise
            scatter = self.random.normal(size=(stimulus.repeats, *np.shape(values)))
            batches[name], pooled = pool(values + scatter * noise / stimulus.cycles**0.5, weights)
        return Trace(
            stimulus.grid,
            stimulus.drive.mean(stimulus.grid),
            batches,
            pooled,
            temperature=stimulus.temperature,
            cost=self.duration(stimulus),
            resolution=self.resolution / weights.sum(),
        )


def tones(stimulus, phasors, offset=0.0):
    """Sample means of offset + sum |c_m| sin(m w t + arg c_m), from the exact integral."""
    angles = 2 * np.pi * stimulus.drive.frequency * stimulus.grid
    integral = sum(
        -abs(phasor) * np.cos(order * angles + np.angle(phasor)) / order
        for order, phasor in enumerate(phasors, start=1)
    )
    return offset + np.diff(integral) / np.diff(angles)


def measure_all(experiment, device):
    for stimulus in experiment.envelope(device.capabilities):
        device.check(stimulus)
    plan, points, group = experiment.plan(device.capabilities), [], None
    with device:
        while True:
            try:
                requests = plan.send(group)
            except StopIteration:
                return points
            group = [measure(device, request) for request in requests]
            points += group


def analyse(experiment, device):
    return experiment.analyse(measure_all(experiment, device))
