"""From events to a spectrum: corrections, cuts, energy scales and line fits."""
