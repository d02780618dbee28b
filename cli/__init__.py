"""The command line, which only parses arguments and prints results.

The functions in `multipulse.api` were first released from this package, so they can be imported from here too.
"""

from .. import api

__all__ = api.__all__  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return list(__all__)
