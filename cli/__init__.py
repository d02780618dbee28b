"""The command line, and the function behind each command."""

from .benches import simulate
from .demonstration import demo
from .jobs import calibrate, compare, fit, generate, run

__all__ = ["calibrate", "compare", "demo", "fit", "generate", "run", "simulate"]
