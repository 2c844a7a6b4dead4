"""Solutions that the data cannot tell apart, and the measurement that can."""

from pathlib import Path

import numpy as np
import pytest

import nanotwin
from calibration.rivals import disadvantage
from calibration.solution import Solution
from tests.calibration.test_statistics import PICO, data_of

CASES = Path(__file__).parents[3] / "shared" / "data" / "cases"
TRUTH = {"junction_capacitance": 1.9e-18, "substrate_capacitance": 0.45e-18, "resistance": 60e6}
READINGS = 40


def ruled_out(offset, noises, generator, draws=300):
    """Return how often a solution `offset` errors from the truth loses to a true or near one.

    `noises` are the Monte Carlo errors of the two, in errors of the data.
    """
    data = data_of(np.tile([-1.0, 1.0], (READINGS, 1))[..., None], stated_error=True)
    count = 0
    for _ in range(draws):
        measured = generator.standard_normal(READINGS)
        solutions = [
            Solution(
                *[None] * 7,
                misfit=(shift + noise * generator.standard_normal(READINGS) - measured) * PICO,
                misfit_noise=np.full(READINGS, (noise * PICO) ** 2),
            )
            for shift, noise in zip((offset, 0.0 if offset else 0.3), noises, strict=True)
        ]
        count += disadvantage(*solutions, data) > 1
    return count / draws


@pytest.mark.parametrize("noises", [(0.1, 0.1), (3.0, 0.5), (0.5, 3.0)])
def test_the_true_solution_is_seldom_ruled_out(noises):
    # At most 1 % by design, which is 3 +/- 1.7 of the 300 draws.
    assert ruled_out(0.0, noises, np.random.default_rng(1)) <= 0.03


def test_a_solution_that_misses_every_reading_is_ruled_out_unless_its_trials_are_too_noisy():
    generator = np.random.default_rng(2)

    assert ruled_out(1.5, (0.5, 0.5), generator) > 0.95
    assert ruled_out(1.5, (6.0, 0.5), generator) < 0.2


@pytest.mark.skipif(not CASES.exists(), reason="the shared records are absent")
def test_sines_and_pulses_at_grounded_controls_leave_rivals_that_the_errors_span(tmp_path):
    records = [CASES / "grounded_sines.h5", CASES / "grounded_pulses.h5"]
    start = nanotwin.Twin(network={"lattice": 3})

    result = nanotwin.calibrate(records, start, budget=20, tolerance=0.02, workers=1)

    assert result.fits
    assert result.rivals
    assert not result.parameters["substrate_capacitance"].constrained
    for name, truth in TRUTH.items():
        found = result.parameters[name]
        assert abs(found.value - truth) < 2 * found.error
        assert all(abs(found.value - rival[name]) <= found.error for rival in result.rivals)
    assert "cannot tell the best solution" in result.warnings[0]
    assert "with the controls at (U1 = " in result.warnings[0]

    # The named measurement stays within the voltages of the data, and rules out the false minimum.
    experiment = nanotwin.load_experiment(result.save_next_measurement(tmp_path / "next.toml"))
    chip = nanotwin.Twin(network={"lattice": 3, **TRUTH})
    curves = nanotwin.run(experiment.replace(repeats=32), chip)
    assert max(abs(level) for row in curves.points for level in row.voltages.values()) <= 0.0851
    false = {
        "junction_capacitance": 1.08e-18,
        "substrate_capacitance": 1.58e-18,
        "resistance": 67e6,
    }
    options = {"budget": 0.3, "tolerance": 0.02}
    assert nanotwin.compare(curves, chip, **options).fits
    assert not nanotwin.compare(
        curves, nanotwin.Twin(network={"lattice": 3, **false}), **options
    ).fits
