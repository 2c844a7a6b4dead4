"""Capacitances from geometry, by a three-dimensional finite-difference Poisson solver."""

from twin.field.couplings import Couplings, mean_couplings
from twin.field.lattice import lattice_matrices
from twin.field.oxide import oxide_capacitance, oxide_thickness_for

__all__ = [
    "Couplings",
    "lattice_matrices",
    "mean_couplings",
    "oxide_capacitance",
    "oxide_thickness_for",
]
