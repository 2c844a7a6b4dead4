"""A small hidden chip, and tables of its currents."""

import numpy as np

import nanotwin
from twin.sensitivity import Circuit, Conditions, Walk, elements_of, respond

LAYOUT = {"lattice": 2, "electrodes": {"S": [0, 0], "D": [1, 1], "side": [1, 0]}, "gate": "BG"}
SPREAD = {"resistance": 0.7, "radius": 0.08, "offset_charge": 0.5, "seed": 3}
SIZES = {"resistance": 70e6, "junction_capacitance": 1.6e-18, "substrate_capacitance": 0.5e-18}
HIDDEN = nanotwin.Twin(network=LAYOUT | SIZES | {"spread": SPREAD}, workers=1)
START = nanotwin.Twin(network=LAYOUT)
QUICKEST = {"per_element": True, "members": 3, "budget": 0.1, "workers": 1}


def measure(count, seed, temperatures=(4.2,)):
    """Return random voltages on S, D, side and BG, their temperatures, and the currents into D."""
    generator = np.random.default_rng(seed)
    voltages = generator.uniform(-1, 1, (count, 4)) * [0.12, 0, 0.12, 0.2]
    kelvin = generator.choice(temperatures, count)
    at = Conditions(voltages, kelvin, np.full(count, 1), np.zeros((count, 4), bool))
    circuit, elements = Circuit.of(HIDDEN.network), elements_of(HIDDEN.network)
    return (
        voltages,
        kelvin,
        respond(circuit, elements, at, Walk(8000, 50), generator).current.mean(1),
    )


def write_table(path, voltages, kelvin, current):
    columns = [*voltages.T[[0, 2, 3]], kelvin, current, np.hypot(0.01 * current, 5e-13)]
    header = "S (V),side (V),BG (V),T (K),I (A),I_err (A)"
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    return path
