from .detectors.linear import Detector
from .detectors.presets import PRESETS
from .detectors.tes import Tes

__all__ = ["PRESETS", "Detector", "Tes"]
