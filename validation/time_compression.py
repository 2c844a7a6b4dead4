"""Do the errors of a compressed sine cover its result in real time?

    python -m validation.time_compression

Each network is driven about 30 times more slowly than the twin would play it, which real time can
still afford. It takes about a minute of one core.
"""

import numpy as np

import nanotwin

PRECISION = 0.005
BUDGET = 2.0  # s


def disordered(size: int, seed: int) -> dict:
    spread = {"radius": 0.05, "resistance": 0.3, "offset_charge": 0.5, "seed": seed}
    return {"lattice": size, "disorder": {"seed": seed}, "spread": spread}


# The network, its temperature in K, the range of its controls in thresholds, and the frequency.
CASES = [
    ({"lattice": 15}, 0.1, 0, 1e3),
    ({"lattice": 12}, 0.1, 2, 1e3),
    ({"lattice": 9}, 0.1, 0, 1.5e3),
    ({"lattice": 9}, 0.1, 2, 1.5e3),
    ({"lattice": 9}, 4.2, 2, 1.5e3),
    ({"lattice": 5}, 0.1, 2, 3e3),
    ({"scattered": 80}, 0.1, 1, 1.5e3),
    (disordered(7, 1), 0.1, 0, 1.5e3),
    (disordered(7, 2), 0.1, 2, 1.5e3),
    (disordered(9, 3), 0.1, 1, 1e3),
    (disordered(5, 4), 1.0, 2, 3e3),
    (disordered(5, 5), 4.2, 0, 3e3),
]


def metrics(experiment: nanotwin.Sine, twin: nanotwin.Twin) -> np.ndarray:
    """Return THD, A_1 and phi_1 in one row, and their errors in the next."""
    (row,) = nanotwin.run(experiment, twin).points
    return np.array(
        [
            [row["thd"], row["amplitudes"][0], row["phases"][0]],
            [row["thd_error"], row["amplitude_errors"][0], row["phase_errors"][0]],
        ]
    )


def main() -> None:
    generator, pulls = np.random.default_rng(0), []
    print(
        "particles  T, K   THD in real time   compressed         misses in errors: THD, A_1, phi_1"
    )
    for network, temperature, reach, frequency in CASES:
        twin = nanotwin.Twin(network=network, temperature=temperature)
        controls = generator.uniform(-reach, reach, 6) * twin.electrostatics.threshold
        keys = {"frequency": frequency, "controls": controls.tolist()}
        real = metrics(
            nanotwin.Sine(**keys, precision=PRECISION, budget=BUDGET),
            nanotwin.Twin(twin.description, compression=False),
        )
        # Many repeats of the shortest playback: the least noise beside the largest bias.
        compressed = metrics(nanotwin.Sine(**keys, repeats=128), twin)
        pulls.append((compressed[0] - real[0]) / np.hypot(compressed[1], real[1]))
        thds = (f"{value:6.3f} +- {error:5.3f}" for value, error in (real[:, 0], compressed[:, 0]))
        print(f"{twin.network.particles:9} {temperature:5}", *thds, pulls[-1].round(1), sep="   ")
    known = np.array(pulls)[np.isfinite(pulls)]
    print(f"{np.sum(np.abs(known) < 2)} of {known.size} lie within two errors")


if __name__ == "__main__":
    main()
