"""The blocks that handle every sample: ADC intake, trigger, delay, whitener and windower."""
