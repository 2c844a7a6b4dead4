"""The linear response of a network: capacitance matrices, thresholds and the ohmic limit."""

import math
from functools import cached_property

import numpy as np

from protocols.arrays import Floats
from protocols.constants import ELEMENTARY_CHARGE
from protocols.electrodes import PAPER_ELECTRODES
from twin.algebra import invert, reproducible_algebra, solve
from twin.network import Network


class Electrostatics:
    """The matrices of a network, in SI units. Electrodes come in the network's order.

    Attributes
    ----------
    capacitance, inverse
        C and its inverse; shape (particles, particles).
    electrode_capacitance, coupling
        C_U and M = C^-1 C_U; shape (particles, electrodes). A back gate's column of C_U is C_i.
    stray_capacitance
        The nodal matrix of the capacitors between electrodes; shape (electrodes, electrodes).
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        count, electrodes = network.particles, len(network.electrodes)
        is_stray = network.capacitor_ends.min(axis=1) >= count
        self.stray_capacitance = np.zeros((electrodes, electrodes))
        if is_stray.any():
            strays = network.capacitor_capacitance * is_stray
            nodal = network.laplacian(strays, network.capacitor_ends)
            self.stray_capacitance += nodal[count:, count:]
        if network.field_matrices is None:
            nodal = network.laplacian(
                np.append(network.capacitance, network.capacitor_capacitance),
                np.vstack([network.ends, network.capacitor_ends]),
            )
            self.capacitance = nodal[:count, :count] + np.diag(network.substrate_capacitance)
            self.electrode_capacitance = -nodal[:count, count:]
        else:
            self.capacitance, to_leads = network.field_matrices
            gate_column = ((0, 0), (0, electrodes - to_leads.shape[1]))
            self.electrode_capacitance = np.pad(to_leads, gate_column)
        if network.gate is not None:
            gate = network.electrodes.index(network.gate)
            self.electrode_capacitance[:, gate] += network.substrate_capacitance
        self.inverse = invert(self.capacitance)
        with reproducible_algebra():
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
        return solve(nodal[:count, :count] + leak, -nodal[:count, count:])

    @cached_property
    def ohmic_conductances(self) -> Floats:
        """Between each pair of electrodes, without Coulomb blockade, in S; 0 on the diagonal.

        Entry (a, b) is the current into b per volt on a, with all others grounded.
        """
        drops = self.across_junctions(self.ohmic_coupling)
        between = -np.einsum("aj,bj->ab", drops, drops / self.network.resistance)
        # What is left of an exact zero is of the size of the leak.
        return np.where(between > 1e-12 / self.network.resistance.min(), between, 0.0)

    @property
    def ohmic_conductance(self) -> float:
        """That from U0 to U7, in S; NaN on a chip without these names."""
        names, ends = self.network.electrodes, (PAPER_ELECTRODES[0], PAPER_ELECTRODES[-1])
        if not set(ends) <= set(names):
            return math.nan
        return float(self.ohmic_conductances[names.index(ends[0]), names.index(ends[1])])

    def across_junctions(self, coupling: Floats) -> Floats:
        """Return each junction's voltage per electrode volt; shape (electrodes, junctions)."""
        nodes = np.vstack([coupling, np.eye(len(self.network.electrodes))])
        return (nodes[self.network.ends[:, 0]] - nodes[self.network.ends[:, 1]]).T

    def potentials(self, charges: Floats, voltages: Floats) -> Floats:
        """Return the potentials in V, for charges in e and electrode voltages on the last axes."""
        total_charge = ELEMENTARY_CHARGE * (charges + self.network.offset_charge)
        with reproducible_algebra():
            return total_charge @ self.inverse + voltages @ self.coupling.T
