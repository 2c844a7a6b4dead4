"""Solve for the capacitances of a scene by conjugate gradients with algebraic multigrid."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from protocols.arrays import Floats
from protocols.errors import InputError, NanotwinError
from twin.field.cut_cells import discretise
from twin.field.grid import Grid, Scene
from twin.stopping import raise_if_stopped

logger = logging.getLogger(__name__)

_TOLERANCE = 1e-7
_MAX_ITERATIONS = 100


def mutual_capacitances(scene: Scene, grid: Grid, spheres: Sequence[int]) -> Floats:
    """Return the capacitances from some spheres to every sphere and, last, to the grounded plane.

    The shape is (len(spheres), all spheres + 1), and the unit eps0 x radius.
    """
    pyamg = _import_pyamg()
    system = discretise(scene, grid)
    rows = []
    # One thread fixes the order of all sums, and so the last digit.
    with threadpool_limits(1):
        # Classical coarsening draws no random numbers; without its second pass it stalls on the
        # stretched cells of a thick oxide. Opposite sweeps keep the cycle symmetric, as CG needs.
        hierarchy = pyamg.ruge_stuben_solver(
            system.laplacian,
            CF=("RS", {"second_pass": True}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=500,
            coarse_solver="splu",
        )
        for done, sphere in enumerate(spheres, start=1):
            raise_if_stopped()
            rows.append(system.mutual_capacitances(sphere, _solve(hierarchy, system.load(sphere))))
            logger.info("Solved field %d of %d.", done, len(spheres))
    return np.array(rows)


def _solve(hierarchy: Any, load: Floats) -> Floats:
    potential, failure = hierarchy.solve(
        load, tol=_TOLERANCE, maxiter=_MAX_ITERATIONS, accel="cg", return_info=True
    )
    if failure:
        raise NanotwinError(
            f"The field solver did not converge in {_MAX_ITERATIONS} iterations. "
            "Give junction_capacitance and substrate_capacitance for this geometry instead."
        )
    return potential


def _import_pyamg() -> Any:
    try:
        import pyamg
    except ImportError:
        raise InputError(
            "The field solver needs the package pyamg, which nanotwin's extra 'field' brings. "
            "Install it with: pip install pyamg"
        ) from None
    return pyamg
