"""The digital twin: network, electrostatics, field solver and kinetic Monte Carlo."""
