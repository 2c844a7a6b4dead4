"""Compressed time states its bias, and shot noise is never compressed."""

import numpy as np
import pytest
from pytest import approx
from scipy import constants

import nanotwin
from protocols.electrodes import Roles
from protocols.errors import LimitError
from protocols.signals import Constant, Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace
from tests.twin.networks import capacitor, junction
from twin.compression import measured_bias
from twin.device import Twin
from twin.readout import COMPRESSED, NOISIER
from twin.simulator import DISTORTED

BOX = {
    "electrodes": ["G", "D"],
    "substrate_capacitance": [0.0],
    "junctions": [junction("p0", "D", 1, 25)],
    "capacitors": [capacitor("G", "p0", 1)],
}
TRANSISTOR = {
    "substrate_capacitance": [0.0],
    "junctions": [junction("U0", "p0", 1, 25), junction("p0", "U7", 1, 25)],
}


def test_the_error_of_a_compressed_thd_covers_its_value_in_real_time():
    # From `compression = false`, which takes several seconds.
    real, real_error = 0.4736, 0.0012
    result = nanotwin.run(nanotwin.Sine(frequency=1e3), Twin(network={"lattice": 15}))
    (row,) = result.points
    assert abs(row["thd"] - real) < 2 * np.hypot(row["thd_error"], real_error)
    assert row["thd_error"] < 0.025
    assert COMPRESSED in result.warnings


def gate_sine(frequency):
    """Three electrons enter the box and leave it again, on either side of zero."""
    drive = Sinusoid(3 * constants.e / 1e-18, frequency)
    roles = Roles(("G", "D"), "G", "D")
    options = {"roles": roles, "repeats": 4, "observables": {"tunnel_current"}}
    return Stimulus.on_input(drive, np.arange(5) / 4 / frequency, **options)


@pytest.mark.parametrize("memory", ["fresh", "carried"])
def test_a_response_that_compression_would_distort_is_played_in_real_time(memory):
    trace = Twin(network=BOX, memory=memory).acquire(gate_sine(10e3))
    electrons = trace.mean("tunnel_current") * np.diff(trace.edges) / constants.e
    assert electrons == approx([3, -3, -3, 3])
    assert trace.warnings == ()
    assert "systematic_error" not in trace.details


def test_where_real_time_is_too_dear_the_error_covers_the_distortion():
    trace = Twin(network=BOX).acquire(gate_sine(17))
    # Nearly all of the response is an artefact.
    assert 2 * trace.details["systematic_error"] > 1
    assert DISTORTED in trace.warnings


@pytest.mark.parametrize(("frequency", "is_compressed"), [(17, True), (1e9, False)])
def test_too_few_repeats_to_check_compression_say_so(frequency, is_compressed):
    sine = nanotwin.Sine(input="G", output="D", amplitude=0.4, frequency=frequency, repeats=2)
    warnings = nanotwin.run(sine, Twin(network=BOX)).warnings
    assert any("compression is not checked" in each for each in warnings) == is_compressed


@pytest.mark.parametrize("batches", [4, 32])
def test_noise_alone_is_not_taken_for_a_bias(batches):
    generator, edges = np.random.default_rng(0), np.arange(41.0)

    def noise(size):
        values = {Observable.CURRENT: generator.normal(0, size, (batches, 40))}
        return Trace(edges, edges[1:], values, np.ones(batches))

    likely, certain = np.array([measured_bias(noise(1), noise(2)) for _ in range(500)]).T
    assert np.mean(likely > 0) < 0.15
    assert np.mean(certain > 0) < 0.01


def test_a_slower_playback_has_a_smaller_bias():
    stimulus = Stimulus.on_input(Sinusoid(0.04, 17), np.linspace(0, 1 / 17, 41), repeats=2)
    once, longer = (
        Twin().acquire(stimulus.replace(cycles=cycles)).details["systematic_error"]
        for cycles in (1, 16)
    )
    assert longer < once / 3


def white_noise(twin, bias, duration, **options):
    """Return the mean current, and the one-sided density of its noise with its relative error."""
    edges = np.linspace(0, duration, 4097)
    trace = twin.acquire(Stimulus.on_input(Constant(bias), edges, repeats=1, **options))
    return trace.current.mean(), 2 * trace.current.var() * edges[1], np.sqrt(2 / 4096)


def test_real_time_gives_the_shot_noise_of_two_junctions_in_series():
    # Just past the threshold the island has two states, and the Fano factor follows from the rates.
    bias, barrier = 0.1, constants.e / 4e-18
    rates = np.array([bias / 2 - barrier, bias / 2 + barrier])
    one_way = TRANSISTOR | {"offset_charge": 0.25}
    rates += np.array([1, -1]) * barrier / 2
    current, density, error = white_noise(Twin(network=one_way), 0.1, 1e-4, real_time=True)
    assert current == approx(rates.prod() / rates.sum() / 25e6, rel=0.01, abs=0)
    fano = (rates**2).sum() / rates.sum() ** 2
    assert density / (2 * constants.e * current) == approx(fano, rel=4 * error)


def test_real_time_gives_the_thermal_noise_of_a_warm_island():
    twin = Twin(network=TRANSISTOR, temperature=300)
    biased = twin.acquire(Stimulus.on_input(Constant(0.005), [0, 0.1], cycles=20))
    _, density, error = white_noise(twin, 0.0, 4e-5, real_time=True)
    johnson = 4 * constants.k * 300 * biased.current[0] / 0.005
    assert density == approx(johnson, rel=4 * error, abs=0)


def test_shot_noise_that_would_take_too_long_is_refused():
    stimulus = Stimulus.on_input(Constant(0.06), np.linspace(0, 100, 65), real_time=True)
    with pytest.raises(LimitError, match=r"True shot noise .* Record .* or less"):
        Twin().check(stimulus)
    Twin(compression=False).check(stimulus)
    Twin().check(Stimulus.on_input(Constant(0.005), stimulus.edges, real_time=True))


def test_a_compressed_time_trace_says_that_it_is_too_noisy():
    trace = Twin().acquire(Stimulus.on_input(Constant(0.06), np.linspace(0, 1, 9), repeats=1))
    assert trace.warnings == (NOISIER,)
