"""Small networks, and the statistical comparison, that the twin's tests share."""

import numpy as np
from scipy import stats


def junction(first, second, attofarads, megohms):
    return {
        "between": [first, second],
        "capacitance": attofarads * 1e-18,
        "resistance": megohms * 1e6,
    }


def capacitor(first, second, attofarads):
    return {"between": [first, second], "capacitance": attofarads * 1e-18}


TWO_PARTICLES = {
    "substrate_capacitance": [0.3e-18, 0.5e-18],
    "offset_charge": [0.1, -0.2],
    "junctions": [
        junction("U0", "p0", 2, 20),
        junction("p0", "p1", 1.5, 40),
        junction("p1", "U1", 1, 200),
        junction("p1", "U7", 2.5, 30),
    ],
}
TWO_PARTICLE_CONTROLS = (0.015, 0, 0, 0, 0, 0)


def random_network(seed, particles=2):
    generator = np.random.default_rng(seed)
    last = f"p{particles - 1}"
    pairs = [("U0", "p0"), ("U7", last), ("p0", "U2"), (last, "U5")]
    pairs += [(f"p{i}", f"p{j}") for i in range(particles) for j in range(i)]
    return {
        "substrate_capacitance": (generator.uniform(0, 0.5, particles) * 1e-18).tolist(),
        "offset_charge": generator.uniform(-0.5, 0.5, particles).tolist(),
        "junctions": [
            junction(*pair, generator.uniform(0.5, 2), generator.uniform(10, 100)) for pair in pairs
        ],
    }


def assert_agrees(estimate, exact, floor=0.0, batches=32):
    """Each value lies within 4.5 standard deviations; many values must also scatter no more."""
    value, error = estimate
    pulls = np.ravel((value - exact) / np.hypot(error, floor))
    # An error from a few batches is itself uncertain, which gives the pulls Student's long tails.
    deviations = stats.norm.isf(stats.t.sf(np.abs(pulls), batches - 1))
    assert deviations.max() < 4.5, pulls
    if pulls.size >= 8:
        assert np.sum(deviations**2) < stats.chi2.isf(1e-5, pulls.size), pulls


def whole(values):
    return values
