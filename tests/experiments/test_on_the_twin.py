import math

import numpy as np
import pytest

from protocols.experiments.dc import DC
from protocols.experiments.paired_pulse import PairedPulse
from protocols.experiments.sine import Sine
from protocols.measurement import Point
from tests.experiments.bench import analyse, measure_all
from twin.device import Twin
from validation.reference_tables import cutoff_entry, ppr_entries, thd_entries

SEEDS = 150


@pytest.mark.parametrize(("substrate", "size"), [(0.0, 5), (0.28, 9)])
def test_published_cutoff(substrate, size):
    entry = cutoff_entry(substrate, size, precision=0.007)

    assert entry.agrees, entry


def test_published_thd():
    entries = thd_entries([1, 18, 68], precision=0.01)

    assert all(entry.agrees for entry in entries), entries


@pytest.mark.parametrize(("substrate", "size"), [(0.0, 5), (0.28, 9)])
def test_published_paired_pulse_ratios(substrate, size):
    entries = ppr_entries(substrate, size, precision=0.015)

    assert all(entry.agrees for entry in entries), entries


@pytest.mark.parametrize("averaging", [{"repeats": 32, "periods": 40}, {"precision": 0.022}])
def test_scatter_over_seeds_matches_the_stated_errors(averaging):
    experiment = Sine(frequency="100 MHz", controls=["8 mV"] + ["0 V"] * 5, **averaging)
    twins = (Twin(seed=seed, network={"lattice": 3}, workers=1) for seed in range(SEEDS))
    rows = [analyse(experiment, twin).points[0] for twin in twins]

    found = {
        key: [(row[key], row[f"{key}_error"]) for row in rows]
        for key in ("thd", "admittance", "mean_current")
    } | {
        (key, order): [(row[f"{key}s"][order], row[f"{key}_errors"][order]) for row in rows]
        for key in ("amplitude", "phase")
        for order in (0, 2)
    }
    for name, pairs in found.items():
        values, errors = np.transpose(pairs)
        ratio = values.std(ddof=1) / math.sqrt(np.mean(errors**2))
        assert abs(ratio - 1) < 4 / math.sqrt(2 * SEEDS), name


def test_a_slow_sine_is_compressed_and_agrees_with_the_direct_current():
    twin, steps = Twin(network={"lattice": 3}, workers=1), 24
    shape = np.sin(np.pi * (np.arange(steps) + 0.5) / steps / 2)
    curve = analyse(DC(bias=0.04 * shape, repeats=32), twin).points
    experiment = Sine(amplitude="40 mV", frequency="10 Hz")

    (point,) = measure_all(experiment, twin)

    # The network is symmetric, so a quarter of a period gives the fundamental.
    currents, errors = np.array([(row["current"], row["current_error"]) for row in curve]).T
    (row,) = experiment.analyse([point]).points
    error = math.hypot(row["amplitude_errors"][0], 2 * np.linalg.norm(errors * shape) / steps)
    assert abs(row["amplitudes"][0] - 2 * np.mean(currents * shape)) < 4 * error
    assert point.reached
    assert point.trace.details["compression"] > 1


def test_millisecond_pulses_show_the_charge_that_a_large_network_traps():
    experiment = PairedPulse(width="1 ms", wait=["1 ms", "100 ms", "10 s"], repeats=48)

    summary = analyse(experiment, Twin(network={"lattice": 13}, workers=1)).summary

    assert summary["verdict"] == "persistent"
    assert summary["trapped_charge"] > 4 * summary["trapped_charge_error"]


def test_pulses_in_blockade_end_at_the_first_look():
    experiment = PairedPulse(amplitude="0.3 thresholds", wait="100 s")

    (point,) = measure_all(experiment, Twin(workers=1))

    assert point.trace.weights.sum() == point.stimulus.repeats
    assert math.isnan(experiment.analyse([point]).points[0]["ppr"])


def test_a_small_budget_finds_a_current_that_the_first_look_misses():
    experiment = DC(bias="4 mV", temperature="48 K", budget="2 s", precision=0.1)
    (request,) = next(experiment.plan(Twin().capabilities))

    def is_missed(twin):
        look = Point(request.stimulus, twin.acquire(request.stimulus))
        return experiment.analyse([look]).points[0]["current_bound"] is not None

    # The current is about three errors of a first look, so every other seed misses it.
    twin = next(filter(is_missed, (Twin(seed=seed, workers=1) for seed in range(30))))

    (found,) = experiment.analyse(measure_all(experiment, twin)).points

    assert found["current_bound"] is None
    assert found["current"] > 5 * found["current_error"]
