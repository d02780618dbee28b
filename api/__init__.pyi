from .analysis import simulated_tradeoff, spectrum, tradeoff
from .benches import simulate
from .calibrating import calibrate
from .chain import run
from .comparing import compare
from .correcting import correct
from .decoding import decode
from .demonstration import demo
from .fitting import fit, fit_to_file
from .hardware import build, emulate, generate, self_test
from .sizing import size

__all__ = [
    "build",
    "calibrate",
    "compare",
    "correct",
    "decode",
    "demo",
    "emulate",
    "fit",
    "fit_to_file",
    "generate",
    "run",
    "self_test",
    "simulate",
    "simulated_tradeoff",
    "size",
    "spectrum",
    "tradeoff",
]
