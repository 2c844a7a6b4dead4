"""A twin with several members: every error includes their disagreement."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nanotwin
from protocols.analysis.noise import mean_and_replicas, noise_share, signal_power
from protocols.errors import InputError
from protocols.stimulus import Observable
from protocols.trace import Trace
from twin.members import combined
from twin.settings import TwinSettings

RATIOS = [1.0, 1.25, 0.8, 1.1]
"""All resistances of each member, relative to the first: its current is exactly the inverse."""


def fitted(error_scale=1.5, shift=0.0, **keys):
    members = [
        {
            "resistance_ratio": [ratio] * 12,
            "capacitance_ratio": [1] * 16,
            "offset_shift": [shift] * 4,
        }
        for ratio in RATIOS[1:]
    ]
    ranges = [{"electrode": f"U{at}", "lowest": -0.1, "highest": 0.1} for at in range(8)]
    fit = {"coldest": 4.2, "warmest": 4.2, "outputs": ["U7"], "ranges": ranges}
    fit |= {"members": members, "error_scale": error_scale}
    keys = {"temperature": 4.2, "network": {"lattice": 2}, "fit": fit} | keys
    return nanotwin.Twin(workers=1, **keys)


def measured(twin, **keys):
    return nanotwin.run(nanotwin.DC(**{"bias": [0.1], "precision": 0.004} | keys), twin)


def test_the_error_is_the_scaled_spread_of_the_members_however_long_they_are_averaged():
    alone = measured(fitted(fit=None)).points[0]["current"]
    result = measured(fitted())

    currents = alone / np.array(RATIOS)
    assert result.points[0]["current"] == approx(currents.mean(), rel=0.02, abs=0)
    assert result.points[0]["current_error"] == approx(1.5 * currents.std(ddof=1), rel=0.08, abs=0)
    assert result.record.points[0].reached
    assert not any("extrapolates" in line for line in result.warnings)


def test_disagreement_widens_the_error_of_a_distortion_and_leaves_its_value():
    sine = nanotwin.Sine(amplitude=0.08, frequency=1e7, periods=40, repeats=32)

    narrow, wide = (nanotwin.run(sine, fitted(scale, shift=0.2)).points[0] for scale in (0.3, 3.0))

    assert wide["thd"] == approx(narrow["thd"], rel=1e-6)
    assert wide["thd_error"] > 2 * narrow["thd_error"] > 0


@pytest.mark.parametrize(("noise", "disagreement"), [(0.0, 1.0), (1.0, 0.0), (1.0, 1.0)])
def test_noise_is_taken_out_of_a_power_and_disagreement_is_not(noise, disagreement):
    generator, samples, members = np.random.default_rng(5), 4000, 4
    truths = disagreement * generator.normal(size=(members, samples))
    traces = [
        Trace(
            edges=np.arange(samples + 1.0),
            drive=np.zeros(samples),
            batches={Observable.CURRENT: truth + noise * generator.normal(size=(2, samples))},
            weights=np.ones(2),
            cost=0.0,
        )
        for truth in truths
    ]

    trace = combined(traces, error_scale=2.0)

    power = signal_power(mean_and_replicas(trace), noise_share(trace))[0] / samples
    # Five standard errors of the noise's square and of its product with the signal.
    allowed = 5 * noise * 0.41 / np.sqrt(samples) + 1e-9
    assert power == approx(np.mean(truths.mean(axis=0) ** 2), abs=allowed)


def test_carried_charges_belong_to_the_first_member_alone():
    carried, alone = (measured(fitted(memory="carried", **keys)) for keys in ({}, {"fit": None}))
    assert carried.points[0]["current"] == alone.points[0]["current"]


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"bias": [0.2]}, "U0 is far outside the fitted range"),
        ({"temperature": 20.0}, "The temperature is far outside"),
        ({"output": "U6"}, "U6 is read"),
    ],
)
def test_a_run_far_from_the_data_is_warned_of(keys, doubt):
    assert any(doubt in line for line in measured(fitted(), precision=0.1, **keys).warnings)


def test_a_gate_scores_lower_where_the_members_disagree():
    search = nanotwin.Tune(task="or", evaluations=1, control_range=0.01, threshold=0.04)

    agreeing, disagreeing = (nanotwin.tune(search, fitted(scale)).summary for scale in (0.01, 1.5))

    assert agreeing["untuned_score"] > 0.1
    assert disagreeing["untuned_score"] < agreeing["untuned_score"] - 0.1


def test_a_description_says_that_its_elements_are_no_measurements():
    assert "no measurements" in nanotwin.describe(fitted()).warnings[0]


def test_a_mismatch_with_a_fitted_twin_points_to_a_new_survey():
    changed = nanotwin.Twin(temperature=4.2, network={"lattice": 2, "resistance": 250e6})
    data = measured(changed, bias=[0.08, 0.09, 0.1], precision=0.02)

    advice = " ".join(nanotwin.compare(data, fitted(0.1)).warnings)

    assert "changed since its survey" in advice
    assert "--per-element" not in advice


@pytest.mark.parametrize(("size", "warned"), [(2, False), (7, True)])
def test_a_prediction_warns_where_the_errors_are_unchecked(size, warned):
    particles, junctions = size**2, 2 * size * (size - 1) + 8
    member = {
        "resistance_ratio": [1.1] * junctions,
        "capacitance_ratio": [1] * (junctions + particles),
        "offset_shift": [0] * particles,
    }
    fit = fitted().settings()["fit"] | {"members": [member] * 2}

    found = nanotwin.predict({"U0": [0.1]}, fitted(network={"lattice": size}, fit=fit), budget=0.1)

    assert any("may be too small" in line for line in found.warnings) == warned


def test_members_survive_their_file():
    description = fitted().description
    values = tomllib.loads(description.to_toml())
    assert TwinSettings.from_file_values(values, Path("chip.toml")).fit == description.fit


def test_members_of_another_network_are_refused():
    with pytest.raises(
        InputError, match="resistance_ratio lists 12 values, and this network needs"
    ):
        fitted(network={"lattice": 3})
