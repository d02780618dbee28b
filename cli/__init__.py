"""The command line, and the function behind each command."""

from .benches import simulate
from .decoding import decode
from .demonstration import demo
from .hardware import build, emulate, generate, self_test
from .jobs import calibrate, compare, fit, run

__all__ = [
    "build",
    "calibrate",
    "compare",
    "decode",
    "demo",
    "emulate",
    "fit",
    "generate",
    "run",
    "self_test",
    "simulate",
]
