"""A channel's settings, as the blocks read them."""

from types import SimpleNamespace


class Settings(SimpleNamespace):
    """Each register of `model.spec.registers.settings`, which explains them, as an attribute.

    A setting that the core lacks is 0, and `least_height` includes its top bits. The blocks call this `s`, and the
    core's `Parameters` `p`.
    """
