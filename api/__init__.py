"""The function behind each command. They are offered as `multipulse.calibrate`, `multipulse.fit` and so on."""

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
