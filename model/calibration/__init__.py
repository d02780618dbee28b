"""Learning a calibration from a detector's own pulses and noise."""
