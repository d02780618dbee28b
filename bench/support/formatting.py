"""Numbers as the manual prints them."""


def percent(share: float, digits: int = 1) -> str:
    """Write a share in per cent. Exactly none and exactly all have no decimals."""
    return f"{100 * share:.{0 if share in (0, 1) else digits}f} %"
