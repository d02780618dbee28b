"""Simulated detectors, whose true pulses are known."""
