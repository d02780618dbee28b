from .calibration.channel import calibrate_channel
from .engines.streaming import fit_fixed, fit_float
from .reference.exact import ArmaNoise, ScaledNoise, SegmentFit, ToeplitzNoise, fit_segment
from .spec.calibration import Calibration, ChannelCalibration
from .spec.errors import MultipulseError, SomeChannelsFailed
from .spec.events import Flag
from .spec.parameters import Parameters
from .spec.stream import ArrayRecording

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
