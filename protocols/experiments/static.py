"""What the protocols share that hold every electrode at a level and read the output."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Annotated

from pydantic import Field

from protocols.analysis.noise import ENOUGH_REPEATS
from protocols.analysis.rows import mean_response
from protocols.device import Capabilities
from protocols.electrodes import Roles
from protocols.experiment import Experiment
from protocols.experiments.patience import stop_if_no_signal
from protocols.measurement import Goal
from protocols.settings import Amperes, Seconds
from protocols.signals import Constant
from protocols.stimulus import Stimulus

# In V: the absolute error at which an output voltage counts as precise.
_VOLTAGE_FLOOR = 1e-7

# A map holds each level hundreds of times.
_constant = lru_cache(maxsize=4096, typed=True)(Constant)
# A larger run takes a shorter first look at each point, which `precision` lengthens as needed.
_LARGE_RUN = 5000


class Static(Experiment):
    """The keys and steps of every protocol whose points are steady levels."""

    hold: Annotated[Seconds, Field(ge=1e-15, le=1e6)] = 0.1
    """The time averaged in each repeat of a first look; by default whole periods of the mains."""
    current_floor: Annotated[Amperes, Field(ge=0)] = 1e-15
    """An absolute error at which `precision` counts as reached."""

    @property
    def error_floor(self) -> float:
        """The absolute error that is good enough, in the unit of what is read."""
        return self.current_floor if self.read == "current" else _VOLTAGE_FLOOR

    def steady_goal(self) -> Goal | None:
        """Return the goal that `precision` sets on the mean current or voltage."""
        return stop_if_no_signal(self.goal(mean_response, floor=self.error_floor))

    def held(
        self,
        capabilities: Capabilities,
        roles: Roles,
        settings: Sequence[tuple[float | None, Mapping[str, float]]],
        first_draw: int = 0,
    ) -> Sequence[Stimulus]:
        """Return a stimulus for each temperature in K and its levels in V, by electrode."""
        usual = capabilities.first_repeats
        repeats = self.repeats or (
            min(usual, ENOUGH_REPEATS) if len(settings) > _LARGE_RUN else usual
        )
        return [
            Stimulus(
                tuple(_constant(levels.get(name, 0.0) + 0.0) for name in roles.electrodes),
                (0.0, self.hold),
                temperature,
                repeats=repeats,
                draw=(draw,),
                roles=roles,
                hold_voltages=self.hold_voltages,
            )
            for draw, (temperature, levels) in enumerate(settings, start=first_draw)
        ]
