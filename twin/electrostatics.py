"""The linear response of a network: capacitance matrices, thresholds and the ohmic limit."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.stimulus import ELECTRODES, INPUT, OUTPUT
from twin.network import Network

_ALGEBRA_LOCK = threading.RLock()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def reproducible_algebra() -> Iterator[None]:
    """Keep BLAS to one thread, since its last digits, and so a trajectory, depend on the count."""
    # The limit holds for the whole process, so one thread must not lift it under another.
    with _ALGEBRA_LOCK, _thread_pools().limit(limits=1, user_api="blas"):
        yield


class Electrostatics:
    """The matrices of a network, in SI units.

    Attributes
    ----------
    capacitance, inverse
        C and its inverse; shape (particles, particles).
    electrode_capacitance, coupling
        C_U and M = C^-1 C_U; shape (particles, 8).
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        count = network.particles
        if network.field_matrices is None:
            nodal = network.laplacian(network.capacitance)
            self.capacitance = nodal[:count, :count] + np.diag(network.substrate_capacitance)
            self.electrode_capacitance = -nodal[:count, count:]
        else:
            self.capacitance, self.electrode_capacitance = network.field_matrices
        with reproducible_algebra():
            self.inverse = np.asarray(np.linalg.inv(self.capacitance), np.float64)
            self.coupling: Floats = self.inverse @ self.electrode_capacitance

    @property
    def thresholds(self) -> Floats:
        """The charging energy of each particle over e, in V."""
        return ELEMENTARY_CHARGE * np.diag(self.inverse) / 2

    @property
    def threshold(self) -> float:
        """The largest of the thresholds, in V: the scale of all drive voltages."""
        return float(self.thresholds.max())

    @property
    def junction_capacitance(self) -> float:
        """The mean over all junctions, in F."""
        return float(self.network.capacitance.mean())

    @property
    def screening_length(self) -> float:
        """sqrt(C_ij / C_i) of the mean capacitances, in lattice spacings; infinite at C_i = 0."""
        substrate = float(self.network.substrate_capacitance.mean())
        return math.sqrt(self.junction_capacitance / substrate) if substrate > 0 else math.inf

    @property
    def singular_values(self) -> Floats:
        """Those of the coupling matrix, over their root sum of squares."""
        values = np.linalg.svd(self.coupling, compute_uv=False)
        return values / (np.linalg.norm(values) or 1.0)

    @cached_property
    def ohmic_coupling(self) -> Floats:
        """The potential of each particle per electrode volt, were the junctions plain resistors."""
        count, conductance = self.network.particles, 1 / self.network.resistance
        nodal = self.network.laplacian(conductance)
        # The leak gives a potential to particles that no electrode reaches.
        leak = 1e-13 * conductance.max() * np.eye(count)
        with reproducible_algebra():
            return np.linalg.solve(nodal[:count, :count] + leak, -nodal[:count, count:])

    @property
    def ohmic_conductance(self) -> float:
        """From input to output with the controls grounded, without Coulomb blockade, in S."""
        drops = self.across_junctions(self.ohmic_coupling)
        return max(-float(np.sum(drops[INPUT] * drops[OUTPUT] / self.network.resistance)), 0.0)

    def across_junctions(self, coupling: Floats) -> Floats:
        """Return each junction's voltage per electrode volt; shape (8, junctions)."""
        nodes = np.vstack([coupling, np.eye(len(ELECTRODES))])
        return (nodes[self.network.ends[:, 0]] - nodes[self.network.ends[:, 1]]).T

    def potentials(self, charges: Floats, voltages: Floats) -> Floats:
        """Return the potentials in V, for charges (..., particles) in e and voltages (..., 8)."""
        total_charge = ELEMENTARY_CHARGE * (charges + self.network.offset_charge)
        with reproducible_algebra():
            return total_charge @ self.inverse + voltages @ self.coupling.T
