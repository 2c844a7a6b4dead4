"""Sines as labs record them: each nuisance is taken out, or named."""

import math

import numpy as np
import pytest
from pytest import approx

import nanotwin
from protocols.analysis.clipping import clipped_level
from protocols.analysis.mains import Overlap
from protocols.analysis.pickup import clean_record
from protocols.analysis.sine_fit import SineTrace, fit_harmonics
from protocols.signals import Sinusoid
from tests.metrics.traces import PICO, assert_holds, flicker, imported, noise, says

PHASORS = PICO * np.array([4.0, 0.2j, -1.25, 0, 0.43, 0, -0.05])
THD = np.linalg.norm(PHASORS[1:]) / 4 / PICO
ADMITTANCE = np.linalg.norm(PHASORS) / math.sqrt(2) / 0.04


def sine(frequency, periods, stray=0.0, bandwidth=math.inf, phasors=PHASORS, size=0.05 * PICO):
    """Return time, drive and current, with 100 samples in each period."""
    time = np.arange(round(100 * periods)) / 100 / frequency
    angle, orders = 2 * math.pi * frequency * time + 0.7, np.arange(1, len(phasors) + 1)
    total = phasors + 2j * math.pi * frequency * stray * 0.04 * (orders == 1)
    seen = total / (1 + 1j * orders * frequency / bandwidth)
    current = (np.exp(1j * np.outer(angle, orders)) @ seen).imag
    return time, 0.04 * np.sin(angle), current + noise(1, len(time), size)


def hum(time, frequency, phase, size=0.5 * PICO):
    return size * np.sin(2 * math.pi * frequency * time + phase)


@pytest.mark.parametrize(("frequency", "periods"), [(17, 7.3), (17, 40), (125, 5), (170, 20)])
def test_clean_data_get_no_warning_and_no_corrected_values(tmp_path, frequency, periods):
    result = imported(tmp_path, *sine(frequency, periods))

    assert result.warnings == []
    assert "corrected_thd" not in result.points[0]
    assert_holds(result.points[0], "thd", THD, within=0.005)


@pytest.mark.parametrize(
    "chain",
    [
        {"stray_capacitance": 1e-13},
        {"stray_capacitance": 1e-12},
        {"bandwidth": 1.1e3},
        {"stray_capacitance": 1e-12, "bandwidth": 1.1e3},
    ],
)
def test_a_stated_chain_is_taken_out_and_an_unstated_one_is_named(tmp_path, chain):
    trace = sine(170, 20, chain.get("stray_capacitance", 0.0), chain.get("bandwidth", math.inf))

    stated, unstated = imported(tmp_path, *trace, **chain), imported(tmp_path, *trace)

    (row,) = stated.points
    assert stated.warnings == []
    assert row["thd"] == unstated.points[0]["thd"] < THD - 0.015
    assert row["corrected_thd"] == approx(THD, abs=0.002)
    assert row["corrected_admittance"] == approx(ADMITTANCE, rel=0.003, abs=0)
    assert np.cos(row["corrected_phases"][0:5:2]) == approx([1, -1, 1], abs=1e-3)
    assert says(unstated, "an amplifier bandwidth of about 1.1 kHz") == ("bandwidth" in chain)
    assert says(unstated, "a stray capacitance of about") == ("stray_capacitance" in chain)


def test_the_error_of_a_corrected_value_is_what_the_stated_uncertainties_do_to_it(tmp_path):
    trace = sine(170, 20, 1e-12, 1.1e3, size=1e-3 * PICO)

    def corrected(bandwidth=1.1e3, stray=1e-12, **errors):
        exact = {"bandwidth_error": 0.0, "stray_capacitance_error": 0.0} | errors
        row = imported(tmp_path, *trace, bandwidth=bandwidth, stray_capacitance=stray, **exact)
        return row.points[0]["corrected_thd"], row.points[0]["corrected_thd_error"]

    assert corrected()[1] < 1e-4
    shift = corrected(bandwidth=1.1e3 + 2 * 11)[0] - THD
    assert corrected(bandwidth_error=11.0)[1] == approx(abs(shift) / 2, rel=0.1)
    shift = corrected(stray=1.04e-12)[0] - THD
    assert corrected(stray_capacitance_error=2e-14)[1] == approx(abs(shift) / 2, rel=0.05)


def test_a_statement_that_the_phases_contradict_is_named_and_covered(tmp_path):
    result = imported(tmp_path, *sine(170, 20, 1e-12), stray_capacitance="0.7 pF")

    (row,) = result.points
    assert says(result, "stray capacitance of about 1 pF, not 700 fF")
    assert 0.1 < abs(row["corrected_thd"] - THD) < 2 * row["corrected_thd_error"]


def test_stray_capacitance_is_not_taken_out_without_a_recorded_drive(tmp_path):
    time, _, current = sine(170, 20, 1e-13)
    np.savez(tmp_path / "a.npz", **{"t (s)": time, "I (A)": current})

    result = nanotwin.import_data(
        tmp_path / "a.npz", frequency="170 Hz", amplitude="40 mV", stray_capacitance="100 fF"
    )

    assert "corrected_thd" not in result.points[0]
    assert says(result, "without a recorded drive")


@pytest.mark.parametrize("phase", [0.0, 1.5, 3.5])
@pytest.mark.parametrize(("frequency", "mains"), [(17, 50.03), (19.7, 59.96)])
def test_mains_one_hertz_from_a_harmonic_is_fitted_out(tmp_path, frequency, mains, phase):
    time, drive, current = sine(frequency, 7.3)
    pickup = hum(time, mains, phase) + hum(time, 3 * mains, 1.0, 0.2 * PICO)

    result = imported(tmp_path, time, drive, current + pickup)

    assert_holds(result.points[0], "thd", THD, within=0.02)


@pytest.mark.parametrize(("frequency", "mains", "harmonic"), [(10, 50, 5), (20, 60, 3)])
def test_a_harmonic_on_the_mains_is_named(tmp_path, frequency, mains, harmonic):
    time, drive, current = sine(frequency, 10)

    result = imported(tmp_path, time, drive, current + hum(time, mains, 0.3))

    assert says(result, f"harmonic {harmonic} cannot be told from the mains at {mains} Hz")


def test_a_harmonic_of_the_mains_counts_only_where_that_mains_shows(tmp_path):
    time, drive, current = sine(150, 40)

    assert not says(imported(tmp_path, time, drive, current), "mains")
    assert says(imported(tmp_path, time, drive, current + hum(time, 50, 0)), "mains at 150 Hz")


def test_an_absent_harmonic_or_the_other_mains_gives_no_warning(tmp_path):
    assert imported(tmp_path, *sine(10, 10, phasors=PHASORS[:3])).warnings == []
    assert imported(tmp_path, *sine(20, 10), mains="50 Hz").warnings == []


def test_drift_is_fitted_out(tmp_path):
    time, drive, current = sine(7, 6.4)

    result = imported(tmp_path, time, drive, current + 10 * PICO * (time - time**2 / 2))

    assert_holds(result.points[0], "thd", THD, within=0.005)
    assert_holds(result.points[0], "admittance", ADMITTANCE, within=0.005 * ADMITTANCE)


@pytest.mark.parametrize("periods", [4.5, 20])
def test_errors_hold_under_flicker_noise(periods):
    time, _, current = sine(173, periods, size=0.0)
    pulls, trials = [], 100
    for seed in range(trials):
        noisy = current + 0.3 * PICO * flicker(seed, len(time))
        terms = fit_harmonics([SineTrace(time, noisy, Sinusoid(0.04, 173, 0, 0.7))], 9).terms
        errors = terms.std(axis=0, ddof=1) / math.sqrt(len(terms))
        pulls.append((terms.mean(axis=0)[1:3] - [4 * PICO, 0]) / errors[1:3])

    assert np.mean(np.abs(pulls) < 2) > 0.9 - 3 * math.sqrt(0.9 * 0.1 / (2 * trials))
    assert np.std(pulls) > 1 - 4 / math.sqrt(4 * trials)


@pytest.mark.parametrize("is_noisy_after", [False, True])
def test_a_clipped_trace_is_named(tmp_path, is_noisy_after):
    time, drive, current = sine(17, 7.3, size=0.0 if is_noisy_after else 0.05 * PICO)
    clipped = np.clip(current, -3.5 * PICO, 3.5 * PICO)
    clipped += is_noisy_after * noise(2, len(time), 0.02 * PICO)

    assert says(imported(tmp_path, time, drive, clipped), "looks clipped at 3.5")


@pytest.mark.parametrize("samples", [40, 80, 1000])
@pytest.mark.parametrize(
    "shape",
    [
        lambda x: np.sin(x) + 0.2 * np.sin(3 * x),
        lambda x: np.sin(x) + np.sin(3 * x) / 9,
        lambda x: np.tanh(2 * np.sin(x)),
        lambda x: np.maximum(np.sin(x) - 0.4, 0) - 0.3,
        lambda x: np.round(100 * np.sin(x)),
    ],
    ids=["two humps", "flat maximum", "saturating chip", "rectifier on an offset", "8 bits"],
)
def test_a_top_that_is_flat_by_nature_is_not_called_clipped(shape, samples):
    time = np.arange(8 * samples) / samples

    assert clipped_level(time, shape(2 * math.pi * time), 1.0) is None


def test_a_long_trace_is_binned_and_follows_a_wandering_mains():
    time = np.arange(400_000) / 5e3
    angle = 2 * math.pi * 2.3 * time
    pickup = 0.3 * np.sin(2 * math.pi * 50.02 * time + np.sin(time / 9))

    fit = fit_harmonics(
        [SineTrace(time, np.sin(angle) - 0.3 * np.cos(14 * angle) + pickup, Sinusoid(1, 2.3))], 14
    )

    terms = fit.terms[:, [1, 28]]
    errors = terms.std(axis=0, ddof=1) / math.sqrt(len(terms))
    assert np.all(np.abs(terms.mean(axis=0) - [1, -0.3]) < 4 * errors)
    # Without undoing the droop of the bins, the fourteenth harmonic would be 5e-4 too small.
    assert errors.max() < 1e-4
    assert not fit.overlaps


def test_one_shot_of_a_rig_loses_its_mains_and_drift_but_not_its_response():
    time, _, current = sine(37, 5.2, size=0.01 * PICO)
    pickup = hum(time, 60.02, 1.0) + hum(time, 180.06, 2.0, 0.2 * PICO)

    cleaned = clean_record(time, current + pickup + 5 * PICO * (time - time.mean()), frequency=37)

    assert np.std(cleaned.values - current) < 0.01 * PICO
    assert all(one.harmonic > len(PHASORS) for one in cleaned.overlaps)
    assert Overlap(5, 50.0) in clean_record(*sine(10, 3.2)[::2], frequency=10).overlaps


@pytest.mark.parametrize(("periods", "tone"), [(12.4, 68.6), (40, 69.2)])
def test_a_foreign_tone_beside_a_harmonic_is_named(tmp_path, periods, tone):
    time, drive, current = sine(23, periods)

    result = imported(tmp_path, time, drive, current + hum(time, tone, 1.0))

    assert says(result, "harmonic 3 changes during the trace")
