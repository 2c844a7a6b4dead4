"""Pulse pairs as labs record them: the output PPR is the chip's own, or a warning says why not."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from instruments.chain import ChainSettings, SignalChain
from protocols.analysis.pickup import at_rest, clean_record
from protocols.experiments.paired_pulse import PairedPulse
from protocols.importers.pulses import find_pairs
from tests.experiments.bench import Formula, analyse
from tests.metrics.traces import PICO, assert_holds, imported, noise, says

STEP, HEIGHT = 1e-4, 0.06
FIRST, SECOND = 5 * PICO, 2.868 * PICO
PPR = -0.271
ON_A_RIG = PairedPulse(amplitude=HEIGHT, width="10 ms", wait=["1 ms", "100 ms"], repeats=16)


def pairs(wait=300, second=SECOND, stray=0.0, bandwidth=None):
    """Return time, drive and current of 16 pairs of 10 ms, one pair every 0.2 s."""
    lengths = [400, 100, wait, 100, 1400 - wait]
    drive, current = (
        np.tile(np.repeat([0, one, 0, two, 0], lengths), 16)
        for one, two in ((HEIGHT, HEIGHT), (FIRST, second))
    )
    current = current + stray * np.diff(drive, prepend=0) / STEP
    if bandwidth:
        kept = math.exp(-2 * math.pi * bandwidth * STEP)
        current = lfilter([1 - kept], [1, -kept], current)
    return STEP * np.arange(len(drive)), drive, current + noise(1, len(drive), 0.1 * PICO)


def chip(extra=lambda stimulus: 0.0, **options):
    """A device with the coarse samples of a rig, which answers each pulse with a flat current."""

    def response(stimulus):
        middles = (stimulus.grid[1:] + stimulus.grid[:-1]) / 2
        is_second = middles > stimulus.drive.times[3]
        flat = np.where(is_second, SECOND, FIRST) * stimulus.drive.at(middles) / HEIGHT
        return flat + extra(stimulus)

    return Formula(response, **options)


def distorts(result):
    return says(result, "distorts the output PPR")


@pytest.mark.parametrize("blanking", [None, "1 ms"])
@pytest.mark.parametrize(
    ("offset", "stray", "bandwidth"),
    [(0, 0, None), (2, 0, None), (-2, 0, None), (0, 1e-13, None), (2, 1e-12, 1.1e3)],
)
def test_offset_stray_charge_and_lag_are_taken_out_of_an_import_unstated(
    tmp_path, offset, stray, bandwidth, blanking
):
    time, drive, current = pairs(stray=stray, bandwidth=bandwidth)

    result = imported(tmp_path, time, drive, current + offset * PICO, blanking=blanking)

    assert_holds(result.points[0], "output_ppr", PPR, within=0.005)
    assert not distorts(result)
    assert not says(result, "clipped")


def test_equal_pulses_on_a_drift_have_a_ratio_of_zero(tmp_path):
    time, drive, current = pairs(wait=700, second=FIRST)

    result = imported(tmp_path, time, drive, current + 10 * PICO * time)

    assert_holds(result.points[0], "output_ppr", 0.0, within=0.005)


@pytest.mark.parametrize("mains", [50.0, 60.01])
def test_mains_in_step_with_the_pulses_is_taken_out(tmp_path, mains):
    time, drive, current = pairs(wait=200)

    result = imported(tmp_path, time, drive, current + PICO * np.sin(2 * math.pi * mains * time))

    assert_holds(result.points[0], "output_ppr", PPR, within=0.005)


def test_an_amplifier_slower_than_the_wait_is_named_or_if_stated_undone(tmp_path):
    trace = pairs(wait=10, stray=1e-12, bandwidth=200)

    assert distorts(imported(tmp_path, *trace))
    stated = imported(tmp_path, *trace, bandwidth=200.0, stray_capacitance=1e-12)
    assert_holds(stated.points[0], "output_ppr", PPR, within=0.2)
    assert stated.points[0]["output_ppr"] == approx(PPR, abs=0.015)


def test_clipped_pulses_are_named(tmp_path):
    time, drive, current = pairs()

    assert says(imported(tmp_path, time, drive, np.minimum(current, 4 * PICO)), "clipped at 4 pA")


def test_a_pulse_keeps_its_area_wherever_its_edges_fall_between_the_samples():
    edges = np.array([20.3, 50.9, 70.5, 101.1])
    drive = np.clip(np.arange(130.0)[:, np.newaxis] - edges + 0.5, 0, 1) @ [1, -1, 1, -1]

    (pair,) = find_pairs(np.arange(130.0), drive)

    assert pair.edges == approx(edges, abs=1e-9)


@pytest.mark.parametrize("blanking", [0.0, 2e-4])
def test_a_stated_chain_is_taken_out_of_coarse_samples(blanking):
    chain = ChainSettings(bandwidth=200, stray_capacitance=1e-12, offset=2 * PICO)

    analysis = analyse(ON_A_RIG.replace(blanking=blanking), SignalChain(chip(), chain))

    for row in analysis.points:
        assert row["output_ppr"] == approx(PPR, abs=1e-4)
        assert row["first_charge"] == approx(FIRST * (0.01 - blanking), rel=1e-6, abs=0)
        assert row["baseline_current"] == approx(2 * PICO, rel=1e-9, abs=0)
        assert 0.002 < row["output_ppr_error"] < 0.05


@pytest.mark.parametrize("blanking", [0.0, 2e-4])
def test_blanking_does_not_hide_stray_charge_that_a_slow_amplifier_spreads(blanking):
    leads = ChainSettings(bandwidth=200, stray_capacitance=1e-13)
    device = chip(lambda stimulus: leads.respond(stimulus, np.zeros(len(stimulus.edges) - 1)))

    analysis = analyse(ON_A_RIG.replace(wait="100 ms", blanking=blanking), device)

    (row,) = analysis.points
    assert says(analysis, "Stray capacitance (about 100 fF")
    assert 0.02 < abs(row["output_ppr"] - PPR) < 2 * row["output_ppr_error"]


def test_a_drift_is_taken_out_of_coarse_samples():
    device = chip(lambda stimulus: 5 * PICO * (stimulus.grid[1:] + stimulus.grid[:-1]), noise=1e-14)

    analysis = analyse(ON_A_RIG, device)

    for row in analysis.points:
        assert_holds(row, "output_ppr", PPR, within=0.01)
    assert not distorts(analysis)


def test_clean_coarse_samples_are_rarely_warned_of():
    warned = sum(distorts(analyse(ON_A_RIG, chip(noise=1e-13, seed=seed))) for seed in range(40))

    assert warned <= 2


def test_one_shot_of_a_rig_loses_its_mains_and_drift():
    time, drive, current = (column[:1000] for column in pairs())
    pickup = PICO * np.sin(2 * math.pi * 50 * time + 1) + 10 * PICO * time

    cleaned = clean_record(time, current + pickup, resting=at_rest(time, drive > 0))

    assert np.std(cleaned.values - current) < 0.02 * PICO


@pytest.mark.parametrize("bandwidth", [60, None])
def test_a_single_pair_names_a_slow_amplifier_though_it_has_no_error(tmp_path, bandwidth):
    first_pair = (column[:2000] for column in pairs(wait=20, bandwidth=bandwidth))

    assert says(imported(tmp_path, *first_pair), "a slow amplifier") == bool(bandwidth)
