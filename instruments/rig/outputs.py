"""What one channel of a source is asked to give."""

import math
from dataclasses import dataclass

from instruments.drivers import SampledWave, SineWave
from protocols.errors import LimitError


@dataclass(frozen=True)
class ChannelOutput:
    """A level, and perhaps a wave around it, in V at the instrument.

    Attributes
    ----------
    swing
        The wave's peak amplitude.
    sampled_slope
        The steepest slope in a sampled wave, in V/s.
    return_time, return_slope
        For a sampled wave that ends with a ramp back to where it began: in s, and in V/s.
    """

    level: float = 0.0
    swing: float = 0.0
    wave: SineWave | SampledWave | None = None
    sampled_slope: float = 0.0
    return_time: float = 0.0
    return_slope: float = 0.0

    @property
    def rest(self) -> float:
        """The static level from which the wave starts."""
        first = self.wave.points[0] if isinstance(self.wave, SampledWave) else 0.0
        return self.level + first * self.swing

    @property
    def slope(self) -> float:
        """The steepest slope of its wave, in V/s."""
        if isinstance(self.wave, SineWave):
            return 2 * math.pi * self.wave.frequency * self.swing
        return max(self.sampled_slope, self.return_slope)

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest voltage on the way to it from 0 V, or back."""
        return min(self.level - self.swing, 0.0), max(self.level + self.swing, 0.0)

    def lies_within(self, other: "ChannelOutput") -> bool:
        """Tell whether its span is part of another's."""
        return other.span[0] <= self.span[0] and self.span[1] <= other.span[1]


def same_shape(old: SineWave | SampledWave | None, new: SineWave | SampledWave | None) -> bool:
    """Return whether one wave turns into the other without being stopped."""
    if isinstance(old, SampledWave) and isinstance(new, SampledWave):
        return (old.points, old.rate) == (new.points, new.rate)
    return isinstance(old, SineWave) and isinstance(new, SineWave)


def refusal(reason: str) -> LimitError:
    """Return the error for a stimulus that the rig cannot play."""
    return LimitError(f"{reason} Nothing was sent.")
