"""Floating-point references: the exact fit, optimal filters, and the shapes of emission lines."""
