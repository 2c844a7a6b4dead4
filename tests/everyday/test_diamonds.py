from pathlib import Path

import numpy as np
from pytest import approx

from nanotwin import Sweep, load_device, run
from tests.everyday.chips import column, levels
from tests.everyday.transistor import exact_current

TRANSISTOR = Path(__file__).parents[2] / "examples" / "twin_transistor.toml"


def diamonds(gates, biases, **keys):
    axes = [
        {"electrode": "G", "values": gates},
        {"electrode": "S", "values": biases, **keys.pop("bias", {})},
    ]
    result = run(Sweep(input="S", output="D", axes=axes, **keys), load_device(TRANSISTOR))
    return result, levels(result, "S"), levels(result, "G")


def test_the_diamonds_of_a_gated_island_match_the_master_equation():
    grid = np.linspace(-0.05, 0.2, 11), np.linspace(-0.06, 0.06, 13)
    result, bias, gate = diamonds(*grid, bias={"back": True})

    exact, errors = np.vectorize(exact_current)(bias, gate), column(result, "current_error")
    pulls = (column(result, "current") - exact) / errors
    flows = np.abs(exact) > 20 * errors
    assert 0.5 < flows.mean() < 0.85
    assert pulls[flows].std() == approx(1.05, abs=0.25)
    assert abs(np.mean(pulls[flows] * np.sign(exact[flows]))) < 0.35
    assert np.abs(pulls).max() < 6
    assert result.summary.stable


def test_a_lock_in_on_the_twin_gives_the_exact_slope():
    lock_in = {"amplitude": 2e-3, "frequency": 17.0}
    result, bias, gate = diamonds(
        [0.02, 0.08], [-0.04, 0.0, 0.022], lock_in=lock_in, precision=0.03
    )

    wave = np.sin(np.linspace(0, 2 * np.pi, 32, endpoint=False))[:, np.newaxis]
    exact = np.mean(2 * wave * np.vectorize(exact_current)(bias + 2e-3 * wave, gate), 0) / 2e-3
    found, errors = (column(result, f"differential_conductance{end}") for end in ("", "_error"))
    assert np.abs((found - exact) / errors).max() < 4.5
    assert errors.max() < 0.04 * exact.max()
