"""Time the field solver on the paper's 7 x 7 lattice: python -m benchmarks.field_solver [CELLS]."""

import os
import sys
import tempfile
import time

from twin.field import lattice_matrices, mean_couplings, oxide_capacitance
from twin.field.lattice import DEFAULT_RESOLUTION

PAPER = {"radius": 10e-9, "gap": 1e-9, "permittivity": 2.6, "oxide_thickness": 35e-9}


def peak_memory() -> str:
    if sys.platform == "win32":
        return "not measured on Windows"
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB"


def main() -> None:
    resolution = int(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT_RESOLUTION
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["NANOTWIN_CACHE_DIR"] = empty_cache
        wall, cpu = time.perf_counter(), time.process_time()
        matrices = lattice_matrices(7, **PAPER, resolution=resolution)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"7 x 7 on 35 nm of oxide, {resolution} cells per pitch")
    print(f"time {wall:.1f} s, CPU {cpu:.1f} s, peak memory {peak_memory()}")
    for name, value in vars(mean_couplings(*matrices)).items():
        print(f"{name:<18} {value * 1e18:.4f} aF")
    cpu = time.process_time()
    endless = oxide_capacitance(**PAPER)
    print(f"{'endless lattice':<18} {endless * 1e18:.4f} aF, CPU {time.process_time() - cpu:.2f} s")


if __name__ == "__main__":
    main()
