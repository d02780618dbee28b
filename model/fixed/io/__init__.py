"""What the host writes into the core's registers to load a calibration."""
