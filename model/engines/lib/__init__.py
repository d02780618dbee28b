"""Compiling with Numba, and fixed-point arithmetic within its 64-bit integers."""
