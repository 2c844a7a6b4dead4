"""What every device promises, whether simulated, rehearsed or reached over sockets."""

import json
import math
from contextlib import ExitStack

import numpy as np
import pytest

from instruments.chain import ChainSettings, SignalChain
from instruments.dry_run import DryRun
from instruments.virtual import Resistor, VirtualLab
from protocols.errors import InputError, LimitError
from protocols.measurement import Goal, Request, measure
from protocols.signals import Constant, Piecewise, Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.units import Thresholds
from tests.virtual.clients import rig_on, small_twin

SINE = Stimulus.on_input(Sinusoid(0.08, 20.0), np.linspace(0, 0.05, 17), repeats=4, cycles=2)
LEVEL = Stimulus.on_input(Constant(0.08), (0.0, 0.2), repeats=16)
PULSE = Stimulus.on_input(
    Piecewise((0, 0.004, 0.01), (0, 0.08, 0)), (0, 0.004, 0.005, 0.01, 0.016), periodic=False
).replace(repeats=4)
EACH_SHAPE = pytest.mark.parametrize("stimulus", [SINE, LEVEL, PULSE], ids=["sine", "dc", "pulse"])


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


def acquire(device, stimulus):
    with device:
        return device.acquire(stimulus)


def as_json(values):
    return json.loads(json.dumps(values, allow_nan=False))


def mean_current(trace):
    return trace.estimate(lambda current: current.mean(axis=-1))


@EACH_SHAPE
def test_a_trace_lies_on_the_grid_that_was_asked_for(build, stimulus):
    trace = acquire(build(), stimulus)
    samples = len(stimulus.edges) - 1
    assert np.array_equal(trace.edges, stimulus.grid)
    assert trace.batches[Observable.CURRENT].shape == (stimulus.repeats, samples)
    assert trace.weights.sum() >= stimulus.repeats * stimulus.cycles
    assert np.allclose(trace.drive, stimulus.drive.mean(stimulus.grid), atol=4e-4, rtol=0)
    assert np.isfinite(trace.current_error).all()
    assert trace.temperature == pytest.approx(4.2)
    assert trace.cost > 0
    assert as_json(dict(trace.details)).keys() == trace.details.keys()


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
        low, high = (mean_current(device.acquire(level)) for level in levels)
    # Blockade shifts the line, so the slope is compared; it has not quite reached its limit.
    error = math.hypot(low.error, high.error)
    expected = sign * 0.25 * conductance
    assert high.value - low.value == pytest.approx(expected, abs=4 * error + 0.03 * abs(expected))


def test_errors_describe_the_scatter_between_acquisitions(build):
    with build() as device:
        results = [mean_current(device.acquire(LEVEL.replace(draw=(n,)))) for n in range(12)]
    values, errors = np.transpose(results)
    # The central 99.99 % of a chi distribution with 11 degrees of freedom, widened by 10 %.
    assert 0.28 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 2.1


def test_one_repeat_has_an_unknown_error_rather_than_none(build):
    assert np.isnan(acquire(build(), LEVEL.replace(repeats=1)).current_error).all()


def test_averaging_reaches_a_precision(build):
    with build() as device:
        point = measure(device, Request(LEVEL, goal=Goal(mean_current, 0.005, budget=600)))
    value, error = mean_current(point.trace)
    assert point.reached
    assert error <= 0.005 * value


def test_the_temperature_asked_for_is_played_and_reported(build):
    small = LEVEL.replace(voltages=(Constant(0.01), *LEVEL.voltages[1:]))
    with build() as device:
        warm, cold = (device.acquire(small.replace(temperature=kelvin)) for kelvin in (77.0, 4.2))
    assert (warm.temperature, cold.temperature) == pytest.approx((77, 4.2))
    assert warm.current[0] > 5e-12 > 1e-12 > abs(cold.current[0])


@EACH_SHAPE
def test_checking_and_estimating_need_no_connection_and_allow_longer_averages(build, stimulus):
    device, longer = build(), stimulus.replace(repeats=10**6)
    device.check(stimulus)
    device.check(longer.replace(cycles=10**6) if stimulus.periodic else longer)
    assert 0 < device.duration(stimulus) <= device.duration(longer) < math.inf


@pytest.mark.parametrize("electrode", [0, 3])
def test_a_voltage_beyond_the_limit_is_refused_not_clipped(build, electrode):
    device = build()
    voltages = list(LEVEL.voltages)
    voltages[electrode] = Constant(-1.001 * device.capabilities.voltage_limits[electrode])
    for attempt in (device.check, lambda stimulus: acquire(device, stimulus)):
        with pytest.raises(LimitError, match=f"U{electrode}"):
            attempt(LEVEL.replace(voltages=tuple(voltages)))


@pytest.mark.parametrize("observable", sorted(set(Observable) - {Observable.VOLTAGE}))
def test_an_observable_is_given_or_refused_as_declared(build, observable):
    device, stimulus = build(), LEVEL.replace(observables={observable}, repeats=2)
    if observable in device.capabilities.observables:
        assert acquire(device, stimulus).mean(observable).shape[0] == 1
    else:
        with pytest.raises(LimitError, match=observable):
            device.check(stimulus)


def test_thresholds_have_a_meaning_only_where_one_is_known(build):
    capabilities = build().capabilities
    if capabilities.threshold is None:
        with pytest.raises(InputError, match="threshold"):
            capabilities.volts(Thresholds(2))
    else:
        assert capabilities.volts(Thresholds(2)) == pytest.approx(2 * 12.77e-3, abs=2e-5)


def test_settings_details_and_state_are_json_and_settings_outlast_use(build):
    device = build()
    before = as_json(device.settings())
    with device:
        device.acquire(LEVEL)
        assert isinstance(as_json(device.details()), dict)
        assert isinstance(as_json(device.save_state()), dict)
    assert "kind" in before
    assert before == as_json(device.settings()) == as_json(build().settings())


def test_a_restored_state_goes_on_as_the_original_does(build):
    original, resumed = build(), build()
    with original:
        original.acquire(PULSE)
        state = as_json(original.save_state())
        expected = mean_current(original.acquire(LEVEL))
    resumed.restore_state(state)
    found = mean_current(acquire(resumed, LEVEL))
    is_simulated = original.settings()["kind"] != "rig"
    allowed = 0 if is_simulated else 5 * math.hypot(found.error, expected.error)
    assert abs(found.value - expected.value) <= allowed


def test_an_error_passes_through_and_the_device_can_be_entered_again(build):
    device = build()
    with pytest.raises(ZeroDivisionError), device:
        device.acquire(LEVEL)
        raise ZeroDivisionError
    assert acquire(device, LEVEL).current[0] > 0
