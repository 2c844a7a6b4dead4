from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import constants, signal

from nanotwin import InputError, LimitError, Noise, Twin, load_experiment, run
from protocols.analysis.spectra import NoiseSpectrum
from protocols.analysis.telegraph import find_jumps
from protocols.plots.style import to_png
from tests.everyday.chips import Law

EXAMPLES = Path(__file__).parents[2] / "examples"
SAMPLES, DURATION = 4096, 2.0
INTERVAL = DURATION / SAMPLES
EDGES = np.linspace(0, DURATION, SAMPLES + 1)


def hum(amplitude, frequency):
    """Return the exact mean of a sine in each sample."""
    angle = 2 * np.pi * frequency * EDGES + 0.4
    return -amplitude * np.diff(np.cos(angle)) / np.diff(angle)


def telegraph(random, stays, samples=SAMPLES):
    ends = np.cumsum(random.exponential(np.tile(stays, samples)))
    fine = np.searchsorted(ends, np.arange(8 * samples) / 8) % 2
    return fine.reshape(samples, 8).mean(axis=1)


def noise(**keys):
    return Noise(**{"input": "S", "output": "D", "bias": 0.05, "duration": DURATION} | keys)


def pulls(estimates, truth):
    values, errors = np.array(estimates).T
    return (values - truth) / errors


@pytest.mark.parametrize(("rate", "repeats"), [(0.03, 1), (50.0, 1), (50.0, 4)])
def test_poisson_counts_give_2eI_with_an_honest_error(rate, repeats):
    counts = np.random.default_rng(1).poisson(rate, (100, repeats, SAMPLES))
    currents = counts * constants.e / INTERVAL

    levels = [NoiseSpectrum(each, INTERVAL).white_level(0, 500) for each in currents]

    found = pulls([level.density for level in levels], 2 * constants.e**2 * rate / INTERVAL)
    assert abs(found.mean()) < 0.45
    assert found.std() == approx(1, abs=0.25)
    assert sum(not level.is_flat for level in levels) <= 2


@pytest.mark.parametrize("mains", [49.93, 60.05])
def test_mains_lines_are_measured_and_kept_out_of_the_white_level(mains):
    traces = np.random.default_rng(2).normal(size=(60, 1, SAMPLES)) + hum(5, mains)
    spectra = [NoiseSpectrum(each + hum(0.8, 13 * mains), INTERVAL) for each in traces]

    lines = [spectrum.mains_lines for spectrum in spectra]

    for index, (order, amplitude) in enumerate([(1, 5), (13, 0.8)]):
        assert [each[index].frequency for each in lines] == approx([order * mains] * 60, abs=0.2)
        found = pulls([each[index].amplitude for each in lines], amplitude)
        assert abs(found.mean()) < 0.6
        assert found.std() == approx(1, abs=0.35)
    white = [spectrum.white_level(0, 500).density for spectrum in spectra]
    assert abs(pulls(white, 2 * INTERVAL).mean()) < 0.6


def test_jumps_give_their_height_and_dwell_times_even_below_the_noise():
    random = np.random.default_rng(3)
    for scatter, stays in [(0.05, (100, 40)), (0.5, (1500, 800))]:
        trace = telegraph(random, stays, 40_000) + scatter * random.normal(size=40_000)

        jumps = find_jumps(trace[np.newaxis], 1.0)

        assert jumps.height.value == approx(1, abs=0.01 + 4 * jumps.height.error)
        assert np.abs(pulls(jumps.stays, stays)).max() < 4


BACKGROUNDS = {
    "white": lambda random: random.normal(size=SAMPLES),
    "filtered": lambda random: signal.lfilter([1], [1, -0.95], random.normal(size=SAMPLES)),
    "walk": lambda random: random.normal(size=SAMPLES).cumsum(),
    "drift": lambda random: np.linspace(0, 30, SAMPLES) + random.normal(size=SAMPLES),
    "electrons": lambda random: random.poisson(0.01, SAMPLES) * 1.0,
    "rounded": lambda random: np.round(0.3 * random.normal(size=SAMPLES) + 0.3),
    "vibration": lambda random: hum(20, 7.0) + random.normal(size=SAMPLES),
}


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_other_noise_poses_neither_as_jumps_nor_as_the_mains(kind):
    random = np.random.default_rng(4)
    traces = [BACKGROUNDS[kind](random)[np.newaxis] for _ in range(50)]

    assert sum(find_jumps(trace, INTERVAL) is not None for trace in traces) <= 1
    assert sum(bool(NoiseSpectrum(trace, INTERVAL).mains_lines) for trace in traces) <= 1


@pytest.mark.parametrize(("read", "unit"), [("current", "A"), ("voltage", "V")])
def test_a_run_finds_jumps_under_a_loud_hum_and_gives_no_fano_factor_for_them(read, unit):
    truth = 1e-9 + 1e-11 * ((EDGES[1:] % 0.5 > 0.3) + hum(3, 50.02))

    result = run(noise(read=read, repeats=2), Law(lambda *_: truth, noise=5e-13))

    summary = result.summary
    assert (summary.jumps, summary.flat, len(result.points)) == (16, False, 2 * SAMPLES)
    assert summary.high_dwell_time == approx(0.2, rel=0.02)
    assert summary.mains_amplitudes[0] == approx(3e-11, rel=0.02, abs=0)
    assert np.isnan(summary.fano_factor)
    assert result.analysis.units["white_noise"] == f"{unit}^2/Hz"
    assert all(words in " ".join(result.warnings) for words in ("at 50 Hz", "jumps 16 times"))
    assert all(map(to_png, result.figures().values()))


def test_a_trace_without_any_current_still_analyses_and_plots():
    result = run(noise(bias=[0.0, 0.01], samples=64), Law(lambda *_: 0.0))

    assert [each["white_noise"] for each in result.summary.conditions] == [0, 0]
    assert all(map(to_png, result.figures().values()))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"precision": 0.1}, "does not apply"),
        ({"samples": 10**6, "repeats": 2}, "2,000,000 samples"),
        ({"band": ["5 kHz", "9 kHz"]}, "resolve 1 Hz to 1.024 kHz"),
        ({"band": ["90 Hz", "10 Hz"]}, "lower frequency first"),
        ({"duration": 0.0}, "duration"),
    ],
)
def test_faulty_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        noise(**keys)


@pytest.mark.parametrize(("ratio", "fano_factor"), [(1, 0.5), (3, 0.625), (199, 0.99)])
def test_a_twin_gives_the_shot_noise_of_a_double_junction(ratio, fano_factor):
    # Cold, and with two charge states, F = (in^2 + out^2) / (in + out)^2 for the rates in and out.
    junctions = [
        {"between": ("S", "p0"), "capacitance": 1e-18, "resistance": 1e7},
        {"between": ("p0", "D"), "capacitance": 1e-18, "resistance": 1e7 * ratio},
    ]
    network = {"electrodes": ["S", "D"], "junctions": junctions, "substrate_capacitance": 0.0}
    twin = Twin(temperature=0.0, network=network | {"offset_charge": 0.5}, workers=1)
    rate = 0.01 / (constants.e * 1e7 * (1 + ratio))

    summary = run(noise(bias=0.02, duration=20 * 16384 / rate, samples=16384), twin).summary

    assert summary.mean_current == approx(constants.e * rate, abs=5 * summary.mean_current_error)
    assert summary.fano_factor == approx(fano_factor, abs=4 * summary.fano_factor_error)
    assert summary.fano_factor_error < 0.03 * fano_factor


def test_a_twin_refuses_a_trace_that_it_could_only_play_compressed():
    experiment = load_experiment(EXAMPLES / "noise.toml").replace(duration="1000 s")
    with pytest.raises(LimitError, match="True shot noise"):
        run(experiment, Twin(network={"lattice": 3}))
