"""Time V_eff of 1,000 points. Run ``python -m benchmarks.effective_volume``."""

import time

import numpy as np

from protocols.analysis.volume import HarmonicFeatures, Scale, measure_cloud


def main() -> None:
    """Print the time for the radius, V_eff and the noise volume of two kinds of cloud."""
    random = np.random.default_rng(0)
    noise = np.broadcast_to(0.1 * np.eye(8), (1000, 8, 8))
    clouds = {
        "Gaussian": HarmonicFeatures(random.normal(size=(1000, 8)), noise),
        "heavy-tailed": HarmonicFeatures(
            random.standard_t(3, size=(1000, 8)) * 0.6 ** np.arange(8), noise
        ),
    }
    for name, cloud in clouds.items():
        for gamma in (0.5, 1.0, 2.0):
            start = time.perf_counter()
            row = measure_cloud(cloud, Scale.of([cloud], gamma))
            seconds = time.perf_counter() - start
            error = row["integration_uncertainty"] / row["effective_volume"]
            print(f"V_eff of 1,000 {name} points, gamma {gamma}: {error:.2%} in {seconds:.2f} s")


if __name__ == "__main__":
    main()
