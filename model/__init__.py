"""Calibration, the float reference, the bit-accurate model, and the parameters that they share with the hardware."""

from .calibration import Calibration, ChannelCalibration
from .engines import fit_fixed, fit_float
from .errors import MultipulseError, SomeChannelsFailed
from .events import Flag
from .exact import ArmaNoise, ScaledNoise, SegmentFit, ToeplitzNoise, fit_segment
from .parameters import Parameters
from .stream import ArrayRecording
from .training.channel import calibrate_channel

__all__ = [
    "ArmaNoise",
    "ArrayRecording",
    "Calibration",
    "ChannelCalibration",
    "Flag",
    "MultipulseError",
    "Parameters",
    "ScaledNoise",
    "SegmentFit",
    "SomeChannelsFailed",
    "ToeplitzNoise",
    "calibrate_channel",
    "fit_fixed",
    "fit_float",
    "fit_segment",
]
