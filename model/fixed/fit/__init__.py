"""The blocks that turn a window of samples into events."""
