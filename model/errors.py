"""The one exception that a user can act on."""


class MultipulseError(ValueError):
    """Bad input, parameters that cannot work, or a missing tool. The message says what to try."""
