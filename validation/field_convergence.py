"""Refine the field solver's grids: python -m validation.field_convergence (a few minutes)."""

import sys

from tests.field import exact
from twin.field import lattice_matrices, mean_couplings
from twin.field.geometry import Geometry
from twin.field.oxide import cell_capacitance

CASES = (exact.pair_error, exact.slanted_pair_error, exact.plane_error, exact.dielectric_error)


def main() -> int:
    passed = True
    print("Error against the exact series at 6, 8, 12 and 16 cells per pitch")
    for case in CASES:
        errors = [case(cells) for cells in (6, 8, 12, 16)]
        passed &= max(map(abs, errors)) < 0.03 and abs(errors[-1]) < abs(errors[0]) / 2
        print(f"{case.__name__:<20}", *(f"{error:+.2%}" for error in errors), flush=True)
    print("3 x 3 lattice on 35 nm of oxide, in aF")
    for cells in (8, 12, 16, 24):
        couplings = mean_couplings(*lattice_matrices(3, 10e-9, 1e-9, 2.6, 35e-9, resolution=cells))
        values = (f"{name} {value * 1e18:.4f}" for name, value in vars(couplings).items())
        print(f"{cells:>2} cells:", *values, flush=True)
    print("C_i of the endless lattice at 5, 10 and 15 cells per radius, in aF")
    for thickness in (2, 10, 35, 100, 300):
        geometry = Geometry(10e-9, 1e-9, 2.6, thickness * 1e-9)
        values = (f"{cell_capacitance(geometry, cells) * 1e18:.5f}" for cells in (5, 10, 15))
        print(f"{thickness:>3} nm:", *values, flush=True)
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
