"""Identify a rig's instruments, and measure its signal chain with a resistor for a chip."""

import math
import time
from dataclasses import dataclass

import numpy as np

from instruments.drivers import Output
from instruments.drivers.scpi import round_down
from instruments.rig.device import Rig
from instruments.rig.rack import WAY_TO_ZERO, Rack
from instruments.rig.readout import Readout
from instruments.rig.resolution import idle_warnings
from instruments.rig.settings import RigSettings
from protocols.arrays import Floats
from protocols.electrodes import PAPER_INPUT, Ability, Roles
from protocols.errors import DeviceError, InputError, LimitError
from protocols.signals import Constant, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Estimate, Trace, jackknife_error
from protocols.units import format_quantity

_REPEATS = 16
_HOLD = 0.1
# Room for a gain several times the stated one, and for pick-up through stray capacitance.
_SHARE_OF_RANGE = 0.1
_SHARE_OF_LIMIT = 0.5
_SIGNIFICANT = 6.0
_BANDWIDTH_MULTIPLES = (0.1, 0.3, 1.0, 3.0)
# In Hz: quick to measure, below most bandwidths, and away from the mains.
_SLOW_SINE = 77.0
_SINE_SAMPLES = 16
_SINE_CYCLES = 4
_SINE_REPEATS = 4


@dataclass(frozen=True)
class Inspection:
    """What is on the links. Outputs are in V at the chip; faults are by instrument."""

    identities: dict[str, str | None]
    outputs: dict[str, Output]
    faults: dict[str, str]
    warnings: list[str]


@dataclass(frozen=True)
class ChainMeasurement:
    """The amplifier or the meter as measured, whatever corrections the rig file holds.

    Attributes
    ----------
    calibration
        The magnitude of the current that it reads, over the current that flows.
    gain
        The amplifier's, as a magnitude in V/A; NaN for a read-out that has none.
    offset
        The current in A that it shows when none flows, under the measured gain and sign.
    noise
        At the input and at low frequency, in A/sqrt(Hz).
    bandwidth, stray_capacitance
        From a one-pole fit, in Hz and F; NaN without a generator and a scope.
    """

    gain: Estimate
    sign: int
    offset: Estimate
    noise: Estimate
    bandwidth: Estimate
    stray_capacitance: Estimate
    warnings: list[str]
    calibration: Estimate


def inspect_rack(settings: RigSettings) -> Inspection:
    """Identify every instrument and read every electrode, changing no output."""
    rack = Rack(settings, time.sleep)
    with rack.locked():
        rack.connect()
        outputs = {name: electrode.at_chip() for name, electrode in rack.electrodes.items()}
    identities = {name: link.identity for name, link in rack.links.items()}
    warnings = [*idle_warnings(settings), *rack.live]
    if rack.live or rack.unread:
        warnings.append(f"To bring every electrode to zero, {WAY_TO_ZERO}.")
    return Inspection(identities, outputs, rack.faults, warnings)


# Their names in release 0.1.
Survey, survey = Inspection, inspect_rack


def resistor_roles(
    settings: RigSettings, input: str | None = None, output: str | None = None
) -> Roles:
    """Return the roles for a resistor; by default it lies between the first leads that will do."""
    capabilities = Rig(settings).capabilities
    readers = capabilities.able_to(Ability.READ_CURRENT)
    if not readers:
        raise LimitError("A resistor tests the reading of a current, and this rig reads none.")
    output = output or next((name for name in readers if name != input), readers[0])
    # A generator comes first, since only with one can the bandwidth be measured.
    drivers = [*capabilities.able_to(Ability.WAVE), *capabilities.able_to(Ability.HOLD)]
    usual = [PAPER_INPUT] if PAPER_INPUT in drivers else drivers
    return capabilities.roles(input or next((one for one in usual if one != output), None), output)


def probe_voltage(settings: RigSettings, resistance: float, roles: Roles | None = None) -> float:
    """Return the voltage to put across a resistance in ohm, in V; raise if none can be."""
    if not resistance > 0:
        raise InputError('The resistor needs a value above zero, such as "1 GOhm".')
    roles = roles or resistor_roles(settings)
    if not (reach := settings.reach(str(roles.input))):
        raise LimitError(
            f"The resistor is driven from {roles.input}: wire it, and allow it a voltage."
        )
    chain = _readout(Rig(settings), roles).signal_chain()
    wanted = _SHARE_OF_RANGE * chain.largest_current * resistance
    # Two digits are within the resolution of any source.
    return round_down(min(_SHARE_OF_LIMIT * reach, wanted), 2)


def measure_chain(
    settings: RigSettings, resistance: float, roles: Roles | None = None
) -> ChainMeasurement:
    """Measure the read-out, with a resistance in ohm between the input and the output."""
    roles = roles or resistor_roles(settings)
    voltage = probe_voltage(settings, resistance, roles)
    uncorrected = {"sign": 1, "calibration": 1.0, "offset": 0.0, "auto_range": False}
    nominal = settings.amplifier and settings.amplifier.replace(**uncorrected)
    rig = Rig(settings.replace(amplifier=nominal))
    if not _readout(rig, roles).suitability(_level(roles, 0.0)):
        return _measure_with_sine(rig, roles, voltage, resistance)
    levels = [_level(roles, level) for level in (0.0, voltage, -voltage)]
    readout = rig.plan(levels[1]).readout
    sines, warnings = _sines(rig, roles, voltage, readout.signal_chain().bandwidth)
    with rig:
        zero, above, below = map(rig.acquire, levels)
        factor = _gain_factor(roles, above, below, voltage / resistance)
        responses = [rig.acquire(sine) for sine in sines]
    gain = readout.amplifier.nominal_gain if readout.amplifier else math.nan
    bandwidth, time_constant = _fit_pole(responses)
    if sines and not bandwidth.value > 3 * bandwidth.error:
        warnings.append("The response does not fall within the frequencies tried: no bandwidth.")
        bandwidth = Estimate(math.nan, math.nan)
    offset, offset_error = float(zero.current[0]), float(zero.current_error[0])
    noise = offset_error * math.sqrt(2 * zero.weights.sum() * _HOLD) / abs(factor.value)
    return ChainMeasurement(
        gain=Estimate(*(abs(part) * gain for part in factor)),
        sign=1 if factor.value > 0 else -1,
        offset=Estimate(offset / factor.value, offset_error / abs(factor.value)),
        noise=Estimate(noise, noise / math.sqrt(2 * (_REPEATS - 1))),
        bandwidth=bandwidth,
        stray_capacitance=Estimate(*(part / resistance for part in time_constant)),
        warnings=warnings,
        calibration=Estimate(abs(factor.value), factor.error),
    )


def _readout(rig: Rig, roles: Roles) -> Readout:
    """Return the read-out that best reads a static current, or else any that reads the output."""
    able = [one for one in rig.readouts if roles.output in one.readings()]
    if not able:
        raise LimitError(f"No read-out reads {roles.output}. Nothing was sent.")
    return max(able, key=lambda one: one.suitability(_level(roles, 0.0)))


def _measure_with_sine(
    rig: Rig, roles: Roles, voltage: float, resistance: float
) -> ChainMeasurement:
    """Measure sign and calibration with a read-out that sees no direct current."""
    edges = np.linspace(0, 1 / _SLOW_SINE, _SINE_SAMPLES + 1)
    drive = Sinusoid(voltage, _SLOW_SINE)
    stimulus = Stimulus.on_input(drive, edges, roles=roles, repeats=_REPEATS // 2, harmonics=1)
    rig.check(stimulus)
    with rig:
        trace = rig.acquire(stimulus)
    in_phase = trace.estimate(lambda current: _admittance(trace, current).real * resistance)
    factor = _significant(roles, Estimate(*map(float, in_phase)), voltage / resistance)
    unknown, amplifier = Estimate(math.nan, math.nan), _readout(rig, roles).amplifier
    calibration = Estimate(abs(factor.value), factor.error)
    gain = (
        Estimate(*(part * amplifier.nominal_gain for part in calibration)) if amplifier else unknown
    )
    sign = 1 if factor.value > 0 else -1
    return ChainMeasurement(gain, sign, unknown, unknown, unknown, unknown, [], calibration)


def _level(roles: Roles, voltage: float) -> Stimulus:
    return Stimulus.on_input(Constant(voltage), (0.0, _HOLD), roles=roles, repeats=_REPEATS)


def _gain_factor(roles: Roles, above: Trace, below: Trace, current: float) -> Estimate:
    """Return the signed ratio of the current read to the current that flows."""
    value = float(above.current[0] - below.current[0]) / (2 * current)
    error = math.hypot(above.current_error[0], below.current_error[0]) / (2 * current)
    return _significant(roles, Estimate(value, error), current)


def _significant(roles: Roles, factor: Estimate, current: float) -> Estimate:
    if not abs(factor.value) > _SIGNIFICANT * factor.error:
        raise DeviceError(
            f"The rig does not show the {format_quantity(current, 'A')} that the resistor "
            f"should pass. Check that it joins {roles.input} to {roles.output}, "
            "or use a smaller one."
        )
    return factor


def _sines(
    rig: Rig, roles: Roles, amplitude: float, stated: float | None
) -> tuple[list[Stimulus], list[str]]:
    """Return sines around the stated bandwidth, or none and the reason."""
    if stated is None:
        return [], []
    sines = [
        Stimulus.on_input(
            # Stray pick-up grows with frequency, and must not overload the amplifier.
            Sinusoid(amplitude / max(multiple, 1), multiple * stated),
            np.linspace(0, 1 / (multiple * stated), _SINE_SAMPLES + 1),
            roles=roles,
            cycles=_SINE_CYCLES,
            repeats=_SINE_REPEATS,
        )
        for multiple in _BANDWIDTH_MULTIPLES
    ]
    try:
        for sine in sines:
            rig.check(sine)
    except LimitError as error:
        reason = str(error).removesuffix(" Nothing was sent.")
        return [], [f"The bandwidth was not measured. {reason}"]
    return sines, []


def _fit_pole(traces: list[Trace]) -> tuple[Estimate, Estimate]:
    """Return the bandwidth in Hz, and the resistor's time constant with its stray capacitance."""
    if not traces:
        return Estimate(math.nan, math.nan), Estimate(math.nan, math.nan)
    frequencies = np.array([1 / trace.edges[-1] for trace in traces])
    best = _pole(frequencies, np.array([_admittance(trace, trace.current) for trace in traces]))
    replicas = np.array([_admittance(trace, trace.replicas()) for trace in traces])
    errors = jackknife_error(np.array([_pole(frequencies, column) for column in replicas.T]))
    bandwidth, time_constant = map(Estimate, best.tolist(), errors.tolist())
    return bandwidth, time_constant


def _admittance(trace: Trace, current: Floats) -> np.ndarray:
    turn = np.exp(-2j * np.pi * trace.time / trace.edges[-1])
    return (current @ turn) / (trace.drive @ turn)


def _pole(frequencies: Floats, admittances: np.ndarray) -> Floats:
    """Solve Y (1 + i f / bandwidth) = g (1 + 2 pi i f tau), which is linear in three unknowns."""
    scale = frequencies.mean()
    turned, scaled = 1j * frequencies / scale, admittances / np.abs(admittances).max()
    basis = np.stack([-turned * scaled, np.ones_like(turned), turned], axis=1)
    (lag, conductance, lead), *_ = np.linalg.lstsq(
        np.concatenate([basis.real, basis.imag]), np.concatenate([scaled.real, scaled.imag])
    )
    return np.array([scale / lag, lead / conductance / (2 * np.pi * scale)])
