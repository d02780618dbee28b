"""What the model and the hardware agree on: parameters, word lengths, flags, registers, packets and the calibration."""
