"""Small hidden networks and their data."""

import numpy as np

import nanotwin

TRUTH = {"junction_capacitance": 1.3e-18, "substrate_capacitance": 0.6e-18, "resistance": 60e6}
CAPACITANCES = ("junction_capacitance", "substrate_capacitance")
CONTROLS = (0.04, -0.025, 0.05, 0.01, -0.035, 0.02)
BIAS = np.linspace(-0.12, 0.12, 6)


def chip(seed=1, temperature=4.2, memory="fresh", **network):
    network = {"lattice": 3, **TRUTH, **network}
    return nanotwin.Twin(
        seed=seed, temperature=temperature, memory=memory, network=network, workers=1
    )


def curves(device, **keys):
    keys = {"bias": BIAS, "controls": [(0.0,) * 6, CONTROLS], "hold": 4e-7, "repeats": 16} | keys
    return nanotwin.run(nanotwin.DC(**keys), device)


def assert_recovered(fitted, truth, within):
    """Require the truth within four errors, and an error below `within` of it."""
    assert abs(fitted.value - truth) < 4 * fitted.error < 4 * within * abs(truth), (fitted, truth)
