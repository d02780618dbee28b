"""The `float` and `fixed` engines, which fit whole recordings in software."""
