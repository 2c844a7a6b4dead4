"""Raw traces of random chips, as a lab with some nuisances would record them.

It shares no code with the analysis: the amplifier is integrated in time on a fine grid, and the
true metrics come from the chip's curve alone.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from protocols.arrays import Floats

_OVERSAMPLING = 8
Curve = Callable[[Floats], Floats]


@dataclass
class Case:
    """A trace, the options to import it with, and the chip's true metrics by result key."""

    time: Floats
    drive: Floats
    current: Floats
    truth: dict[str, float]
    options: dict[str, float] = field(default_factory=dict)


def spread(random: np.random.Generator, low: float, high: float) -> float:
    """Return a number that is uniform on a logarithmic scale."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def random_curve(random: np.random.Generator) -> Curve:
    """Return a rounded Coulomb blockade with unequal thresholds, of the drive over its peak."""
    thresholds, rounding = random.uniform(0.1, 0.65, 2), spread(random, 0.03, 0.2)
    exponent, leak = random.uniform(1.0, 2.0), random.uniform(0.0, 0.1)

    def curve(drive: Floats) -> Floats:
        up, down = (
            (rounding * np.logaddexp(0.0, (sign * drive - threshold) / rounding)) ** exponent
            for sign, threshold in zip((1, -1), thresholds, strict=True)
        )
        return up - down + leak * drive

    peak = np.abs(curve(np.array([-1.0, 1.0]))).max()
    return lambda drive: curve(drive) / peak


def sine_case(random: np.random.Generator, nuisances: Collection[str]) -> Case:
    """Return 4 to 60 periods of a sine between 7 and 700 Hz."""
    curve, peak, amplitude = random_curve(random), spread(random, 2e-12, 1e-10), 0.04
    frequency, mains = spread(random, 7, 700), float(random.choice([50, 60]))
    if "mains on a harmonic" in nuisances:
        frequency = mains / int(random.integers(1, 8)) * random.uniform(0.998, 1.002)
    periods, per_period = spread(random, 4, 60), spread(random, 40, 200)
    step = 1 / (frequency * per_period * _OVERSAMPLING)
    # Three periods before the record let the amplifier settle.
    start = round(3 * per_period)
    fine = step * np.arange((start + round(periods * per_period)) * _OVERSAMPLING)
    angle = 2 * math.pi * frequency * fine + random.uniform(0, 2 * math.pi)
    stray = spread(random, 0.05, 10) * peak / (2 * math.pi * frequency * amplitude)
    lab = _Lab(random, nuisances, peak, stray, frequency * spread(random, 2, 50), mains)
    slope = 2 * math.pi * frequency * amplitude * np.cos(angle)
    current = lab.record(fine, peak * curve(np.sin(angle)), slope, start)
    one_period = peak * curve(np.sin(np.arange(4096) * (2 * math.pi / 4096)))
    sizes = np.abs(np.fft.rfft(one_period)[1:10])
    truth = {
        "thd": float(np.linalg.norm(sizes[1:]) / sizes[0]),
        "admittance": float(one_period.std() / amplitude),
    }
    time, drive = (one[::_OVERSAMPLING][start:] for one in (fine, amplitude * np.sin(angle)))
    return Case(time - time[0], lab.noisy_drive(drive), current, truth, lab.stated())


def pulse_case(random: np.random.Generator, nuisances: Collection[str]) -> Case:
    """Return 12 to 32 pairs of pulses, repeated in step with both kinds of mains."""
    height, peak = 0.06, spread(random, 2e-12, 1e-10) * float(random.choice([-1, 1]))
    width = spread(random, 4e-3, 30e-3)
    wait, second = width * spread(random, 0.2, 5), random.uniform(0.4, 1.3)
    repetition = 0.1 * math.ceil((6 * width + 3 * wait) / 0.1)
    step = width / spread(random, 25, 60) / _OVERSAMPLING
    count = int(random.integers(12, 33) * repetition / step / _OVERSAMPLING)
    fine = step * np.arange(count * _OVERSAMPLING)
    since, edge = fine % repetition - 2 * width, step * int(random.integers(2, 20))
    first, last = (
        np.clip((since - rise) / edge + 0.5, 0, 1)
        - np.clip((since - rise - width) / edge + 0.5, 0, 1)
        for rise in (0.0, width + wait)
    )
    drive = height * (first + last)
    stray = spread(random, 0.03, 3) * abs(peak) * width / height
    bandwidth = spread(random, 12, 40) / (2 * math.pi * width)
    lab = _Lab(random, nuisances, abs(peak), stray, bandwidth, float(random.choice([50, 60])), True)
    current = lab.record(fine, peak * (first + second * last), np.gradient(drive, step), 0)
    options = lab.stated()
    if "blanking" in nuisances:
        options["blanking"] = width * spread(random, 0.02, 0.3)
    truth = {"output_ppr": (second - 1) / (second + 1)}
    coarse = lab.sampled(drive)
    return Case(fine[::_OVERSAMPLING], lab.noisy_drive(coarse), current, truth, options)


@dataclass
class _Lab:
    """The nuisances that are named, for a current whose `peak` is in A."""

    random: np.random.Generator
    nuisances: Collection[str]
    peak: float
    stray: float
    bandwidth: float
    mains: float
    averages: bool = False

    def record(self, fine: Floats, chip: Floats, slope: Floats, start: int) -> Floats:
        """Return the samples from number `start` on, given the chip's current on the fine grid."""
        random, has = self.random, self.nuisances.__contains__
        current = chip + has("stray") * self.stray * slope
        if has("amplifier"):
            # The trapezoidal rule for tau dy/dt + y = x.
            ratio = 1 / (math.pi * self.bandwidth * fine[1])
            current = lfilter([1, 1], [1 + ratio, 1 - ratio], current)
        current, time = self.sampled(current)[start:], fine[::_OVERSAMPLING][start:]
        noise = self.peak * spread(random, 0.003, 0.1)
        if has("mains") or has("mains on a harmonic"):
            current = current + self._pickup(time)
        if has("offset"):
            current = current + self.peak * random.uniform(-1, 1)
        if has("drift"):
            share = (time - time[0]) / np.ptp(time)
            slow = random.normal() * share + random.normal() * np.exp(-share * random.uniform(1, 4))
            current = current + self.peak * slow
        if has("1/f noise"):
            current = current + noise * self._flicker(len(time))
        white = random.normal(0, noise, len(time))
        if not has("clipping"):
            return current + white
        limit = np.abs(current).max() * random.uniform(0.55, 0.95)
        # The scope adds a little noise of its own behind an amplifier that saturates.
        return np.clip(current + white, -limit, limit) + random.choice([0, 0.1]) * white[::-1]

    def sampled(self, fine: Floats) -> Floats:
        """Return the samples, or the mean around each if the scope `averages` to miss no spike."""
        if not self.averages:
            return fine[::_OVERSAMPLING]
        window = np.r_[0.5, np.ones(_OVERSAMPLING - 1), 0.5] / _OVERSAMPLING
        return np.convolve(np.pad(fine, _OVERSAMPLING // 2, "edge"), window, "valid")[
            ::_OVERSAMPLING
        ]

    def noisy_drive(self, drive: Floats) -> Floats:
        """Return the drive as its channel records it."""
        return drive + self.random.normal(0, 2e-6, len(drive))

    def stated(self) -> dict[str, float]:
        """Return the import options of a user who knows the set-up as well as is assumed."""
        if "stated" not in self.nuisances:
            return {}
        wrong = 5 if "wrongly" in self.nuisances else 1
        known = {
            "stray": ("stray_capacitance", self.stray, 0.02),
            "amplifier": ("bandwidth", self.bandwidth, 0.05),
        }
        return {
            key: value * math.exp(self.random.normal(0, wrong * error))
            for name, (key, value, error) in known.items()
            if name in self.nuisances
        }

    def _pickup(self, time: Floats) -> Floats:
        random = self.random
        frequency, size = (
            self.mains + random.normal(0, 0.03),
            self.peak * spread(random, 0.003, 0.3),
        )
        return size * sum(
            share * np.sin(2 * math.pi * order * frequency * time + random.uniform(0, 2 * math.pi))
            for order, share in ((1, 1.0), (2, 0.2), (3, 0.4), (5, 0.15))
        )

    def _flicker(self, count: int) -> Floats:
        """Return 1/f noise that equals white noise of size 1 at 1 % to 30 % of the sample rate."""
        frequency = np.fft.rfftfreq(4 * count)[1:]
        shape = np.sqrt(spread(self.random, 0.01, 0.3) / frequency)
        spectrum = np.fft.rfft(self.random.normal(size=4 * count)) * np.append(0.0, shape)
        return np.fft.irfft(spectrum)[:count]
