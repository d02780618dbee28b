"""The cocotb benches, the native Verilator driver, and the simulated detector."""

from .detector import Detector

__all__ = ["Detector"]
