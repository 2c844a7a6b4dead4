"""A noisy device whose best controls are known."""

import zlib

import numpy as np

import nanotwin
from protocols.device import Capabilities, Device
from protocols.signals import Constant
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace

THRESHOLD = 0.02
PEAK = np.array([0.02, -0.03, 0.01, 0.0, -0.015, 0.035])
PROBE = Stimulus.on_input(Constant(0.01), (0.0, 1e-3), repeats=8)


def bowl(stimulus):
    """A current in A that is 0 at PEAK and -1 pA at 20 mV from it."""
    return -1e-12 * np.sum((stimulus.controls - PEAK) ** 2) / 0.02**2


def xor_near_peak(stimulus):
    """An XOR of U0 and U4 at PEAK, and ever more a copy of U0 away from it."""
    first, second = stimulus.drive.level / 0.04, stimulus.controls[3] / 0.04
    distance = np.linalg.norm(np.delete(stimulus.controls - PEAK, 3))
    return 5e-12 * (first * distance / 0.02 - first * second)


def picoamperes(traces):
    return traces[0].current[0] * 1e12


class Landscape(Device):
    """Gives `response(stimulus)` with noise that depends on the stimulus alone, as a twin does."""

    def __init__(self, response=bowl, noise=2e-13, limit=1.0, threshold=THRESHOLD):
        self.response, self.noise, self.played = response, noise, []
        limits = tuple(np.broadcast_to(limit, 8).tolist())
        self._capabilities = Capabilities(
            voltage_limits=limits, threshold=threshold, simulated=True
        )

    @property
    def capabilities(self):
        return self._capabilities

    def settings(self):
        return {"kind": "landscape"}

    def duration(self, stimulus):
        return 1e-3 * stimulus.cycles * stimulus.repeats

    def acquire(self, stimulus):
        self.check(stimulus)
        self.played.append(stimulus)
        random = np.random.default_rng(zlib.crc32(repr(stimulus.draw).encode()))
        scatter = random.normal(size=(stimulus.repeats, len(stimulus.edges) - 1))
        currents = self.response(stimulus) + self.noise * scatter / stimulus.cycles**0.5
        return Trace(
            stimulus.grid,
            stimulus.drive.mean(stimulus.grid),
            {Observable.CURRENT: currents},
            np.full(stimulus.repeats, float(stimulus.cycles)),
            cost=self.duration(stimulus),
        )


def quick_score(traces):
    return picoamperes(traces), traces[0].current_error[0] * 1e12


def climb(device=None, out=None, resume=False, start_from=None, progress=None, **keys):
    """Tune the bowl."""
    return nanotwin.tune(
        nanotwin.Tune(**keys),
        device or Landscape(),
        out,
        score=quick_score,
        stimuli=[PROBE],
        start=start_from,
        resume=resume,
        progress=progress,
    )
