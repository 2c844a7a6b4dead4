"""What every device promises, whether simulated, rehearsed or reached over sockets."""

import math
from contextlib import ExitStack

import numpy as np
import pytest

from instruments.chain import ChainSettings, SignalChain
from instruments.dry_run import DryRun
from instruments.virtual import Resistor, VirtualLab
from nanotwin.testing import DeviceContract
from protocols.analysis.rows import mean_response
from protocols.signals import Constant
from protocols.stimulus import Stimulus
from tests.virtual.clients import rig_on, small_twin

LEVEL = Stimulus.on_input(Constant(0.08), (0.0, 0.2), repeats=16)


@pytest.fixture(scope="module", params=["twin", "carried twin", "signal chain", "dry run", "rig"])
def build(request):
    """Give a function that makes a new device of one kind, always around the same network."""
    with ExitStack() as stack:
        chip = small_twin("carried") if request.param == "rig" else Resistor(1e9)
        lab = stack.enter_context(VirtualLab(chip))
        chain = ChainSettings(gain=1e8, bandwidth=2e4, noise=6e-14, saturation=5.0, bits=8)
        yield {
            "twin": small_twin,
            "carried twin": lambda: small_twin("carried"),
            "signal chain": lambda: SignalChain(small_twin(), chain),
            "dry run": lambda: DryRun(rig_on(lab), small_twin("carried")),
            "rig": lambda: rig_on(lab),
        }[request.param]
        assert bool(lab.messages) <= (request.param == "rig")
        assert not any(lab.levels().values())


class TestEveryDevice(DeviceContract):
    """The suite that ships, on the devices of the `build` fixture."""


@pytest.mark.parametrize("sign", [1, -1])
def test_current_is_in_amperes_and_flows_from_a_positive_input_to_the_output(build, sign):
    # Far above threshold the lattice is a resistor network. By symmetry about U0-U7, with 25 MOhm
    # junctions and grounded controls, Kirchhoff's laws give the output conductance below.
    grid = np.arange(9).reshape(3, 3)
    laplacian = np.diag([1.0, 1, 1, 1, 0, 1, 1, 1, 1])
    for a, b in zip(
        [*grid[:, :2].flat, *grid[:2].flat], [*grid[:, 1:].flat, *grid[1:].flat], strict=True
    ):
        laplacian[[a, b, a, b], [a, b, b, a]] += [1, 1, -1, -1]
    conductance = np.linalg.inv(laplacian)[7, 1] / 25e6
    levels = [
        LEVEL.replace(voltages=(Constant(sign * bias), *LEVEL.voltages[1:])) for bias in (0.25, 0.5)
    ]
    with build() as device:
        low, high = (mean_response(device.acquire(level)) for level in levels)
    # Blockade shifts the line, so the slope is compared; it has not quite reached its limit.
    error = math.hypot(low.error, high.error)
    expected = sign * 0.25 * conductance
    assert high.value - low.value == pytest.approx(expected, abs=4 * error + 0.03 * abs(expected))


def test_the_temperature_asked_for_is_played_and_reported(build):
    small = LEVEL.replace(voltages=(Constant(0.01), *LEVEL.voltages[1:]))
    with build() as device:
        warm, cold = (device.acquire(small.replace(temperature=kelvin)) for kelvin in (77.0, 4.2))
    assert (warm.temperature, cold.temperature) == pytest.approx((77, 4.2))
    assert warm.current[0] > 5e-12 > 1e-12 > abs(cold.current[0])


def test_the_chip_is_at_its_own_temperature_and_threshold_unless_asked(build):
    with build() as device:
        assert device.acquire(LEVEL).temperature == pytest.approx(4.2)
    assert device.capabilities.threshold in (None, pytest.approx(12.77e-3, abs=1e-5))
