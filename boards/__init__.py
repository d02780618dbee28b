"""Board tops, constraints, synthesis and place-and-route."""

__all__: list[str] = []
