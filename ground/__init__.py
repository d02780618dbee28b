"""File formats, and the comparison of engines."""

from .calibration_file import read_calibration, write_calibration
from .event_file import read_events, write_events
from .recordings import open_recordings

__all__ = ["open_recordings", "read_calibration", "read_events", "write_calibration", "write_events"]
