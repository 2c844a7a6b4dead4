"""The cryostat rig: drivers, safety, the signal chain and the virtual lab."""
