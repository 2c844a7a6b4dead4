"""Physical constants in SI units; importing scipy.constants would slow every start."""

BOLTZMANN = 1.380649e-23
ELEMENTARY_CHARGE = 1.602176634e-19
VACUUM_PERMITTIVITY = 8.8541878188e-12
