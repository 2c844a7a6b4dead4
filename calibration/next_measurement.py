"""Design the measurement that tells rival solutions apart, by simulating it on each of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import tomli_w

from calibration.data import Data, Observation
from calibration.readings import ReplayedPoint
from calibration.replay import Replay
from calibration.trial import REPEATS, STEP_SETTLING
from instruments.chain import ChainSettings
from protocols.arrays import Floats
from protocols.electrodes import Roles
from protocols.experiments.dc import DC
from protocols.stimulus import Stimulus
from protocols.units import format_quantity
from twin.settings import TwinSettings

_CONTROL_SETS, _CHOSEN_SETS = 12, 2
_BIASES_TRIED, _BIASES_TO_MEASURE = 6, 13
_EFFORT = 3 * REPEATS
# A lab is taken to measure to these shares of each reading and of the typical one.
_RELATIVE_ERROR, _ERROR_FLOOR = 0.03, 0.01
# The solutions must differ by this many standard errors over the curves.
_DECISIVE = 5.0


@dataclass(frozen=True, eq=False)
class NextMeasurement:
    """I-V curves on which the best solution differs from each of its rivals.

    `difference` is the largest one to the most similar rival, in `unit`.
    """

    experiment: DC
    roles: Roles
    control_sets: Sequence[Mapping[str, float]]
    reach: float
    difference: float
    unit: str

    def to_toml(self) -> str:
        """Return the text of its experiment file."""
        experiment, roles = self.experiment, self.roles
        ends = {"start": _volts(-self.reach), "stop": _volts(self.reach)}
        values = {
            "protocol": experiment.protocol,
            "name": experiment.name,
            "input": roles.input,
            "output": roles.output,
            "floating": list(roles.floating),
            "read": str(roles.read),
            "temperature": experiment.temperature and f"{experiment.temperature[0]:g} K",
            "bias": ends | {"points": len(experiment.bias)},
            "controls": [
                {name: _volts(level) for name, level in each.items()}
                for each in self.control_sets
                if each
            ],
        }
        return tomli_w.dumps({key: value for key, value in values.items() if value})

    def __str__(self) -> str:
        sets = (
            ", ".join(f"{name} = {format_quantity(level, 'V')}" for name, level in levels.items())
            for levels in self.control_sets
        )
        controls = f", with the controls at ({') and at ('.join(sets)})" * bool(self.roles.controls)
        return (
            f"I-V curves from {self.roles.input} to {self.roles.output} within "
            f"{format_quantity(self.reach, 'V')} either side of zero{controls}"
        )


def design_cost(data: Data, twin: TwinSettings, solutions: int) -> float:
    """Return about what `design_measurement` costs, in s."""
    levels = _BIASES_TRIED * (_CONTROL_SETS if _roles_of(data).controls else 1)
    particles = twin.network.particles
    # The twin follows a static level for about a hundred hops of each particle and unit of effort.
    unit_cost = 120 * max(particles, 20) * (5e-8 + 6e-10 * particles)
    return solutions * levels * (_EFFORT + STEP_SETTLING) * unit_cost


def design_measurement(
    replay: Replay, solutions: Sequence[Mapping[str, float]], budget: float
) -> NextMeasurement | None:
    """Return curves that tell the first solution from the others; None if none were found.

    No voltage exceeds the largest one in the data, which the chip is known to have survived.
    """
    data, generator = replay.data, np.random.default_rng([replay.twin.seed, 2])
    roles, temperature = _roles_of(data), data.temperature
    peaks = (abs(v) for p in data.probes for s in p.stimulus.voltages for v in s.extremes())
    if roles.input is None or not (reach := _rounded_down(max(peaks))):
        return None
    shape = (_CONTROL_SETS if roles.controls else 1, len(roles.controls))
    sets = np.round(generator.uniform(-1, 1, shape), 1) * reach
    biases = np.linspace(-reach, reach, _BIASES_TRIED)
    stimuli = [
        Stimulus.by_name(
            roles,
            {roles.input: bias, **dict(zip(roles.controls, levels, strict=True))},
            (0.0, 1.0),
            temperature=temperature,
        )
        for levels in sets
        for bias in biases
    ]
    planned = replay.on(data.only([_unmeasured(data.observations[0], each) for each in stimuli]))
    planned.efforts[:] = _EFFORT
    outcome = planned.run(solutions, swept=True, limit=budget / len(solutions))
    best, difference = outcome.value[0], outcome.value[1:] - outcome.value[0]
    noise = outcome.variance[1:] + outcome.variance[0]
    variance = (_RELATIVE_ERROR * best) ** 2 + _ERROR_FLOOR**2 * np.mean(best**2) + noise
    if not variance.all():
        return None
    by_curve = (len(difference), len(sets), _BIASES_TRIED)
    chi_square = ((difference**2 - noise) / variance).reshape(by_curve).sum(axis=2)
    chosen = _most_telling(chi_square)
    if chi_square[:, chosen].sum(axis=1).min() < _DECISIVE**2:
        return None
    control_sets = [
        {
            name: float(f"{level:.6g}") + 0.0
            for name, level in zip(roles.controls, sets[at], strict=True)
        }
        for at in chosen
    ]
    experiment = DC(
        name="tell_solutions_apart",
        input=roles.input,
        output=roles.output,
        floating=roles.floating,
        read=str(roles.read),
        bias=np.round(np.linspace(-reach, reach, _BIASES_TO_MEASURE), 9) + 0.0,
        controls=control_sets,
        temperature=temperature,
    )
    largest = np.abs(difference).reshape(by_curve)[:, chosen].max(axis=(1, 2)).min()
    return NextMeasurement(experiment, roles, control_sets, reach, float(largest), roles.read.unit)


def _most_telling(chi_square: Floats) -> list[int]:
    """Pick curves one by one, each for the rival that is hardest to tell from the best so far."""
    chosen: list[int] = []
    for _ in range(min(_CHOSEN_SETS, chi_square.shape[1])):
        worst = (chi_square + chi_square[:, chosen].sum(axis=1, keepdims=True)).min(axis=0)
        worst[chosen] = -np.inf
        chosen.append(int(worst.argmax()))
    return chosen


def _roles_of(data: Data) -> Roles:
    """Return the data's wiring; without an input, the electrode that moves most becomes one."""
    stimuli = [probe.stimulus for probe in data.probes]
    roles = next((each.roles for each in stimuli if each.roles.input), stimuli[0].roles)
    if roles.input is not None or not roles.controls:
        return roles
    spans = {
        name: np.ptp([each.signal(name).extremes() for each in stimuli]) for name in roles.controls
    }
    return replace(roles, input=max(spans, key=spans.__getitem__))


def _unmeasured(model: Observation, stimulus: Stimulus) -> Observation:
    """Return a stand-in for a static point that has yet to be measured."""
    probe = ReplayedPoint(stimulus, ChainSettings(), 0, stimulus.grid, is_transient=False)
    return replace(model, probe=probe, value=np.zeros(1))


def _volts(level: float) -> str:
    return f"{level * 1e3:.9g} mV"


def _rounded_down(value: float) -> float:
    """Return the nearest number of two digits that is not above a positive value."""
    if not value:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return min(float(f"{math.floor(value / unit + 1e-6) * unit:.2g}"), value)
