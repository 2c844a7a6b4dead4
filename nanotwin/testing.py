"""What every `Device` promises, as pytest tests that a lab can run on its own.

The tests apply voltages, and offer one just beyond each limit to see that it is refused. On
hardware, put a resistor between the input and the output in place of the chip.
"""

import json
import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytest

from protocols.analysis.rows import mean_response
from protocols.device import Device
from protocols.electrodes import READING, Ability, Roles
from protocols.errors import InputError, LimitError
from protocols.measurement import Goal, Request, measure
from protocols.observables import Observable
from protocols.signals import Constant, Piecewise, Signal, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace
from protocols.units import Thresholds

Build = Callable[[], Device]
_EACH_SHAPE = pytest.mark.parametrize("shape", ["dc", "sine", "pulse"])


class DeviceContract:
    """Subclass it as ``TestMyDevice``, with a fixture `build` and any other values of these.

    `build` gives a function that makes a new, unconnected device, always around the same chip.

    Attributes
    ----------
    input, output
        The electrodes to use; None takes the device's usual ones.
    bias
        In V: safe, and enough for a current that stands clear of the noise.
    period
        In s: that of the sine. Levels are held four times as long.
    shapes
        Those of "dc", "sine" and "pulse" that the device can play; it must refuse the others.
    """

    input: str | None = None
    output: str | None = None
    bias = 0.08
    period = 0.05
    shapes: tuple[str, ...] = ("dc", "sine", "pulse")

    def stimulus(self, device: Device, shape: str = "dc") -> Stimulus:
        """Return a level, a sine or a pulse on the input."""
        drive: Signal
        if shape == "sine":
            drive, edges = Sinusoid(self.bias, 1 / self.period), np.linspace(0, self.period, 17)
        elif shape == "pulse":
            edges = np.array([0, 0.08, 0.1, 0.2, 0.32]) * self.period
            drive = Piecewise(edges[[0, 1, 3]], (0, self.bias, 0))
        else:
            drive, edges = Constant(self.bias), np.array([0.0, 4 * self.period])
        return Stimulus.on_input(
            drive,
            edges,
            roles=device.capabilities.roles(self.input, self.output),
            periodic=shape != "pulse",
            cycles=2 if shape == "sine" else 1,
            repeats=16 if shape == "dc" else 4,
        )

    @_EACH_SHAPE
    def test_a_trace_lies_on_the_grid_that_was_asked_for(self, build: Build, shape: str) -> None:
        device = build()
        stimulus = self.stimulus(device, shape)
        if shape not in self.shapes:
            _assert_refused(device, stimulus)
            return
        trace = _acquire(device, stimulus)
        assert np.array_equal(trace.edges, stimulus.grid)
        assert trace.batches[Observable.CURRENT].shape == (stimulus.repeats, len(trace.time))
        assert trace.weights.sum() >= stimulus.repeats * stimulus.cycles
        wanted = stimulus.drive.mean(stimulus.grid)
        assert np.allclose(trace.drive, wanted, atol=0.005 * self.bias, rtol=0)
        assert np.isfinite(trace.current_error).all()
        assert trace.cost > 0
        assert _as_json(dict(trace.details)).keys() == trace.details.keys()

    @pytest.mark.parametrize("sign", [1, -1])
    def test_current_flows_from_a_positive_input_into_the_output(
        self, build: Build, sign: int
    ) -> None:
        device = build()
        level = self.stimulus(device)
        biased = level.with_signals({str(level.roles.input): sign * self.bias})
        value, error = mean_response(_acquire(device, biased))
        assert sign * value > 4 * error

    def test_errors_describe_the_scatter_between_acquisitions(self, build: Build) -> None:
        with build() as device:
            level = self.stimulus(device)
            results = [mean_response(device.acquire(level.replace(draw=(n,)))) for n in range(12)]
        values, errors = np.transpose(results)
        scatter, stated = values.std(ddof=1), np.sqrt(np.mean(errors**2))
        # The central 99.99 % of a chi distribution with 11 degrees of freedom, widened by 10 %.
        rounding = 1e-12 * abs(values.mean())
        assert 0.28 * stated - rounding <= scatter <= 2.1 * stated + rounding

    def test_one_repeat_has_an_unknown_error_rather_than_none(self, build: Build) -> None:
        device = build()
        once = self.stimulus(device).replace(repeats=1)
        assert np.isnan(_acquire(device, once).current_error).all()

    def test_averaging_reaches_a_precision(self, build: Build) -> None:
        with build() as device:
            goal = Goal(mean_response, 0.005, budget=600)
            point = measure(device, Request(self.stimulus(device), goal=goal))
        value, error = mean_response(point.trace)
        assert point.reached
        assert error <= 0.005 * value
        assert (point.timestamp is None) == device.capabilities.simulated

    def test_checking_and_estimating_need_no_connection_and_allow_longer_averages(
        self, build: Build
    ) -> None:
        device = build()
        for stimulus in (self.stimulus(device, shape) for shape in self.shapes):
            longer = stimulus.replace(repeats=10**6)
            device.check(stimulus)
            device.check(longer.replace(cycles=10**6) if stimulus.periodic else longer)
            assert 0 < device.duration(stimulus) <= device.duration(longer) < math.inf

    def test_a_voltage_beyond_a_limit_is_refused_not_clipped(self, build: Build) -> None:
        device = build()
        level = self.stimulus(device)
        limits = {name: device.capabilities.electrode(name).limit for name in level.signals}
        if not device.capabilities.simulated:
            assert all(map(math.isfinite, limits.values())), "Hardware must state its limits."
        for name, limit in limits.items():
            if math.isfinite(limit):
                _assert_refused(device, level.with_signals({name: -1.001 * limit - 1e-6}), name)

    def test_an_unknown_electrode_is_refused_with_the_names_there_are(self, build: Build) -> None:
        device = build()
        roles = self.stimulus(device).roles
        other = Roles(("nowhere", roles.output), "nowhere", roles.output)
        with pytest.raises(InputError, match=re.escape(", ".join(roles.electrodes))):
            device.check(Stimulus.on_input(Constant(self.bias), (0, self.period), roles=other))

    def test_a_role_is_played_or_refused_as_declared(self, build: Build) -> None:
        device = build()
        level, capabilities = self.stimulus(device).replace(repeats=2), device.capabilities
        usual = level.roles
        others = [replace(usual, read=Observable.VOLTAGE)]
        for name in usual.controls[:1]:
            others += [
                replace(usual, output=name),
                replace(usual, floating=(*usual.floating, name)),
            ]
        for roles in others:
            can_read = roles.output in capabilities.able_to(READING[roles.read])
            if can_read and set(roles.floating) <= set(capabilities.able_to(Ability.FLOAT)):
                assert _acquire(device, level.replace(roles=roles)).quantity is roles.read
            else:
                _assert_refused(device, level.replace(roles=roles))

    @pytest.mark.parametrize("observable", sorted(set(Observable) - READING.keys()))
    def test_an_observable_is_given_or_refused_as_declared(
        self, build: Build, observable: Observable
    ) -> None:
        device = build()
        stimulus = self.stimulus(device).replace(observables={observable}, repeats=2)
        if observable in device.capabilities.observables:
            assert _acquire(device, stimulus).mean(observable).shape[0] == 1
        else:
            _assert_refused(device, stimulus, observable)

    def test_thresholds_have_a_meaning_only_where_one_is_known(self, build: Build) -> None:
        capabilities = build().capabilities
        if capabilities.threshold is None:
            with pytest.raises(InputError, match="threshold"):
                capabilities.volts(Thresholds(2))
        else:
            assert capabilities.volts(Thresholds(2)) == 2 * capabilities.threshold > 0

    def test_settings_details_and_state_are_json_and_settings_outlast_use(
        self, build: Build
    ) -> None:
        device = build()
        before = _as_json(device.settings())
        with device:
            device.acquire(self.stimulus(device))
            assert isinstance(_as_json(device.details()), dict)
            assert isinstance(_as_json(device.save_state()), dict)
        assert "kind" in before
        assert before == _as_json(device.settings()) == _as_json(build().settings())
        assert before == _as_json(device.restate(before))

    def test_a_restored_state_goes_on_as_the_original_does(self, build: Build) -> None:
        original, resumed = build(), build()
        level = self.stimulus(original)
        with original:
            original.acquire(self.stimulus(original, self.shapes[-1]).replace(draw=(1,)))
            state = _as_json(original.save_state())
            expected = mean_response(original.acquire(level))
        resumed.restore_state(state)
        found = mean_response(_acquire(resumed, level))
        allowed = (
            0 if original.capabilities.simulated else 5 * math.hypot(found.error, expected.error)
        )
        assert abs(found.value - expected.value) <= allowed

    def test_an_error_passes_through_and_the_device_can_be_entered_again(
        self, build: Build
    ) -> None:
        device = build()
        with pytest.raises(ZeroDivisionError), device:
            device.acquire(self.stimulus(device))
            raise ZeroDivisionError
        assert _acquire(device, self.stimulus(device)).current[0] > 0


def _acquire(device: Device, stimulus: Stimulus) -> Trace:
    with device:
        return device.acquire(stimulus)


def _assert_refused(device: Device, stimulus: Stimulus, words: str = "") -> None:
    with pytest.raises(LimitError, match=re.escape(words) or None):
        device.check(stimulus)
    with pytest.raises(LimitError, match=re.escape(words) or None):
        _acquire(device, stimulus)


def _as_json(values: object) -> Any:
    return json.loads(json.dumps(values, allow_nan=False))
