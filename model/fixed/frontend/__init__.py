"""The blocks that handle every sample: trigger, delay, whitener and windower."""
