"""Find the lines of the mains in a raw trace, and those that hide under a harmonic."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from protocols.analysis.raw_fit import Fit, sines, solve
from protocols.arrays import Floats

MAINS = (50.0, 60.0)
"""The nominal frequencies of the world's power grids, in Hz."""

MAINS_TOLERANCE = 0.1
"""How far a grid usually is from its nominal frequency, at most, in Hz."""

_MAINS_ORDERS = 20
# Only a line up to this multiple shows which mains a lab has.
_TELLING_ORDERS = 3
_LOWEST_ORDERS = 5
# How far from nominal the mains is looked for, in Hz.
_SEARCH = 0.5
# The mains frequency is fitted too if the data fix it better than this, in Hz.
_WORTH_FITTING = 0.3
# A line is there if it explains this many times the noise variance: chance does so once in 1000.
_DETECTED = 20.0
# A line weaker than this share of the signal is rounding, or the tail of an unfitted harmonic.
_NEGLIGIBLE = 1e-5
# The noise beside a line is taken from so many steps of 1 / duration on either side.
_NEIGHBOURS = 16
# Within so many steps of 1 / duration, a line too weak to be seen still leaks into a harmonic.
_LEAKS = 5.0
# A term that raises the variance of a harmonic by more than this cannot be told from it.
_MAX_INFLATION = 40.0
# In Hz. Closer to the mains than this, a harmonic beats with it too slowly for shots to average.
_SLOW_BEAT = 0.5


class Overlap(NamedTuple):
    """A harmonic of the drive that cannot be told from a line of the mains at `frequency` Hz."""

    harmonic: int
    frequency: float


class Line(NamedTuple):
    """A multiple of a nominal mains frequency in Hz."""

    mains: float
    order: int


class Periodogram:
    """How much of a fit's squared residuals a further sine at each frequency would explain."""

    _PADDING = 4

    def __init__(self, fit: Fit) -> None:
        from scipy import fft

        stretch, time = fit.stretch, fit.stretch.time
        interval = stretch.size * stretch.step
        slots = np.bincount(np.round((time - time[0]) / interval).astype(int), fit.residuals)
        length = fft.next_fast_len(self._PADDING * len(slots), real=True)
        self._power = 2 * np.abs(fft.rfft(slots, length)) ** 2 / len(time)
        self._spacing = 1 / (length * interval)
        self._floor = _NEGLIGIBLE**2 * len(time) * float(np.var(stretch.values)) / _DETECTED

    def _near(self, frequency: float, steps: float) -> tuple[int, Floats]:
        centre, reach = round(frequency / self._spacing), math.ceil(steps)
        first = max(centre - reach, 0)
        return first, self._power[first : centre + reach + 1]

    def noise(self, frequency: float) -> float:
        """Return the variance of white noise that is as strong as the residuals near there."""
        _, power = self._near(frequency, self._PADDING * _NEIGHBOURS)
        return max(float(np.median(power)) / math.log(4), self._floor, np.finfo(float).tiny)

    def peak(self, frequency: float, reach: float) -> tuple[float, float]:
        """Return the strongest frequency within a reach of another, in Hz, and its power."""
        first, power = self._near(frequency, reach / self._spacing)
        best = int(power.argmax())
        is_resolved = reach > self._spacing
        return (first + best) * self._spacing if is_resolved else frequency, float(power[best])


class MainsSearch:
    """Adds lines of the mains to a fit, and notes those that it cannot tell from a harmonic."""

    def __init__(self, fit: Fit, mains: Sequence[float], frequency: float = 0.0) -> None:
        self._plain = self._fit = fit
        self._mains = mains
        self._harmonics = frequency * np.arange(1, fit.signal // 2 + 1)
        self._lines: list[Line] = []
        self._actual: dict[float, float] = {}
        self._seen: set[float] = set()
        self._confused: dict[Line, int] = {}
        stretch = fit.stretch
        interval = stretch.size * stretch.step
        # Much less than a cycle looks like drift. Between pulses, a line is also extrapolated.
        cycles = 0.5 if frequency else 1.0
        self._candidates = [
            Line(nominal, order)
            for nominal in mains
            for order in range(1, _MAINS_ORDERS + 1)
            if cycles / len(stretch.time) < order * nominal * interval < 0.49
        ]
        # The harmonics take one period's worth of the noise out of the residuals.
        periods = stretch.duration * frequency
        self._noise_share = max(1 - 1 / periods, 0.1) if periods else 1.0

    def add_visible_lines(self) -> None:
        """Add the lines that stand clear of the noise, the clearest first."""
        while self._has_room() and (found := self._clearest()):
            line, frequency = found
            is_first = line.mains not in self._actual
            self._actual.setdefault(line.mains, frequency / line.order)
            if line.order <= _TELLING_ORDERS:
                self._seen.add(line.mains)
            self._add(line, is_visible=True)
            if is_first:
                self._refine(line.mains)

    def add_lines_that_would_leak(self) -> None:
        """Add likely lines, since too weak to see is not too weak to matter.

        Under a sine those near a harmonic leak into it. Pulses take up any of the lowest.
        """
        for line in self._candidates:
            is_near = self._distance(line) * self._fit.stretch.duration < _LEAKS
            is_near = is_near if self._harmonics.size else line.order <= _LOWEST_ORDERS
            is_open = line not in self._lines and not self._coincides(line)
            if is_open and is_near and self._is_likely(line) and self._has_room():
                self._add(line, is_visible=False)

    def with_free_frequency(self) -> Fit:
        """Return the fit, with the terms that carry the error of each fitted mains frequency."""
        fit = self._fit
        for nominal in self._actual:
            if (step := self._frequency_step(nominal)) is not None:
                fit = fit.with_rows(step[0])
        return fit

    def overlaps(self, is_one_of_many: bool) -> set[Overlap]:
        """Return the harmonics that may hold pick-up which the fit did not take out."""
        confused = dict(self._confused)
        for line in self._candidates if self._harmonics.size else ():
            is_locked = is_one_of_many and self._distance(line) < _SLOW_BEAT
            if (is_locked and line not in self._lines) or self._coincides(line):
                confused[line] = 1 + int(np.abs(self._harmonics - self._frequency(line)).argmin())
        return {
            Overlap(harmonic, line.mains * line.order)
            for line, harmonic in confused.items()
            if self._is_likely(line)
        }

    def _is_likely(self, line: Line) -> bool:
        """A lab has one mains, and its harmonics come with its lowest lines."""
        return line.mains in self._seen if self._seen else line.order == 1

    def _is_plausible(self, line: Line) -> bool:
        """Before any mains is seen, a high multiple is worth a look only beside a harmonic."""
        if self._seen:
            return line.mains in self._seen
        is_near = self._distance(line) * self._fit.stretch.duration < _LEAKS
        return line.order <= _TELLING_ORDERS or is_near

    def _has_room(self) -> bool:
        return len(self._fit.stretch.time) > len(self._fit.gram) + 8

    def _frequency(self, line: Line) -> float:
        return line.order * self._actual.get(line.mains, line.mains)

    def _distance(self, line: Line) -> float:
        """Return how far a line is from the nearest harmonic, in Hz."""
        return float(np.abs(self._harmonics - self._frequency(line)).min(initial=math.inf))

    def _coincides(self, line: Line) -> bool:
        duration, distance = self._fit.stretch.duration, self._distance(line)
        if line.mains not in self._actual or duration < 1 / _SEARCH:
            # A short trace cannot say where within its tolerance the mains is.
            nominal = np.abs(self._harmonics - line.order * line.mains).min(initial=math.inf)
            distance = min(distance, nominal - line.order * MAINS_TOLERANCE)
        return distance <= 0.05 / duration

    def _clearest(self) -> tuple[Line, float] | None:
        """Return the strongest line that stands clear of the noise, if any, and its frequency."""
        lines = [one for one in self._candidates if one not in (*self._lines, *self._confused)]
        lines = [one for one in lines if self._is_plausible(one)]
        if not lines:
            return None
        fit, best, found = self._fit, 0.0, None
        spectrum, residuals = Periodogram(fit), fit.residuals
        for line in sorted(lines, key=lambda line: line.order):
            reach = 0.0 if line.mains in self._actual else line.order * _SEARCH
            frequency, power = spectrum.peak(self._frequency(line), reach)
            # The best of many frequencies is higher by chance alone.
            looks = 1 + 2 * reach * fit.stretch.duration
            least = (
                (_DETECTED + 3 * math.log(looks)) * spectrum.noise(frequency) / self._noise_share
            )
            # Beside a harmonic, the residuals show only the part that the fit has not absorbed.
            if power < least and self._distance(line) * fit.stretch.duration > 1:
                continue
            # Where two lines explain about as much, the lower is the likelier.
            if (power := _explained(fit, residuals, frequency)) > max(least, 1.05 * best):
                best, found = power, (line, frequency)
        return found

    def _add(self, line: Line, is_visible: bool) -> None:
        wider, signal = self._fit.with_lines([self._frequency(line)]), self._fit.signal
        inflation = wider.variances[1:signal] / self._plain.variances[1:signal]
        if inflation.max(initial=1.0) > _MAX_INFLATION:
            self._confused[line] = 1 + int(inflation.argmax()) // 2
            if not is_visible:
                return
        self._fit = wider
        self._lines.append(line)

    def _frequency_step(self, nominal: float) -> tuple[Floats, float] | None:
        """Return the row that shifts a mains frequency, and the best shift in Hz, if known."""
        fit, time = self._fit, self._fit.stretch.time
        slope = np.zeros(len(time))
        for line, frequency, terms in zip(
            self._lines, fit.frequencies, fit.line_terms, strict=True
        ):
            if line.mains == nominal:
                slope += line.order * np.array([-terms[1], terms[0]]) @ sines(time, [frequency])
        slope *= 2 * math.pi * (time - time.mean())
        if not (size := math.sqrt(np.mean(slope**2))):
            return None
        row = slope[np.newaxis] / size
        wider = fit.with_rows(row)
        noise = Periodogram(wider).noise(nominal) / self._noise_share
        if math.sqrt(abs(noise * wider.variances[-1])) / size > _WORTH_FITTING:
            return None
        return row, float(wider.terms[-1]) / size

    def _refine(self, nominal: float) -> None:
        """Move a mains frequency to where it fits best, by Gauss-Newton steps."""
        duration = self._fit.stretch.duration
        for _ in range(6):
            if (step := self._frequency_step(nominal)) is None:
                return
            moved = self._actual[nominal] + np.clip(step[1], -0.2 / duration, 0.2 / duration)
            self._actual[nominal] = float(np.clip(moved, nominal - _SEARCH, nominal + _SEARCH))
            self._fit = self._plain.with_lines([self._frequency(line) for line in self._lines])
            if abs(step[1]) * duration < 1e-4:
                return


def _explained(fit: Fit, residuals: Floats, frequency: float) -> float:
    """Return by how much a further sine at a frequency would lower the squared residuals."""
    rows = sines(fit.stretch.time, [frequency])
    cross = fit.design @ rows.T
    left = rows @ rows.T - cross.T @ solve(fit.gram, cross)
    # Of a sine on a harmonic, the fit leaves nothing but rounding.
    if np.linalg.eigvalsh(left)[0] < 1e-4 * len(residuals):
        return 0.0
    moments = rows @ residuals
    return float(moments @ np.linalg.solve(left, moments))
