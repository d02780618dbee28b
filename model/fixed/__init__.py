"""The bit-accurate model. Each block has the same path here as under `hdl/`, and shares no arithmetic with it."""
